"""Rollouts whose controls come from the state."""
