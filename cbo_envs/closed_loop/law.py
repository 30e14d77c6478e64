"""Feedback around a plan as plain arrays. docs/feedback.md describes them."""

import dataclasses
from collections.abc import Sequence

import mujoco
import numpy as np

from cbo_envs.closed_loop.turns import moved, position_change
from cbo_envs.core.task import State


@dataclasses.dataclass(frozen=True)
class Law:
    """`u = clip(ctrl[k] - gain[k] @ error, low[k], high[k])` during physics step `k` of a plan.

    Every array has a row for each step, and a last row for all time after the plan. An error has
    `2 nv + na` numbers: positions in MuJoCo's tangent space, velocities and activations.
    """

    qpos: np.ndarray
    qvel: np.ndarray
    act: np.ndarray
    drift: np.ndarray  # how the state changes during the step, as an error
    ctrl: np.ndarray
    gain: np.ndarray  # (rows, nu, 2 nv + na)
    low: np.ndarray
    high: np.ndarray

    @property
    def steps(self) -> int:
        return len(self.ctrl) - 1

    def state(self, step: int) -> State:
        return {"qpos": self.qpos[step], "qvel": self.qvel[step], "act": self.act[step]}

    def errors(self, model: mujoco.MjModel, step: int, share: float, states: State) -> np.ndarray:
        """How far a batch of states is from the plan's, when `share` of `step` has passed."""
        errors = errors_from(model, self.state(step), states)
        return errors - share * self.drift[step] if share else errors

    def control(self, step: int, errors: np.ndarray) -> np.ndarray:
        return np.clip(self.ctrl[step] - errors @ self.gain[step].T, self.low[step], self.high[step])


class LawPilot:
    """A `Pilot` for laws that differ only in `ctrl` and `gain`, from step `first` on.

    Attributes:
        errors, wanted: those of the latest command, and its controls before the bounds.
        squares: the sum of the squared errors at the start of each step so far.
    """

    def __init__(self, model: mujoco.MjModel, laws: Sequence[Law], first: int = 0) -> None:
        self._model, self._law, self._first, self.candidates = model, laws[0], first, len(laws)
        self._ctrl = np.stack([law.ctrl[first:] for law in laws], axis=1)[:, :, None]
        self._gain = np.stack([law.gain[first:] for law in laws], axis=1).swapaxes(-1, -2)
        self.squares = np.zeros(())

    def _errors(self, step: int, share: float, states: State) -> np.ndarray:
        errors = self._law.errors(self._model, step, share, states)
        return errors.reshape(self.candidates, -1, errors.shape[1])

    def controls(self, step: int, share: float, states: State) -> np.ndarray:
        self.errors = self._errors(step, share, states)
        if not share:
            self.squares = self.squares + self.errors**2
        self.wanted = self._ctrl[step - self._first] - self.errors @ self._gain[step - self._first]
        return np.minimum(np.maximum(self.wanted, self._law.low[step]), self._law.high[step])

    def final_errors(self, states: State, stopped: np.ndarray) -> np.ndarray:
        """After the last step: the errors from the plan's end, which the law's last row need not be."""
        errors = self._errors(self._law.steps - 1, 1.0, states)
        return np.where(stopped.reshape(self.candidates, -1, 1), np.inf, errors)


def displaced(model: mujoco.MjModel, state: State, errors: np.ndarray) -> State:
    """The batch of states that has these errors from one `state`."""
    moves, qvel, act = np.split(errors, [model.nv, 2 * model.nv], axis=1)
    qpos = moved(model, state["qpos"], moves)
    return {"qpos": qpos, "qvel": state["qvel"] + qvel, "act": state["act"] + act}


def errors_from(model: mujoco.MjModel, state: State, states: State) -> np.ndarray:
    """The reverse of `displaced`."""
    moves = position_change(model, state["qpos"], states["qpos"])
    return np.concatenate([moves, states["qvel"] - state["qvel"], states["act"] - state["act"]], axis=1)
