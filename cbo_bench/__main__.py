"""`python -m cbo_bench` is the `cbo` command."""

from cbo_bench.cli import main

main()
