"""An optimizer's state in a file."""
