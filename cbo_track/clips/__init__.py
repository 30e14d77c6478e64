"""Clips: their formats, their checks and their place on the floor."""
