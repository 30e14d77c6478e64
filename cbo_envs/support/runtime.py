"""What the backends run on. Benchmarks use the same, to compare like with like."""

import contextlib
import functools
import io
import os
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax


def num_threads() -> int:
    """CBO_NUM_THREADS, or the cores that this process may use."""
    setting = os.environ.get("CBO_NUM_THREADS")
    if setting is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise ValueError(f"CBO_NUM_THREADS must be a whole number of at least 1, got {setting!r}.")
    return int(setting)


@functools.cache
def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None


@contextlib.contextmanager
def on_cpu(*, x64: bool) -> Iterator[None]:
    """For the costs of the backends that step on the CPU, which a GPU would only have to wait for."""
    with jax.enable_x64(x64), jax.default_device(_cpu()), jax.core.eval_context():
        yield


@contextlib.contextmanager
def full_products() -> Iterator[None]:
    """Trace matrix products with all of float32's digits. An accelerator would keep only three."""
    with (
        contextlib.nullcontext()
        if jax.default_backend() == "cpu"
        else jax.default_matmul_precision("highest")
    ):
        yield


@functools.cache
def import_mjx() -> ModuleType:
    """`mujoco.mjx`, without the notes about Warp that it prints on import."""
    with contextlib.redirect_stdout(io.StringIO()):
        from mujoco import mjx
    return mjx
