"""What a task is: its time grid, its state and its costs."""
