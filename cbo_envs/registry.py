"""Tasks by name, and the problems made from them."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from cbo_envs import checks
from cbo_envs.backends.selection import choose_backend
from cbo_envs.mujoco_task import MujocoTask
from cbo_envs.problem import Problem
from cbo_envs.robust import Randomization, RobustProblem
from cbo_envs.task import Task
from cbo_envs.tasks.cartpole import DoubleCartPole
from cbo_envs.tasks.g1 import G1Humanoid
from cbo_envs.tasks.tunnel import Tunnel

_TASKS: dict[str, type[Task]] = {
    "tunnel": Tunnel,
    "double-cartpole": DoubleCartPole,
    "g1-humanoid": G1Humanoid,
}


def available() -> list[str]:
    """The names of the built-in tasks."""
    return list(_TASKS)


def make_task(task: str | Task, **options: Any) -> Task:
    """A built-in task by name, or your own, with some options changed."""
    if not isinstance(task, Task):
        checks.choice("task", task, _TASKS)
    try:
        hash(tuple(options.values()))
    except TypeError:
        return _shared_task.__wrapped__(task, **options)
    return _shared_task(task, **dict(sorted(options.items())))


@functools.lru_cache(maxsize=32, typed=True)
def _shared_task(task: str | Task, **options: Any) -> Task:
    """Equal requests share one task, and with it the compiled code."""
    return task.replace(**options) if isinstance(task, Task) else _TASKS[task](**options)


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
        backend: "auto", "jax", "mujoco" or "mjx".
        robust: a `Randomization`, or a dict of its fields, to score each plan over many worlds.
        **options: the task's options, such as `num_knots`.
    """
    built = make_task(task, **options)
    start = built.start(np.random.default_rng(checks.integer("seed", seed, minimum=0)))
    if robust is None:
        return Problem(built, choose_backend(built, backend), start)
    if not isinstance(built, MujocoTask):
        raise ValueError(f"Robust problems need a MuJoCo model, and {built.name} has none.")
    if isinstance(robust, Mapping):
        fields = [field.name for field in dataclasses.fields(Randomization)]
        robust = Randomization(**{checks.choice("robust option", k, fields): v for k, v in robust.items()})
    if not isinstance(robust, Randomization):
        raise ValueError(f"robust must be a Randomization or a dict of its fields, got {robust!r}.")
    return RobustProblem(built, choose_backend(built, backend, closed_form=False), start, robust, seed)
