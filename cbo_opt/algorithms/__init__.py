"""The native algorithms, a file each."""
