"""MJCF files of the built-in tasks."""
