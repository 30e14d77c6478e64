"""Commands that measure this machine: `speed` and `gpu`."""

import os
import time
from typing import Annotated

import typer

from cbo_bench.cli.flags import option


def speed(
    only: Annotated[list[str] | None, option("simd, rollouts, envs, optimizers or paper.")] = None,
    repeats: Annotated[int, option("Timings behind each figure.", min=1)] = 7,
) -> None:
    """Measure speed, as ratios to baselines timed in the same run."""
    from cbo_bench.speed.command import run_sections

    run_sections(only, repeats)


def gpu(
    only: Annotated[
        list[str] | None,
        option("tunnel, double-cartpole, g1-humanoid, g1-walk, paper or optimizers. Repeatable."),
    ] = None,
    minutes: Annotated[float, option("What does not fit in this time is left out, and named.")] = 7.5,
) -> None:
    """Check and time the backends on JAX's accelerator, or at a small size on the CPU.

    The exit code is 1 after a mismatch or a failure, and 3 if a backend was not checked in time.
    """
    started = time.monotonic()
    os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "0")  # compile times are among the figures
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the GPU may also drive a screen
    from cbo_bench.speed.gpu.command import check_accelerator

    raise typer.Exit(check_accelerator(only, minutes, started))
