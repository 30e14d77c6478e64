"""The `cbo` command. Importing this loads neither JAX nor NumPy."""

from cbo_bench.cli.commands import main

__all__ = ["main"]
