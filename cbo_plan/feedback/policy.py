"""A plan with feedback around it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import mujoco
import numpy as np

import cbo_envs
from cbo_common import checks
from cbo_envs.closed_loop.feedback import ON_A_STEP, LinearFeedback
from cbo_envs.core.mujoco_task import as_mujoco
from cbo_envs.core.task import State
from cbo_plan.evaluation.evaluating import evaluate
from cbo_plan.evaluation.report import Report


@dataclasses.dataclass(frozen=True)
class Robustness:
    """The reports of `evaluate` on the same plants, which had no part in choosing the gains."""

    bare: Report
    report: Report

    def __str__(self) -> str:
        return f"With feedback, {self.report} Without feedback: {self.bare.successes} of {self.bare.trials}."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """What `stabilize` returns. It keeps no state, so one policy can drive many plants.

    Attributes:
        plan: the plan that it follows.
        feedback: its arrays, with a row for each physics step.
        method: which gains were chosen, in words.
        rate, latency: as they were given to `stabilize`.
        holds_the_end: whether it found a state to rest in after the plan.
        conditions, seed: for the plants of `robustness`.
    """

    problem: cbo_envs.Problem
    plan: np.ndarray
    feedback: LinearFeedback
    method: str
    rate: float | None = None
    latency: float = 0.0
    holds_the_end: bool = False
    conditions: cbo_envs.Randomization | None = None
    seed: int = 0

    @property
    def start_time(self) -> float:
        return float(self.problem.start["time"])

    @functools.cached_property
    def robustness(self) -> Robustness:
        """How the plan fares on new perturbed plants, without and with feedback. It is measured on first use."""
        return Robustness(
            *(evaluate(self.problem, one, self.conditions, self.seed) for one in (self.plan, self))
        )

    def act(self, state: mujoco.MjData | Mapping[str, Any]) -> np.ndarray:
        """The control `(nu,)` for an `MjData`, or for a dict of `time`, `qpos`, `qvel` and, if there is any, `act`."""
        return self.feedback.controls(as_mujoco(self.problem.task).model, *self.measure(state))[0]

    def measure(self, state: mujoco.MjData | Mapping[str, Any]) -> tuple[float, State]:
        """The physics steps since the plan's start, and the state, checked, as a batch of one."""
        model, time = as_mujoco(self.problem.task).model, checks.finite("time", _field(state, "time"))
        position = (time - self.start_time) / model.opt.timestep
        if position < -ON_A_STEP:
            raise ValueError(f"The state's time is {time:g} s, but the plan begins at {self.start_time:g} s.")
        states = {"qpos": measured(state, "qpos", model.nq), "qvel": measured(state, "qvel", model.nv)}
        states["act"] = measured(state, "act", model.na) if model.na else np.zeros((1, 0))
        return position, states

    def __repr__(self) -> str:
        return f"<Policy for {self.feedback.steps} steps of {self.problem.task.timestep:g} s: {self.method}>"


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


def measured(state: Any, name: str, size: int) -> np.ndarray:
    """A field as a batch of one."""
    return checks.finite_array(name, _field(state, name), (size,))[None]
