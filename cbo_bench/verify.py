"""Checks a plan apart from the optimization that found it. These rollouts never reach an optimizer."""

import functools
from typing import Any

import jax
import numpy as np

import cbo_envs
from cbo_bench.request import Request
from cbo_envs.tasks import tunnel_numpy
from cbo_envs.tasks.tunnel import Tunnel
from cbo_envs.tasks.tunnel_planner import reference_plan


def replay(request: Request, plan: np.ndarray) -> dict[str, Any]:
    """The plan's `cost` and `success` on an independent simulator, and what else that task allows."""
    problem = request.problem()
    task = problem.task
    if isinstance(task, Tunnel):
        (cost,), (success,) = tunnel_numpy.evaluate(task, problem.start["disks"], plan[None])
        record = {"simulator": "NumPy, float64", "cost": float(cost), "success": bool(success)}
        if reference := reference_cost(problem):
            record |= {"reference_cost": reference, "gap": float(cost) / reference - 1}
        return record
    if isinstance(task, cbo_envs.MujocoTask):
        exact, finer = (
            request.problem(backend="mujoco", **c) for c in ({}, {"max_timestep": task.timestep / 2})
        )
        return {
            "simulator": "C MuJoCo, float64",
            "cost": float(exact.cost(plan[None])[0]),
            "success": exact.rollout(plan).success,
            "half_step_cost": float(finer.cost(plan[None])[0]),
        }
    with jax.enable_x64(True):
        rollout = problem.rollout(plan)
    return {"simulator": "the task's own dynamics, float64", "cost": rollout.cost, "success": rollout.success}


def reference_cost(problem: cbo_envs.Problem) -> float | None:
    """The cost of the reference planner's plan for a tunnel, by the task's own cost function."""
    plan = tunnel_reference(problem)
    return None if plan is None else float(problem.cost(plan[None])[0])


def tunnel_reference(problem: cbo_envs.Problem) -> np.ndarray | None:
    return _plan_for_layout(problem.task, problem.start["disks"].tobytes())


@functools.lru_cache(maxsize=256)
def _plan_for_layout(task: Tunnel, disks: bytes) -> np.ndarray | None:
    return reference_plan(task, np.frombuffer(disks).reshape(-1, 2))
