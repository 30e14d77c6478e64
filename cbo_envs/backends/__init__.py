"""Simulators: one interface over closed-form JAX, MJX and C MuJoCo."""
