"""A plan with feedback around it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.closed_loop.law import Law
from cbo_envs.core.task import State
from cbo_plan.feedback.judging import Robustness

ON_A_STEP = 1e-6  # a time this near a physics step, in steps, is on it


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """What `stabilize` returns. It keeps no state, so one policy can drive many plants.

    Attributes:
        plan: the plan that it follows.
        law: its arrays, with a row for each physics step.
        open_loop: the same for the plan alone.
        method: which gains were chosen, in words.
        start_time: the `time` at which the plan begins.
        rate, latency: the commands a second that the gains are for, or None for every step, and their delay.
        holds_the_end: whether it found a state to rest in after the plan.
    """

    plan: np.ndarray
    law: Law
    open_loop: Law
    method: str
    start_time: float
    _model: mujoco.MjModel
    rate: float | None = None
    latency: float = 0.0
    holds_the_end: bool = False
    _measure: Callable[[], Robustness] | None = None

    @functools.cached_property
    def robustness(self) -> Robustness | None:
        """How the plan fares on new perturbed plants, without and with feedback. It is measured on first use."""
        return self._measure and self._measure()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"robustness": self.robustness, "_measure": None}

    def act(self, state: mujoco.MjData | Mapping[str, Any]) -> np.ndarray:
        """The control `(nu,)` for an `MjData`, or for a dict of `time`, `qpos`, `qvel` and, if there is any, `act`."""
        step, share, states = self._locate(state)
        return self.law.control(step, self.law.errors(self._model, step, share, states))[0]

    def _locate(self, state: mujoco.MjData | Mapping[str, Any]) -> tuple[int, float, State]:
        """The law's row, the share of that step which has passed, and the state, checked, as a batch of one."""
        model, time = self._model, checks.finite("time", _field(state, "time"))
        position = (time - self.start_time) / model.opt.timestep
        if position < -ON_A_STEP:
            raise ValueError(f"The state's time is {time:g} s, but the plan begins at {self.start_time:g} s.")
        step = math.floor(min(position + ON_A_STEP, self.law.steps))
        share = min(position - step, 1.0)
        states = {"qpos": _measured(state, "qpos", model.nq), "qvel": _measured(state, "qvel", model.nv)}
        states["act"] = _measured(state, "act", model.na) if model.na else np.zeros((1, 0))
        # A clock's rounding must not count as an error: a chaotic plan would show it.
        return step, share if share > ON_A_STEP else 0.0, states

    def __repr__(self) -> str:
        return f"<Policy for {self.law.steps} steps of {self._model.opt.timestep:g} s: {self.method}>"


def _field(state: Any, name: str) -> Any:
    if isinstance(state, mujoco.MjData):
        return getattr(state, name)
    if not isinstance(state, Mapping):
        raise ValueError(
            f"state must be an MjData, or a dict with time, qpos and qvel, got {type(state).__name__}."
        )
    if name not in state:
        raise ValueError(f"state has no {name!r}, which feedback needs.")
    return state[name]


def _measured(state: Any, name: str, size: int) -> np.ndarray:
    """A field as a batch of one."""
    return checks.finite_array(name, _field(state, name), (size,))[None]
