"""Policies from observations to controls, and their parameters as a space to search."""
