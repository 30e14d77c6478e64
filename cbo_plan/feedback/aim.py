"""Where a landing should end, and which errors matter there, from the task's own terminal cost."""

from typing import NamedTuple

import mujoco
import numpy as np

import cbo_envs
from cbo_envs.closed_loop.law import displaced, errors_from
from cbo_envs.closed_loop.trials import Trials
from cbo_plan.feedback.resting import Rest

SPREAD = 0.1  # of the errors at which the cost is sampled
SAMPLES = 8  # for each coefficient of the fit
FLOOR = 0.05  # what an error weighs that the cost ignores, as a share of the mean weight
FARTHEST = 0.5  # from the plan's end
FARTHEST_REST = 1.0  # by the aim's measure. Beyond it, the task wants to end in motion


class Aim(NamedTuple):
    """The terminal cost is about `|(error - centre) @ metric|²`, up to a factor and a constant."""

    centre: np.ndarray
    metric: np.ndarray

    def misses(self, errors: np.ndarray) -> np.ndarray:
        return (errors - self.centre) @ self.metric


def find_aim(trials: Trials, end: dict[str, np.ndarray], rng: np.random.Generator) -> Aim:
    """Fit a quadratic around the plan's final state. If the cost has no bowl there, aim at that state."""
    task = trials.task
    size = 2 * task.model.nv + task.model.na
    upper = np.triu_indices(size)
    errors = SPREAD * rng.normal(size=(SAMPLES * (len(upper[0]) + size + 1) // 2, size))
    errors = np.concatenate([errors, -errors])  # pairs keep the slope apart from the curvature
    terms = trials.terminal(_states_around(task, end, errors))
    costs = sum((term for name, term in terms.items() if name != "termination"), np.zeros(len(errors)))
    at_the_end = Aim(np.zeros(size), np.eye(size))
    if not np.isfinite(costs).all():
        return at_the_end

    features = np.column_stack([errors[:, upper[0]] * errors[:, upper[1]], errors, np.ones(len(errors))])
    products, slope, _ = np.split(np.linalg.lstsq(features, costs)[0], [len(upper[0]), -1])
    curvature = np.zeros((size, size))
    curvature[upper] = products
    weights, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    weights = weights.clip(0)
    if weights.mean() * SPREAD**2 <= 1e-9 * np.abs(costs).max():
        return at_the_end
    weights += FLOOR * weights.mean()
    centre = -axes @ (slope @ axes / (2 * weights))
    centre *= FARTHEST / max(float(np.linalg.norm(centre)), FARTHEST)
    return Aim(centre, axes * np.sqrt(weights / weights.mean()))


def is_content_with(model: mujoco.MjModel, aim: Aim, end: dict[str, np.ndarray], rest: Rest) -> bool:
    """Whether the task may end at `rest` instead of the plan's `end`, which the aim is measured from."""
    states = {field: getattr(rest, field)[None] for field in ("qpos", "qvel", "act")}
    return bool(np.linalg.norm(aim.misses(errors_from(model, end, states))) <= FARTHEST_REST)


def aim_at_rest(aim: Aim, mending: np.ndarray) -> Aim:
    """For a motion that ends at rest. Errors count as the task minds them, and as much by how hard they are to mend."""
    both = aim.metric @ aim.metric.T + mending / np.linalg.eigvalsh(mending).mean()
    return Aim(np.zeros_like(aim.centre), np.linalg.cholesky(both))


def _states_around(
    task: cbo_envs.MujocoTask, end: dict[str, np.ndarray], errors: np.ndarray
) -> dict[str, np.ndarray]:
    states = {field: np.repeat(np.asarray(value)[None], len(errors), axis=0) for field, value in end.items()}
    return states | displaced(task.model, end, errors)
