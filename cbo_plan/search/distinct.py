"""Whether two motions are two answers, or one answer twice."""

from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np

import cbo_envs
from cbo_common import checks

NEAR = 0.08  # of the motions' own extent
BETWEEN = np.array([0.25, 0.5, 0.75])
RIDGE = 0.05  # of the dearer cost


def where_things_are(problem: cbo_envs.Problem, rollout: cbo_envs.Rollout) -> np.ndarray:
    """`(knots, n)`: the places of a model's moving bodies, or else the task's whole state."""
    task = problem.task
    if not isinstance(task, cbo_envs.MujocoTask):
        return np.asarray(task.features(rollout.states), float)
    data, places = mujoco.MjData(task.model), []
    for data.qpos in rollout.states["qpos"]:
        mujoco.mj_kinematics(task.model, data)
        places.append(data.xipos.flatten())
    return np.array(places)


def features_of(
    problem: cbo_envs.Problem, rollout: cbo_envs.Rollout, features: Callable[[cbo_envs.Rollout], Any] | None
) -> np.ndarray:
    if features is None:
        return where_things_are(problem, rollout)
    values = checks.real_array("features", features(rollout)).astype(float)
    values = checks.finite_array("features", values, values.shape)
    return (
        values.reshape(len(values), -1) if values.shape[:1] == rollout.times.shape else values.reshape(1, -1)
    )


def look_alike(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether each path stays near the other, whatever their timing."""
    gaps = np.linalg.norm(a[:, None] - b, axis=2)
    both = np.vstack([a, b])
    extent = np.linalg.norm(np.ptp(both, axis=0)) if len(both) > 2 else np.linalg.norm(both, axis=1).max()
    return bool(max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) <= NEAR * extent)


def have_a_ridge_between(problem: cbo_envs.Problem, a: np.ndarray, b: np.ndarray) -> bool:
    """Whether some mix of two plans is clearly worse than both. If none is, one valley holds them."""
    costs = np.asarray(problem.cost(np.stack([a, b, *(a + share * (b - a) for share in BETWEEN)])), float)
    return bool(costs[2:].max() > costs[:2].max() + RIDGE * np.abs(costs[:2]).max())
