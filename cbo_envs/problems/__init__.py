"""A task on a backend, from a start: costs of plans, and plans played."""
