"""Bends a motion, so that it reaches a given end in good time and leaves feedback room within the bounds.

A plan's cost may be content with an end that cannot be held, with a last fast move, and with controls at their
bounds. This is a cost for iterative LQR against all three.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from cbo_envs.closed_loop.feedback import LinearFeedback, errors_from
from cbo_envs.core.task import State
from cbo_plan.feedback import ilqr
from cbo_plan.feedback.fitting import SECONDS, ModelFitter
from cbo_plan.feedback.lqr import LinearModels, Quadratic

ROOM = 0.4  # a control this near a bound, as a share of a large change, begins to cost
FINAL_SECONDS = 30.0  # an error of 1 at the end costs as much as a large excess of a control for this long
EARLY_SECONDS, EARLY_WEIGHT = 0.3, 1.0  # for which a state of rest should be reached before the end
SETTINGS = ilqr.Settings(iterations=40, stalled=0.98, damping=1.0, least_damping=0.01)


def eased(fitter: ModelFitter, start: State, motion: LinearFeedback, end: State) -> LinearFeedback:
    """`motion` with held controls and no gains. Its last row is for `end`."""
    model = fitter.model
    hold = math.gcd(motion.steps, max(1, round(SECONDS / model.opt.timestep)))
    player = ilqr.Player(model, start, hold, (motion.low[:-1:hold], motion.high[:-1:hold]))
    objective = _Easing(fitter, player, end)
    return player.at_every_step(
        ilqr.improve(player, fitter, objective, ilqr.Run.sampled(motion, hold), SETTINGS).run
    )


@dataclasses.dataclass(frozen=True)
class _Easing:
    fitter: ModelFitter
    player: ilqr.Player
    end: State

    def _terms(self, run: ilqr.Run) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each state's error from the end and its weights, and each control's excess in its scale."""
        model, scales, (low, high) = self.fitter.model, self.fitter.scales, self.player.bounds
        interval, factors = self.player.hold * model.opt.timestep, np.zeros(len(run.qpos))
        if not self.end["qvel"].any():
            factors[-1 - round(EARLY_SECONDS / interval) :] = EARLY_WEIGHT
        factors[-1] = FINAL_SECONDS / interval
        weights = np.repeat([1.0, 0.1, 1e-3], [model.nv, model.nv, model.na])
        room = np.minimum(ROOM * scales, (high - low) / 2)
        excess = (run.commands - run.commands.clip(low + room, high - room)) / scales
        return errors_from(model, self.end, run._asdict()), np.outer(factors, weights), excess

    def cost(self, run: ilqr.Run) -> float:
        errors, weights, excess = self._terms(run)
        return float(np.sum(weights * errors**2) + np.sum(excess**2))

    def quadratics(self, run: ilqr.Run, models: LinearModels) -> Iterator[Quadratic]:
        (errors, weights, excess), scales = self._terms(run), self.fitter.scales
        yield Quadratic(np.diag(weights[-1]), weights[-1] * errors[-1])
        for row in reversed(range(len(excess))):
            hessian = np.diag(np.append(weights[row], (excess[row] != 0) / scales**2))
            yield Quadratic(hessian, np.append(weights[row] * errors[row], excess[row] / scales))
