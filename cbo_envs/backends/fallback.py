"""The base of the backends that leave to C MuJoCo what they cannot finish."""

import functools
from typing import Any

import numpy as np

from cbo_envs.backends.c_mujoco import MujocoSimulator
from cbo_envs.backends.simulator import Simulator, take
from cbo_envs.core.mujoco_fields import STEPPED_FIELDS
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms


class FallbackSimulator(Simulator):
    task: MujocoTask

    @functools.cached_property
    def _on_c(self) -> MujocoSimulator:
        return MujocoSimulator(self.task)

    def _cost_on_c(self, world: State, plans: np.ndarray, first_knot: int, terminal_weight: float) -> Any:
        """Each new batch size copies the model. So pad to a few sizes, with NaN plans, which are never stepped."""
        size = next((size for size in (8, 64, 512) if size >= len(plans)), len(plans))
        padded = np.full((size, *plans.shape[1:]), np.nan)
        padded[: len(plans)] = plans
        self.count_rescored(len(plans))
        return self._on_c.cost(world, padded, first_knot, terminal_weight)[: len(plans)]

    def _advance_on_c(
        self,
        failed: np.ndarray,
        states: State,
        controls: np.ndarray,
        results: tuple[State, Terms, np.ndarray],
    ) -> None:
        """Replace the `failed` rows of what `advance` returns."""
        after, terms, diverged = results
        for rows in self._groups(failed, states):
            on_c, terms_on_c, diverged[rows] = self._on_c.advance(take(states, rows), controls[rows])
            for field in on_c.keys() & {*STEPPED_FIELDS, "ended"}:
                after[field][rows] = on_c[field]
            for name, term in terms.items():
                term[rows] = terms_on_c[name]

    def _terminal_on_c(self, failed: np.ndarray, states: State, terms: Terms) -> None:
        """The same for `terminal`."""
        for rows in self._groups(failed, states):
            for name, term in self._on_c.terminal(take(states, rows)).items():
                terms[name][rows] = term

    def _groups(self, failed: np.ndarray, states: State) -> list[np.ndarray]:
        """The failed rows, in groups that share a model."""
        rows = np.flatnonzero(failed)
        self.count_rescored(len(rows))
        if "model" in states:
            return list(rows[:, None])
        return [rows] if len(rows) else []
