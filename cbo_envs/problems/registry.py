"""Tasks by name and by Gymnasium id, and the problems made from them."""

import functools
import importlib
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import gymnasium as gym
import numpy as np

from cbo_common import checks
from cbo_common.forks import in_forked_process
from cbo_envs.backends.selection import choose_backend
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import Task
from cbo_envs.problems.problem import Problem
from cbo_envs.problems.robust import Randomization, RobustProblem, as_randomization
from cbo_envs.tasks import MODULES
from cbo_envs.tasks.listing import Listing


@functools.cache
def listings() -> Mapping[str, Listing]:
    """The built-in tasks by name, each with its Gymnasium id and its recipes."""
    modules = [importlib.import_module(f"cbo_envs.tasks.{name}") for name in MODULES]
    found = [module.LISTING for module in modules]
    found += [module.WITHIN_LIMITS for module in modules if hasattr(module, "WITHIN_LIMITS")]
    return MappingProxyType({listing.name: listing for listing in found})


def available() -> list[str]:
    """The names of the built-in tasks."""
    return list(listings())


def register(env_id: str, task: str | Task) -> None:
    """Make a task available to `gym.make` and `gym.make_vec` under `env_id`, such as "my/Arm-v0"."""
    if not isinstance(task, str | Task):
        raise TypeError(f"task must be a name, a MujocoTask or a JaxTask, got {type(task).__name__}.")
    gym.register(
        env_id,
        entry_point="cbo_envs.envs.single:TaskEnv",
        vector_entry_point="cbo_envs.envs.vector:TaskVectorEnv",
        kwargs={"task": task},
    )


def make_task(task: str | Task, **options: Any) -> Task:
    """A built-in task by name, or your own, with some options changed."""
    if isinstance(task, Task):
        revision = task.refresh(trace=not task.is_shared and not in_forked_process())
        if not options:
            return task
    else:
        revision = 0
        checks.choice("task", task, listings())
    try:
        hash(tuple(options.values()))
    except TypeError:
        return _new_task(task, **options)
    shared, as_made = _shared_task(task, revision, **dict(sorted(options.items())))
    if shared.refresh() == as_made:
        return shared
    _shared_task.cache_clear()  # someone has edited it, and keeps it
    return make_task(task, **options)


def _new_task(task: str | Task, **options: Any) -> Task:
    return task.replace(**options) if isinstance(task, Task) else listings()[task].make(**options)


@functools.lru_cache(maxsize=32, typed=True)
def _shared_task(task: str | Task, revision: int, /, **options: Any) -> tuple[Task, int]:
    """Equal requests share one task, and with it the compiled code."""
    shared = _new_task(task, **options)
    shared.is_shared = True
    return shared, shared.revision


def make_problem(
    task: str | Task,
    seed: int = 0,
    backend: str = "auto",
    *,
    robust: Randomization | Mapping[str, Any] | None = None,
    **options: Any,
) -> Problem:
    """A batched cost function for a task.

    Args:
        task: a name from `available()`, a `MujocoTask` or a `JaxTask`.
        seed: draws the tunnel's layout, any start noise and a robust problem's worlds.
        backend: "auto", "jax", "simd", "simd32", "mujoco", "mjx" or "warp".
        robust: a `Randomization`, or a dict of its fields, to score each plan over many worlds.
        **options: the task's options, such as `num_knots`.
    """
    built = make_task(task, **options)
    seed = checks.whole("seed", seed, minimum=0)
    start = built.start(np.random.default_rng(seed))
    if robust is None:
        problem = Problem(built, choose_backend(built, backend), start)
    else:
        spread = as_randomization("robust", robust, built)
        assert isinstance(built, MujocoTask)
        problem = RobustProblem(built, choose_backend(built, backend, closed_form=False), start, spread, seed)
    problem._overflow.may_switch = backend == "auto"
    return problem
