"""Bends a motion, so that it ends well and leaves feedback room within the bounds.

A plan's cost may be content with an end that cannot be held, and with controls at their bounds. This is a cost for
iterative LQR against both.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbo_envs import MujocoTask
from cbo_envs.backends.selection import get_simulator
from cbo_envs.closed_loop.feedback import LinearFeedback, displaced, errors_from
from cbo_envs.core.task import State
from cbo_plan.feedback import ilqr
from cbo_plan.feedback.fitting import SECONDS, ModelFitter
from cbo_plan.feedback.lqr import LinearModels, Quadratic

ROOM = 0.4  # a control this near a bound, as a share of a large change, begins to cost
FINAL_SECONDS = 30.0  # a miss of 1 at the end costs as much as a large excess of a control for this long
WINDOWS = (4.0, 8.0)  # the last seconds that are bent, one after the other
STRAYING = 0.003  # what a change of the state costs, which keeps the gains of a step sound
SETTINGS = ilqr.Settings(iterations=50, stalled=0.995, damping=1.0, least_damping=0.01)
SPREAD, SAMPLES = 0.1, 8  # of the errors at which the terminal cost is taken; for each coefficient of the fit
FLOOR = 0.05  # what an error weighs that the cost ignores, as a share of the mean weight
FARTHEST = 0.5  # from the plan's end


class Goal(NamedTuple):
    """A last state costs `|error @ metric|²`, for its error from `state`."""

    state: State
    metric: np.ndarray


def goal_of(task: MujocoTask, end: State, rng: np.random.Generator) -> Goal:
    """From a quadratic that is fitted to the terminal cost around `end`. If it has no bowl there, `end` itself."""
    size = 2 * task.model.nv + task.model.na
    upper = np.triu_indices(size)
    errors = SPREAD * rng.normal(size=(SAMPLES * (len(upper[0]) + size + 1) // 2, size))
    errors = np.concatenate([errors, -errors])  # pairs keep the slope apart from the curvature
    states = {field: np.repeat(np.asarray(value)[None], len(errors), axis=0) for field, value in end.items()}
    terms = get_simulator(task, "mujoco").terminal(states | displaced(task.model, end, errors))
    costs = sum(terms.values(), np.zeros(len(errors)))
    features = np.column_stack([errors[:, upper[0]] * errors[:, upper[1]], errors, np.ones(len(errors))])
    products, slope, _ = np.split(np.linalg.lstsq(features, np.nan_to_num(costs))[0], [len(upper[0]), -1])
    curvature = np.zeros((size, size))
    curvature[upper] = products
    weights, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    weights = weights.clip(0)
    if not weights.mean() * SPREAD**2 > 1e-9 * np.abs(costs).max():
        return Goal(end, np.eye(size))
    weights += FLOOR * weights.mean()
    centre = -axes @ (slope @ axes / (2 * weights))
    centre *= FARTHEST / max(float(np.linalg.norm(centre)), FARTHEST)
    bottom = {field: values[0] for field, values in displaced(task.model, end, centre[None]).items()}
    return Goal(bottom, axes * np.sqrt(weights / weights.mean()))


def eased(fitter: ModelFitter, start: State, motion: LinearFeedback, goal: Goal) -> LinearFeedback:
    """`motion` with no gains. Its end is bent first, as a long step on all of it can wreck a chaotic one."""
    model = fitter.model
    for steps in sorted({min(motion.steps, round(seconds / model.opt.timestep)) for seconds in WINDOWS}):
        approach, tail = motion.rows(np.s_[: motion.steps - steps + 1]), motion.rows(np.s_[-steps - 1 :])
        hold = math.gcd(steps, max(1, round(SECONDS / model.opt.timestep)))
        player = ilqr.Player(model, start | tail.state(0), hold, (tail.low[:-1:hold], tail.high[:-1:hold]))
        system = ilqr.HeldCommands(player, fitter, _Easing(fitter, player, goal))
        improved = ilqr.improve(system, ilqr.Run.sampled(tail, hold), SETTINGS)
        motion = approach.then(player.at_every_step(improved.run))
    return motion


@dataclasses.dataclass(frozen=True)
class _Easing:
    fitter: ModelFitter
    player: ilqr.Player
    goal: Goal

    def _terms(self, run: ilqr.Run) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last state's error and its weights, and each control's excess in its scale."""
        model, scales, (low, high) = self.fitter.model, self.fitter.scales, self.player.bounds
        weights = (
            self.goal.metric @ self.goal.metric.T * FINAL_SECONDS / (self.player.hold * model.opt.timestep)
        )
        room = np.minimum(ROOM * scales, (high - low) / 2)
        excess = (run.commands - run.commands.clip(low + room, high - room)) / scales
        return errors_from(model, self.goal.state, run._asdict())[-1], weights, excess

    def cost(self, run: ilqr.Run) -> float:
        error, weights, excess = self._terms(run)
        return float(error @ weights @ error + np.sum(excess**2))

    def quadratics(self, run: ilqr.Run, models: LinearModels) -> Iterator[Quadratic]:
        (error, weights, excess), scales = self._terms(run), self.fitter.scales
        yield Quadratic(weights, weights @ error)
        for own in excess[::-1]:
            diagonal = np.append(STRAYING * self.fitter.on_errors, (own != 0) / scales**2)
            yield Quadratic(np.diag(diagonal), np.append(0 * error, own / scales))
