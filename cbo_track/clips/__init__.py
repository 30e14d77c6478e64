"""Clips: their formats and their checks."""
