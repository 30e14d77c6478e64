"""Linear feedback around a motion, as plain arrays. docs/export.md describes them."""

import dataclasses
from typing import Self

import mujoco
import numpy as np

from cbo_envs.closed_loop.turns import moved, position_change
from cbo_envs.core.task import State

MOTION_FIELDS = ("qpos", "qvel", "act")
ON_A_STEP = 1e-6  # a time this near a physics step, in steps, is on it


@dataclasses.dataclass(frozen=True)
class LinearFeedback:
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

    @classmethod
    def along(
        cls, model: mujoco.MjModel, states: State, ctrl: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> Self:
        """With no gains, from a state for each row. `ctrl` may lack the last row."""
        qpos, qvel, act = (states[field] for field in MOTION_FIELDS)
        before, after = (
            {field: states[field][rows] for field in MOTION_FIELDS} for rows in (np.s_[:-1], np.s_[1:])
        )
        drift = np.pad(errors_from(model, before, after), ((0, 1), (0, 0)))
        ctrl = ctrl[np.minimum(np.arange(len(qpos)), len(ctrl) - 1)]
        gain = np.broadcast_to(0.0, (*ctrl.shape, drift.shape[1]))
        return cls(qpos, qvel, act, drift, ctrl, gain, *np.broadcast_arrays(low, high, ctrl)[:2])

    @property
    def steps(self) -> int:
        return len(self.ctrl) - 1

    def state(self, step: int) -> State:
        return {"qpos": self.qpos[step], "qvel": self.qvel[step], "act": self.act[step]}

    def rows(self, rows: slice | np.ndarray) -> Self:
        return type(self)(**{field: values[rows] for field, values in vars(self).items()})

    def then(self, other: Self) -> Self:
        """With `other` in place of the last row."""
        return type(self)(
            **{key: np.concatenate([own[:-1], vars(other)[key]]) for key, own in vars(self).items()}
        )

    def locate(self, position: float) -> tuple[int, float]:
        """The row for a time in physics steps, and the share of that step which has passed."""
        step = int(min(position + ON_A_STEP, self.steps))
        share = min(position - step, 1.0)
        return step, share if share > ON_A_STEP else 0.0  # a chaotic plan would show a clock's rounding

    def errors(self, model: mujoco.MjModel, step: int, share: float, states: State) -> np.ndarray:
        """How far a batch of states is from the plan's, when `share` of `step` has passed."""
        errors = errors_from(model, self.state(step), states)
        return errors - share * self.drift[step] if share else errors

    def controls(self, model: mujoco.MjModel, position: float, states: State) -> np.ndarray:
        """For a batch of states, at a time in physics steps."""
        step, share = self.locate(position)
        errors = self.errors(model, step, share, states)
        return np.clip(self.ctrl[step] - errors @ self.gain[step].T, self.low[step], self.high[step])


def displaced(model: mujoco.MjModel, state: State, errors: np.ndarray) -> State:
    """The batch of states that has these errors from one `state`, or from each of a batch."""
    moves, qvel, act = np.split(errors, [model.nv, 2 * model.nv], axis=1)
    qpos = moved(model, state["qpos"], moves)
    return {"qpos": qpos, "qvel": state["qvel"] + qvel, "act": state["act"] + act}


def errors_from(model: mujoco.MjModel, state: State, states: State) -> np.ndarray:
    """The reverse of `displaced`."""
    moves = position_change(model, state["qpos"], states["qpos"])
    return np.concatenate([moves, states["qvel"] - state["qvel"], states["act"] - state["act"]], axis=1)
