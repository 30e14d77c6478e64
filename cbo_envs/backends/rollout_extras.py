"""Keeps a state's extras (`cbo_envs/core/extras.py`) for the backends that step outside JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbo_envs.backends.simulator import batch_of
from cbo_envs.core import extras, termination
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms

_NEVER = np.iinfo(np.int64).max
_FIELDS = ("time", "reference", "reference_times", "previous_control", "ended", "model")


class RolloutExtras:
    """The extras of some rollouts through one call of a simulator. Steps count from the start of that call.

    Attributes:
        end_steps: for each rollout, the step at whose start it ended, as far as `charge_running` has seen.
    """

    def __init__(self, task: MujocoTask, starts: State, origins: np.ndarray, changes: Any, hold: int) -> None:
        """`origins` has each rollout's row in `starts`, and `changes` its control's change for each `hold` steps."""
        self._task, self._starts, self._origins = task, starts, origins
        self._changes, self._hold = changes, hold
        self.end_steps = np.full(len(origins), _NEVER)
        if "ended" in starts:
            self.end_steps[starts["ended"][origins]] = 0

    @classmethod
    def of_plans(
        cls, task: MujocoTask, starts: State, origins: np.ndarray, knots: np.ndarray
    ) -> "RolloutExtras":
        """For the knots `(rollouts, knots, nu)` that are left to play."""
        changes = None
        if "previous_control" in starts:
            with np.errstate(invalid="ignore", over="ignore"):
                changes = np.diff(knots, axis=1, prepend=starts["previous_control"][origins, None])
        return cls(task, starts, origins, changes, task.steps_per_knot)

    @classmethod
    def of_states(cls, task: MujocoTask, states: State, controls: np.ndarray) -> "RolloutExtras":
        """For a state each, and the controls `(rollouts, steps, nu)` of one knot or a part of it."""
        memory = states | memory_after(task, states, controls)
        changes = memory["control_change"][:, None] if "control_change" in memory else None
        return cls(task, states, np.arange(len(controls)), changes, _NEVER)

    @property
    def ended(self) -> np.ndarray:
        return self.end_steps != _NEVER

    def inputs(self, fields: tuple[str, ...], rollouts: Any, steps: Any) -> dict[str, np.ndarray]:
        """Those of `fields` that come from the extras, for rollouts and steps that broadcast together."""
        given_steps, (rollouts, steps) = steps, np.broadcast_arrays(rollouts, steps)
        values = {}
        if "control_change" in fields:  # the last state keeps that of the last knot
            knots = np.minimum(steps // self._hold, self._changes.shape[1] - 1)
            values["control_change"] = self._changes[rollouts, knots]
        if "gain_factors" in fields:
            factors = np.atleast_2d(extras.gain_factors(self._task.model, self._starts))
            values["gain_factors"] = factors.take(self._origins[rollouts], axis=0, mode="clip")
        if "reference" in fields:
            shared = len(self._starts["time"]) == 1
            rows = self._reference(
                np.zeros((), int) if shared else self._origins[rollouts], np.asarray(given_steps)
            )
            values["reference"] = np.broadcast_to(rows, steps.shape + self._starts["reference"].shape[2:])
        return values

    def _reference(self, origins: np.ndarray, steps: np.ndarray) -> np.ndarray:
        rows, time = self._starts["reference"], self._starts["time"][origins] + steps * self._task.timestep
        before, after, share = extras.between_rows(
            rows.shape[1], self._starts["reference_times"][origins], time
        )
        share = share.reshape(share.shape + (1,) * (rows.ndim - 2))
        return (1 - share) * rows[origins, before] + share * rows[origins, after]

    def charge_running(self, terms: Terms, rollouts: Any, steps: Any, counts: Any = True) -> Terms:
        """Running terms, with the termination's price in place of all from the step at which a rollout ends.

        Steps must come in order. Where `counts` is false the numbers mean nothing, and end no rollout.
        """
        if not self._task.can_end_early:
            return terms
        rollouts, steps = np.broadcast_arrays(rollouts, steps)
        ends = termination.shows_end(self._task, terms) & counts
        np.minimum.at(self.end_steps, rollouts[ends], steps[ends])
        return termination.charge_running(self._task, terms, steps >= self.end_steps[rollouts])

    def charge_terminal(self, terms: Terms) -> Terms:
        """The same for the terminal terms."""
        return termination.charge_terminal(self._task, terms, self.ended)


def starts_of(worlds: list[State]) -> State:
    """What `RolloutExtras` needs of some states, as a batch."""
    needed = [{field: world[field] for field in _FIELDS if field in world} for world in worlds]
    return batch_of(needed, np.arange(len(worlds)))


def memory_after(task: MujocoTask, states: State, controls: np.ndarray) -> State:
    if "previous_control" not in states or not controls.shape[1]:
        return {}
    with np.errstate(invalid="ignore", over="ignore"):
        return extras.remember_control(task, states, controls[:, 0], controls.shape[1])


def stop_at_ends(after: State, end_steps: np.ndarray, replay: Callable[[np.ndarray, int], State]) -> None:
    """Put the states in `after` back to where their rollouts ended. `replay(rows, steps)` plays them again."""
    after["ended"] = end_steps != _NEVER
    for steps in np.unique(end_steps[after["ended"]]).tolist():
        rows = np.flatnonzero(end_steps == steps)
        for field, values in replay(rows, steps).items():
            after[field][rows] = values
