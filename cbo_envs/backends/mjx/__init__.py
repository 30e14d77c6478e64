"""The `mjx` backend."""
