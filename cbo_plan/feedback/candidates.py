"""Gains that `stabilize` tries: LQR on MuJoCo's derivatives, and on models that are fitted to a cloud."""

import dataclasses

import numpy as np

from cbo_envs import Problem
from cbo_envs.closed_loop.law import Law
from cbo_envs.closed_loop.timing import Timing
from cbo_envs.core.mujoco_task import as_mujoco
from cbo_plan.feedback.cloud import SECONDS, Cloud
from cbo_plan.feedback.linear import Linearizer, Models, error_weights
from cbo_plan.feedback.lqr import Prices, late_gains, lqr_gains

# An effort is what a large change of a control costs, beside an error of 1.
EFFORTS, FITTED_EFFORTS = (300.0, 30.0, 3.0, 0.3, 0.03), (10.0, 1.0, 0.1)
FINAL_SECONDS, FITTED_FINAL_SECONDS = 10.0, 0.2  # the final error costs as much as one that lasts this long
DISTURBANCE = 0.01  # of each number of the state, from which late gains guess at the commands on their way


class Candidates:
    """Each method gives laws by their description, the gentlest first.

    `states` are MuJoCo's whole ones along the `plain` law, and `scales` the size of a large change in each control.
    """

    def __init__(
        self,
        problem: Problem,
        plain: Law,
        states: list[np.ndarray],
        scales: np.ndarray,
        timing: Timing | None,
    ) -> None:
        self._problem, self._plain, self._states = problem, plain, states
        self._scales, self._timing = scales, timing
        self.without_gains = with_held_commands(plain, timing) if timing else plain

    def from_derivatives(self) -> dict[str, Law]:
        task = as_mujoco(self._problem.task)
        edges, weights = self._edges(1), error_weights(task.model)
        models = Linearizer(task.model).between(self._states, edges)
        final, noise = (
            weights * FINAL_SECONDS / (edges[1] * task.timestep),
            np.full(len(weights), DISTURBANCE),
        )
        return {
            f"LQR at effort {effort:g}": self._law(
                models, Prices(weights, effort / self._scales**2, final), edges, noise
            )
            for effort in EFFORTS
        }

    def from_a_cloud(self, rng: np.random.Generator, width: float) -> dict[str, Law]:
        """The cloud is carried along twice: with no gains, and with those of the first fit."""
        task = as_mujoco(self._problem.task)
        edges = self._edges(max(1, round(SECONDS / task.timestep)))
        cloud = Cloud(task, self._problem.start, self._scales, rng, width)
        final = cloud.weights * FITTED_FINAL_SECONDS / (edges[1] * task.timestep)
        prices = {effort: Prices(cloud.weights, effort / self._scales**2, final) for effort in FITTED_EFFORTS}
        first = cloud.fit(self._plain, edges)
        models = cloud.fit(self._plain, edges, lqr_gains(first.by_state, first.by_control, prices[1.0]))
        return {
            f"gains fitted to a cloud of width {width:g}, at effort {effort:g}": self._law(
                models, prices[effort], edges, cloud.noise
            )
            for effort in FITTED_EFFORTS
        }

    def _edges(self, usual_steps: int) -> np.ndarray:
        steps = self._plain.steps
        return np.append((self._timing or Timing(usual_steps)).samples(steps), steps)

    def _law(self, models: Models, prices: Prices, edges: np.ndarray, noise: np.ndarray) -> Law:
        lag = round(self._timing.lag) / self._timing.period if self._timing else 0.0
        gains = np.repeat(late_gains(models, prices, lag, noise), np.diff(edges), axis=0)
        return dataclasses.replace(self.without_gains, gain=np.concatenate([gains, self._plain.gain[-1:]]))


def with_held_commands(law: Law, timing: Timing) -> Law:
    """Each step's control is the mean of the law's over the time in which a command from that step would act."""
    hold, lag = max(1, round(timing.period)), round(timing.lag)
    sums = np.cumsum(np.pad(law.ctrl, ((1, hold + lag), (0, 0)), "edge"), axis=0)[lag:]
    return dataclasses.replace(law, ctrl=(sums[hold:] - sums[:-hold])[: len(law.ctrl)] / hold)
