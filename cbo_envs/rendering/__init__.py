"""Pictures of a task's states."""
