"""Restarts for any engine."""

import dataclasses
from typing import Any

import numpy as np

from cbo_opt.engines.base import Engine, EngineFactory, Setup


class Restarts(Engine):
    """Starts again from `x0`, with a new seed, whenever a run converges or stalls.

    With a `patience`, a stall is that many iterations without a better point. Without one, an engine's own
    stop rules decide. If it has none, a lower median counts as a gain too: a search that is closing in may
    take long to beat one lucky sample.
    """

    def __init__(self, setup: Setup, factory: EngineFactory, patience: int | None) -> None:
        self._setup, self._factory = setup, factory
        self._spent, self._is_automatic = 0, patience is None
        self._begin(run=0)
        self._patience: float = patience or 40 + 30 * len(setup.space.x0) // self.population
        if self._is_automatic and self._engine.has_stop_rules:
            self._patience = np.inf

    def _begin(self, run: int) -> None:
        setup = self._setup
        if run:
            left = None if setup.max_evals is None else max(1, setup.max_evals - self._spent)
            setup = dataclasses.replace(
                setup, seed=setup.derived_seed(run), max_evals=left, initial_population=None, restart=run
            )
        self._run, self._engine, self._spent_before = run, self._factory(setup), self._spent
        self._best, self._stalled, self.population = np.inf, 0, self._engine.population
        self._best_median = np.inf

    def ask(self) -> np.ndarray:
        return self._engine.ask()

    def tell(self, x: np.ndarray, costs: np.ndarray) -> None:
        self._engine.tell(x, costs)
        self._spent += len(costs)
        lowest = float(costs.min())
        median = float(np.sort(costs)[len(costs) // 2]) if self._is_automatic else np.inf
        self._stalled += 1
        if _is_gain(lowest, self._best):
            self._best, self._stalled = lowest, 0
        if _is_gain(median, self._best_median):
            self._best_median, self._stalled = median, 0
        if self._stalled >= self._patience or self._engine.converged:
            self._begin(self._run + 1)

    @property
    def mean(self) -> np.ndarray | None:
        return self._engine.mean

    def shift(self, matrix: np.ndarray, noise_floor: float) -> bool:
        self._best, self._best_median, self._stalled = np.inf, np.inf, 0
        return self._engine.shift(matrix, noise_floor)

    def get_state(self) -> dict[str, Any] | None:
        inner = self._engine.get_state()
        counts = [self._run, self._spent_before, self._spent, self._stalled]
        return (
            None
            if inner is None
            else {"counts": counts, "best": self._best, "median": self._best_median, "engine": inner}
        )

    def set_state(self, state: dict[str, Any]) -> None:
        run, self._spent, spent, stalled = state["counts"]
        self._begin(run)
        self._spent, self._stalled, self._best = spent, stalled, state["best"]
        self._best_median = state["median"]
        self._engine.set_state(state["engine"])


def _is_gain(cost: float, record: float) -> bool:
    """Lower by more than rounding error. A wider margin would hide gains under a large offset."""
    return cost + 1e-15 * abs(cost) < record
