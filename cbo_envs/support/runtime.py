"""What the backends run on. Benchmarks use the same, to compare like with like."""

import contextlib
import functools
import io
import os
from types import ModuleType


def num_threads() -> int:
    """CBO_NUM_THREADS, or the cores that this process may use."""
    setting = os.environ.get("CBO_NUM_THREADS")
    if setting is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise ValueError(f"CBO_NUM_THREADS must be a whole number of at least 1, got {setting!r}.")
    return int(setting)


@functools.cache
def import_mjx() -> ModuleType:
    """`mujoco.mjx`, without the notes about Warp that it prints on import."""
    with contextlib.redirect_stdout(io.StringIO()):
        from mujoco import mjx
    return mjx
