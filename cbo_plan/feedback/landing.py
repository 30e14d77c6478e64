"""Tunes the last seconds of some feedback, so that many plants end well.

LQR knows neither the bounds nor how plants differ. Both matter most near the end, where no time is left to make up
for them. This is Levenberg-Marquardt on the plants' final errors, over those intervals' controls and gains.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from cbo_envs.closed_loop.feedback import MOTION_FIELDS, LinearFeedback, displaced, errors_from
from cbo_envs.closed_loop.plants import Plants, Runs
from cbo_envs.core.task import State
from cbo_plan.evaluation.trial import run_together
from cbo_plan.feedback.easing import Goal
from cbo_plan.feedback.lqr import LinearModels

SECONDS = 4.0  # that are tuned
PLANTS, WIDER = (
    32,
    1.5,
)  # masses are tuned for a wider range than was asked, or its corners would hardly be met
MAX_JACOBIAN_NUMBERS = 5_000_000
ITERATIONS = 16
DAMPINGS = np.array([0.1, 0.5, 2.5, 12.5])  # tried together, as factors on the last one that worked


class _Paths(NamedTuple):
    """Of all plants, at the start of each interval and at the end: `(intervals + 1, plants, ...)`."""

    errors: np.ndarray
    is_free: np.ndarray  # whether each control is within its bounds
    misses: np.ndarray  # (plants, n): of the goal

    @property
    def loss(self) -> float:
        """It grows slowly for large misses, so that one lost plant does not outweigh the others."""
        return float(np.nan_to_num(np.log1p(np.sum(self.misses**2, axis=1)).mean(), nan=np.inf))


def tune_landing(
    feedback: LinearFeedback,
    models: LinearModels,
    edges: np.ndarray,
    scales: np.ndarray,
    start: State,
    like: Plants,
    goal: Goal,
) -> LinearFeedback:
    """`models` are those of `feedback` between its steps `edges`. It stays as it is if the robot is too large."""
    task, mass = like.task, min(WIDER * like.spread.mass, (1 + like.spread.mass) / 2)
    row = int(np.searchsorted(edges, feedback.steps - SECONDS / task.timestep))
    if PLANTS * models.by_control[row:].size * (models.by_state.shape[1] + 1) > MAX_JACOBIAN_NUMBERS:
        return feedback
    plants, first = like.others(dataclasses.replace(like.spread, samples=PLANTS, mass=mass)), edges[row]
    if first:
        plants = plants.after(_run(plants, [feedback], start, first))
    approach, feedback = feedback.rows(np.s_[: first + 1]), feedback.rows(np.s_[first:])
    models, edges = LinearModels(*(part[row:] for part in models)), edges[row:] - first
    (paths,), damping = _play([feedback], edges, start, plants, goal), 1.0
    for _ in range(ITERATIONS if np.isfinite(paths.loss) else 0):
        proposals = _proposals(feedback, models, edges, scales, paths, goal, damping * DAMPINGS)
        results = _play(proposals, edges, start, plants, goal)
        best = int(np.argmin([result.loss for result in results]))
        if results[best].loss < paths.loss:
            feedback, paths, damping = proposals[best], results[best], damping * DAMPINGS[best]
        else:
            damping *= DAMPINGS[-1] / DAMPINGS[0]
    return approach.then(feedback)


def _run(plants: Plants, feedbacks: list[LinearFeedback], start: State, steps: int) -> Runs:
    start, rate = start | {"ctrl": feedbacks[0].ctrl[0]}, plants.spread.rate
    return run_together(
        plants,
        feedbacks,
        start,
        steps * plants.task.timestep,
        rate and 1 / rate,
        list(range(plants.spread.samples)),
    )


def _play(
    feedbacks: list[LinearFeedback], edges: np.ndarray, start: State, plants: Plants, goal: Goal
) -> list[_Paths]:
    model, motion, paths = plants.task.model, feedbacks[0].rows(edges), []
    runs, errors = _run(plants, feedbacks, start, edges[-1]), []
    for run in range(len(runs.plants)):
        states = {field: getattr(runs, field)[run, edges * plants.spread.substeps] for field in MOTION_FIELDS}
        errors.append(errors_from(model, vars(motion), states))
    for feedback, own in zip(
        feedbacks, np.split(np.stack(errors, axis=1), len(feedbacks), axis=1), strict=True
    ):
        wanted = feedback.ctrl[edges, None] - own @ feedback.gain[edges].swapaxes(1, 2)
        is_free = (wanted >= motion.low[:, None]) & (wanted <= motion.high[:, None])
        ends = displaced(model, motion.state(-1), own[-1])
        paths.append(_Paths(own, is_free, errors_from(model, goal.state, ends) @ goal.metric))
    return paths


def _proposals(
    feedback: LinearFeedback,
    models: LinearModels,
    edges: np.ndarray,
    scales: np.ndarray,
    paths: _Paths,
    goal: Goal,
    dampings: np.ndarray,
) -> list[LinearFeedback]:
    """Changed feedback for each damping."""
    errors = paths.errors[:-1]
    count, plants, size = errors.shape
    # What a change of each interval's control does to the final error, under feedback.
    effects, onward = np.zeros((count, plants, size, len(scales))), goal.metric.T
    for row in reversed(range(count)):
        effects[row] = onward @ models.by_control[row] * paths.is_free[row, :, None]
        onward = onward @ models.by_state[row] - effects[row] @ feedback.gain[edges[row]]
    # A gain is measured by what it adds to the control, for errors as large as those that were seen.
    spreads = np.sqrt(size) * (np.sqrt((errors**2).mean(axis=1, keepdims=True)) + 1e-3)
    inputs = np.concatenate([-errors / spreads, np.ones((count, plants, 1))], axis=2)
    jacobian = np.einsum("kpnu,kpi->pnkui", effects * scales, inputs).reshape(plants * size, -1)
    gram, proposals = jacobian @ jacobian.T, []
    for damping in dampings:
        damped = gram + (damping * np.trace(gram) / len(gram) + 1e-12) * np.eye(len(gram))
        change = -np.linalg.solve(damped, paths.misses.ravel()) @ jacobian
        change = change.reshape(count, len(scales), size + 1) * scales[:, None]
        ctrl, gain = feedback.ctrl.copy(), feedback.gain.copy()
        ctrl[:-1] += change[..., -1].repeat(np.diff(edges), axis=0)
        gain[:-1] += (change[..., :-1] / spreads).repeat(np.diff(edges), axis=0)
        proposals.append(dataclasses.replace(feedback, ctrl=ctrl, gain=gain))
    return proposals
