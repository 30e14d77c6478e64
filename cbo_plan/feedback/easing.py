"""Bends a motion with no contacts, so that it ends in a given state and leaves feedback room within the bounds.

A plan's cost may be content with an end that cannot be held, and with controls at their bounds. This is iterative LQR
on the distance from that end, and on the controls that come near a bound.
"""

import dataclasses

import mujoco
import numpy as np

from cbo_envs.closed_loop.law import Law, errors_from
from cbo_envs.core.task import State
from cbo_plan.feedback.linear import Linearizer, error_weights
from cbo_plan.feedback.motion import batch_of_one, law_along, whole_state

ROOM = 0.4  # a control this near a bound, as a share of a large change, begins to cost
FINAL_SECONDS = 30.0  # an error of 1 at the end costs as much as a large excess of a control for this long
ITERATIONS, STEP_SIZES = 40, (1.0, 0.5, 0.2, 0.05)
DAMPING, LEAST_DAMPING, MOST_DAMPING = 1.0, 0.01, 1e4
STRAYING = 1e-3  # what a change of the state costs, which keeps the gains of a step sound
STALLED = 0.98


class Easing:
    """`scales` has the size of a large change in each control."""

    def __init__(self, model: mujoco.MjModel, end: State, scales: np.ndarray) -> None:
        self._model, self._end, self._scales = model, end, scales
        self._linearizer, self._weights = Linearizer(model), error_weights(model)
        self._final = self._weights * FINAL_SECONDS / model.opt.timestep

    def run(self, law: Law, states: list[np.ndarray]) -> tuple[Law, list[np.ndarray]]:
        """From a law with no gains and MuJoCo's whole states along it, to the same of the eased motion."""
        costs, damping = [self._cost(law)], DAMPING
        while len(costs) <= ITERATIONS and damping < MOST_DAMPING:
            changes, gains = self._sweep_back(law, states, damping)
            for size in STEP_SIZES:
                tried = self._play(
                    dataclasses.replace(law, ctrl=law.ctrl + size * changes, gain=gains), states[0]
                )
                if (cost := self._cost(tried[0])) < costs[-1]:
                    law, states = tried
                    break
            damping = max(LEAST_DAMPING, damping * (0.3 if size == 1 else 3))
            costs.append(min(costs[-1], cost))
            if len(costs) > 8 and costs[-1] > STALLED * costs[-6]:
                break
        return law, states

    def _excess(self, law: Law) -> np.ndarray:
        room = np.minimum(ROOM * self._scales, (law.high - law.low) / 2)
        return (law.ctrl - law.ctrl.clip(law.low + room, law.high - room))[:-1] / self._scales

    def _miss(self, law: Law) -> np.ndarray:
        return errors_from(
            self._model, self._end, {field: last[None] for field, last in law.state(-1).items()}
        )[0]

    def _cost(self, law: Law) -> float:
        return float(np.sum(self._excess(law) ** 2) + self._final @ self._miss(law) ** 2)

    def _sweep_back(
        self, law: Law, states: list[np.ndarray], damping: float
    ) -> tuple[np.ndarray, np.ndarray]:
        by_state, by_control = self._linearizer.along(states[:-1])
        value, slope, straying = (
            np.diag(self._final),
            self._final * self._miss(law),
            np.diag(STRAYING * damping * self._weights),
        )
        changes, gains, excess = np.zeros_like(law.ctrl), np.zeros_like(law.gain), self._excess(law)
        for step in reversed(range(law.steps)):
            a, b = by_state[step], by_control[step]
            effort = np.diag(((excess[step] != 0) + damping) / self._scales**2)
            coupling, gradient = b.T @ value @ a, excess[step] / self._scales + slope @ b
            solved = np.linalg.solve(effort + b.T @ value @ b, np.column_stack([coupling, gradient]))
            gains[step], changes[step] = solved[:, :-1], -solved[:, -1]
            closed = a - b @ gains[step]
            slope = slope @ a + changes[step] @ coupling
            value = straying + gains[step].T @ effort @ gains[step] + closed.T @ value @ closed
        return changes, gains

    def _play(self, law: Law, start: np.ndarray) -> tuple[Law, list[np.ndarray]]:
        model, data, states = self._model, mujoco.MjData(self._model), []
        mujoco.mj_setState(model, data, start, mujoco.mjtState.mjSTATE_INTEGRATION)
        for step in range(law.steps):
            data.ctrl = law.control(step, law.errors(model, step, 0, batch_of_one(data)))[0]
            states.append(whole_state(model, data))
            mujoco.mj_step(model, data)
        states.append(whole_state(model, data))
        return law_along(model, states, law.low, law.high), states
