"""Methods on flat NumPy points, and engines around engines."""
