"""`cbo gpu`: checks and times the backends on whatever accelerator JAX has."""
