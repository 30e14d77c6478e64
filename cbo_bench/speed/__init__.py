"""`cbo speed` and `cbo gpu`."""
