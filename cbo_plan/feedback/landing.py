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
from cbo_plan.feedback.fitting import ModelFitter

SECONDS = 4.0  # that are tuned
PLANTS, HARDEST = 96, 24  # each step is found from those that miss most, and judged on all
WIDER = 1.5  # masses are tuned for a wider range than was asked, or its corners would hardly be met
MAX_JACOBIAN_NUMBERS = 5_000_000
ITERATIONS = 16
DAMPINGS = np.array([0.1, 0.5, 2.5, 12.5])  # tried together, as factors on the last one that worked


class _Paths(NamedTuple):
    """Of one feedback on all plants."""

    errors: np.ndarray  # (intervals + 1, plants, n): at the start of each interval and at the end
    misses: np.ndarray  # (plants, n): of the goal

    @property
    def loss(self) -> float:
        """It grows slowly for large misses, so that one lost plant does not outweigh the others."""
        return float(np.nan_to_num(np.log1p(np.sum(self.misses**2, axis=1)).mean(), nan=np.inf))


def tune_landing(
    feedback: LinearFeedback, edges: np.ndarray, fitter: ModelFitter, start: State, like: Plants, goal: Goal
) -> LinearFeedback:
    """The gains of `feedback` change at its steps `edges`. It stays as it is if the robot is too large."""
    edges, size = edges[edges >= feedback.steps - SECONDS / like.task.timestep], len(goal.metric)
    if len(edges) < 2 or HARDEST * feedback.gain[edges[1:]].size * (size + 1) > MAX_JACOBIAN_NUMBERS:
        return feedback
    # Tuned for one time step alone, a landing fails at any other, even at the model's own.
    substeps, first = sorted({1, like.spread.substeps}), edges[0]
    mass = min(WIDER * like.spread.mass, (1 + like.spread.mass) / 2)
    spread = dataclasses.replace(like.spread, samples=PLANTS // len(substeps), mass=mass)
    groups = [like.others(dataclasses.replace(spread, substeps=count)) for count in substeps]
    if first:
        groups = [plants.after(_run(plants, [feedback], start, first)) for plants in groups]
    approach, feedback, edges = feedback.rows(np.s_[: first + 1]), feedback.rows(np.s_[first:]), edges - first
    (paths,), damping = _play([feedback], edges, start, groups, goal), 1.0
    for _ in range(ITERATIONS if np.isfinite(paths.loss) else 0):
        worst = np.argsort(np.linalg.norm(paths.misses, axis=1))[-HARDEST:]
        hardest = _Paths(paths.errors[:, worst], paths.misses[worst])
        effects = goal.metric.T @ _effects(feedback, edges, fitter, hardest.errors)
        proposals = _proposals(feedback, edges, fitter.scales, hardest, effects, damping * DAMPINGS)
        results = _play(proposals, edges, start, groups, goal)
        best = int(np.argmin([result.loss for result in results]))
        if results[best].loss < paths.loss:
            feedback, paths, damping = proposals[best], results[best], damping * DAMPINGS[best]
        else:
            damping *= DAMPINGS[-1] / DAMPINGS[0]
    return approach.then(feedback)


def _run(plants: Plants, feedbacks: list[LinearFeedback], start: State, steps: int) -> Runs:
    seconds, everyone = steps * plants.task.timestep, list(range(plants.spread.samples))
    return run_together(plants, feedbacks, start | {"ctrl": feedbacks[0].ctrl[0]}, seconds, everyone)


def _play(
    feedbacks: list[LinearFeedback], edges: np.ndarray, start: State, groups: list[Plants], goal: Goal
) -> list[_Paths]:
    model, motion = groups[0].task.model, feedbacks[0].rows(edges)
    errors: list[list[np.ndarray]] = [[] for _ in feedbacks]
    for plants in groups:
        runs, steps = _run(plants, feedbacks, start, edges[-1]), edges * plants.spread.substeps
        for run in range(len(runs.plants)):
            states = {field: getattr(runs, field)[run, steps] for field in MOTION_FIELDS}
            errors[run // plants.spread.samples].append(errors_from(model, vars(motion), states))
    return [
        _Paths(own, errors_from(model, goal.state, displaced(model, motion.state(-1), own[-1])) @ goal.metric)
        for own in np.swapaxes(errors, 1, 2)
    ]


def _effects(
    feedback: LinearFeedback, edges: np.ndarray, fitter: ModelFitter, errors: np.ndarray
) -> np.ndarray:
    """`(intervals, plants, n, nu)`: what a change of each control does to the final error, under feedback.

    Each plant has the derivatives along its own path, as those of the motion hold only very near it.
    """
    motion, starts, fits = feedback.rows(edges), feedback.rows(edges[:-1]), []
    wanted = starts.ctrl[:, None] - errors[:-1] @ starts.gain.swapaxes(1, 2)
    applied = wanted.clip(starts.low[:, None], starts.high[:, None])
    for plant in range(errors.shape[1]):
        states = displaced(fitter.model, vars(motion), errors[:, plant])
        controls = np.split(applied[:, plant].repeat(np.diff(edges), axis=0), edges[1:-1])
        fits.append(fitter.fit(states, controls, (starts.low, starts.high)))
    by_state, by_control, _ = (np.stack(part, axis=1) for part in zip(*fits, strict=True))
    effects, onward = by_control * (applied == wanted)[:, :, None], np.eye(errors.shape[2])
    for row in reversed(range(len(effects))):
        effects[row] = onward @ effects[row]
        onward = onward @ by_state[row] - effects[row] @ starts.gain[row]
    return effects


def _proposals(
    feedback: LinearFeedback,
    edges: np.ndarray,
    scales: np.ndarray,
    paths: _Paths,
    effects: np.ndarray,
    dampings: np.ndarray,
) -> list[LinearFeedback]:
    """Changed feedback for each damping."""
    errors = paths.errors[:-1]
    count, plants, size = errors.shape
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
