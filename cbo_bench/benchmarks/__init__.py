"""Measurements behind `cbo speed` and the tables in the docs."""
