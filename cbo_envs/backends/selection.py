"""Chooses a backend, and builds each task's simulators once."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cbo_common import checks
from cbo_common.forks import in_forked_process
from cbo_envs.backends import accelerators, forked
from cbo_envs.backends.c_mujoco import MujocoSimulator
from cbo_envs.backends.crowding import crowding
from cbo_envs.backends.mjx.dynamics import DeviceSimulator, MjxDynamics
from cbo_envs.backends.simd import SimdSimulator
from cbo_envs.backends.simulator import Simulator
from cbo_envs.backends.traced import TracedSimulator
from cbo_envs.backends.warp import WarpDynamics
from cbo_envs.core.task import Task


class Backend(NamedTuple):
    build: Callable[[Any], Simulator]
    precision: str | None  # None if it follows `jax_enable_x64`
    traceable: bool  # whether its costs can be taken inside a user's `jax.jit`
    converged: str | None = None  # the backend that this is, with the model's solver run to convergence
    in_lanes: bool = False


def _in_lanes(precision: str, converged: str | None = None) -> Backend:
    build = functools.partial(SimdSimulator, precision=precision, converged=converged is not None)
    return Backend(build, precision, traceable=False, converged=converged, in_lanes=True)


# A task's `backends` says which of them it has.
BACKENDS = {
    "jax": Backend(lambda task: TracedSimulator(task, task.closed_form()), None, traceable=True),
    "simd": _in_lanes("float64"),
    "simd32": _in_lanes("float32"),
    "simd-converged": _in_lanes("float64", converged="simd"),
    "simd32-converged": _in_lanes("float32", converged="simd32"),
    "mujoco": Backend(MujocoSimulator, "float64", traceable=False),
    "mjx": Backend(lambda task: DeviceSimulator(task, "MJX", MjxDynamics), None, traceable=True),
    "warp": Backend(lambda task: DeviceSimulator(task, "Warp", WarpDynamics), "float32", traceable=True),
    # For a task that brings its simulator, as that of a policy's parameters does.
    "own": Backend(lambda task: task.own_simulator(), "float64", traceable=False),
}


def choose_backend(task: Task, backend: str, *, closed_form: bool = True, batch: int | None = None) -> str:
    """`backend`, checked. "auto" is the first that suits of `jax`, a quicker accelerator, `simd` and `mujoco`.

    `batch` is how many worlds the caller steps at once, if it cannot raise that to fill an accelerator.
    """
    task.refresh()  # here, so that a refused edit is not taken for a backend's refusal
    offered = [name for name in task.backends if closed_form or name != "jax"]
    if checks.choice("backend", backend, ("auto", *BACKENDS)) != "auto":
        if (BACKENDS[backend].converged or backend) not in offered:
            raise ValueError(
                f"{task.name} has no {backend!r} backend here. Expected one of: {', '.join(offered)}."
            )
        return backend
    if offered == ["own"]:
        return "own"
    if offered == ["jax"] or ("jax" in offered and _refusal(task, "jax") is None):
        return "jax"
    rates = timed_backends(task, batch)
    if rates and accelerators.filling_batch(quickest := max(rates, key=rates.__getitem__)):
        return quickest
    return "simd" if why_not_simd(task) is None else "mujoco"


def timed_backends(task: Task, batch: int | None = None) -> dict[str, float]:
    """The steps a second of the accelerator's backend and of the cores' quickest. Empty if there is no such choice."""
    if not accelerators.has_accelerator() or (batch is not None and batch < accelerators.HOST_BATCH):
        return {}
    return _timed_backends(task, task.refresh(), batch)


@functools.lru_cache(maxsize=32)
def _timed_backends(task: Task, revision: int, batch: int | None) -> dict[str, float]:
    host = quickest_backend(task, "mujoco")
    for device in ("warp", "mjx"):
        try:
            if device not in task.backends or _refusal(task, device):
                continue
            simulators = {name: get_simulator(task, name) for name in (device, host)}
            rates = accelerators.step_rates(task, simulators, batch)
            if rates[device] >= rates[host]:  # the rates may be from a day on which it worked
                np.asarray(simulators[device].cost(task.start(np.random.default_rng(0)), task.x0[None]))
            return rates
        except Exception as error:  # such as a lack of memory, or a driver that is too old
            warnings.warn(f'"auto" passes over {device}, which failed: {error!r:.300}', stacklevel=1)
    return {}


def quick_backends(task: Any, backend: str) -> tuple[list[str], str | None]:
    """The backends that a search might use in place of `backend`, quickest first. Or none, and why that is slow."""
    if backend in ("jax", "own", "simd32", "simd32-converged") or (
        BACKENDS[backend].traceable and accelerators.has_accelerator()
    ):
        return [], None
    if not {"simd", "simd32"} <= set(task.backends):
        return [], None if backend == "simd" else f"{task.name} does not list them among its backends."
    if backend == "simd" or why_not_simd(task) is None:
        return ["simd32", "simd"], None
    reason = _against_lanes(task, "simd-converged")
    return ([], reason) if reason else (["simd32-converged", "simd-converged"], None)


def quickest_backend(task: Task, backend: str) -> str:
    """The first of the `quick_backends`, or else `backend`."""
    return next(iter(quick_backends(task, backend)[0]), backend)


def why_not_simd(task: Task) -> str | None:
    """Why "auto" passes over `simd` for a MuJoCo task, or None if it does not."""
    return _why_not_simd(task, task.refresh())


@functools.lru_cache(maxsize=32)
def _why_not_simd(task: Any, revision: int) -> str | None:
    if "simd" not in task.backends:
        return f"{task.name} does not list it among its backends."
    return _against_lanes(task, "simd")


def _against_lanes(task: Any, backend: str) -> str | None:
    if reason := _refusal(task, backend):
        return reason
    simulator: Any = get_simulator(task, backend)
    return crowding(task, simulator.engine) if isinstance(simulator, SimdSimulator) else None


def _refusal(task: Task, backend: str) -> str | None:
    try:
        get_simulator(task, backend)
    except ValueError as error:
        return str(error)
    return None


def get_simulator(task: Task, backend: str) -> Simulator:
    """The shared simulator for a task, so that its compiled code serves every problem and environment."""
    revision, task.is_in_use = task.refresh(), True
    return _build(task, backend, os.getpid(), revision)


@functools.lru_cache(maxsize=32)
def _build(task: Task, backend: str, process: int, revision: int) -> Simulator:
    if in_forked_process():
        return forked.ChildSimulator(task, backend, get_simulator)
    return BACKENDS[backend].build(task)
