"""Linear models of a motion, and those that MuJoCo's finite differences give."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import mujoco
import numpy as np

NUDGE = 1e-6
VELOCITY_WEIGHT = 0.1  # beside 1 for a position: an error counts as what it grows to in a third of a second
ACTIVATION_WEIGHT = 1e-3


class Models(NamedTuple):
    """`error' = by_state @ error + by_control @ change of control + offset`, for each of some stretches of time."""

    by_state: np.ndarray
    by_control: np.ndarray
    offset: np.ndarray


def error_weights(model: mujoco.MjModel) -> np.ndarray:
    """What the square of each number of an error costs."""
    return np.repeat([1.0, VELOCITY_WEIGHT, ACTIVATION_WEIGHT], [model.nv, model.nv, model.na])


class Linearizer:
    """Gives `A` and `B` of `error' = A error + B (change of control)`."""

    def __init__(self, model: mujoco.MjModel) -> None:
        # `mjd_transitionFD` takes neither RK4 nor sleep. Gains need only a model that is close.
        self.model = copy.copy(model)
        if model.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4:
            self.model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        self.model.opt.enableflags &= ~int(mujoco.mjtEnableBit.mjENBL_SLEEP)
        self.data = mujoco.MjData(self.model)

    def load(self, state: np.ndarray) -> None:
        """Set `data` to a whole state, with its control."""
        mujoco.mj_setState(self.model, self.data, state, mujoco.mjtState.mjSTATE_INTEGRATION)

    def along(self, states: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """`A` and `B` at each of some whole states."""
        model, size = self.model, 2 * self.model.nv + self.model.na
        by_state, by_control = np.zeros((len(states), size, size)), np.zeros((len(states), size, model.nu))
        for state, a, b in zip(states, by_state, by_control, strict=True):
            self.load(state)
            try:
                mujoco.mjd_transitionFD(model, self.data, NUDGE, False, a, b, None, None)
            except mujoco.FatalError as error:
                raise ValueError(f'Feedback needs derivatives, but MuJoCo says: "{error}"'.strip()) from None
        return by_state, by_control

    def between(self, states: Sequence[np.ndarray], edges: np.ndarray) -> Models:
        """From each of the steps `edges` to the next, with a change of control that is held."""
        size, count = 2 * self.model.nv + self.model.na, len(edges) - 1
        by_state, by_control = np.tile(np.eye(size), (count, 1, 1)), np.zeros((count, size, self.model.nu))
        for index in range(count):
            for a, b in zip(*self.along(states[edges[index] : edges[index + 1]]), strict=True):
                by_state[index], by_control[index] = a @ by_state[index], a @ by_control[index] + b
        return Models(by_state, by_control, np.zeros((count, size)))
