"""Evolution strategies from evosax."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from cbo_opt import Setup, checks
from cbo_opt.algorithm import default_population, first_population
from cbo_opt.noise import key_from_seed

from .library import EXTRA, LibraryEngine


@functools.lru_cache(maxsize=16)
def _strategy(variant: str, population: int, dimension: int, x64: bool) -> Any:
    """One object for each size, because evosax compiles for each object."""
    from evosax.algorithms import algorithms

    try:
        return algorithms[variant](population_size=population, solution=jax.numpy.zeros(dimension))
    except (AssertionError, TypeError) as error:
        raise ValueError(f"evosax:{variant} cannot run with a population of {population}: {error}") from error


class Evosax(LibraryEngine):
    """`evosax:NAME`. Settings are the fields of that algorithm's `Params`.

    evosax knows no bounds, so it is told the clipped points.
    """

    variants = ("CMA_ES", "Sep_CMA_ES", "SNES", "DifferentialEvolution")
    requires = ("evosax", EXTRA)

    def __init__(self, setup: Setup, variant: str, **params: Any) -> None:
        self._variant, self._overrides = variant, params
        self._x64 = bool(setup.space.x0.dtype == np.float64)
        super().__init__(setup)

    def start(self) -> None:
        from evosax.algorithms import algorithms, population_based_algorithms

        self._variant = checks.any_case("evosax algorithm", self._variant, algorithms)
        setup, dimension = self.setup, len(self.low)
        self._keeps_population = self._variant in population_based_algorithms
        # The customary size for CMA-ES, made even for the strategies that sample in mirrored pairs.
        small = 2 * (2 + int(1.5 * np.log(dimension) + 0.5))
        self.population = setup.population or (
            default_population(dimension) if self._keeps_population else small
        )
        with jax.enable_x64(self._x64):
            self._algorithm = _strategy(self._variant, self.population, dimension, self._x64)
            defaults = self._algorithm.default_params
            for name in self._overrides:
                checks.choice(
                    f"setting for evosax:{self._variant}",
                    name,
                    (f.name for f in dataclasses.fields(defaults)),
                )
            self._params = defaults.replace(**self._overrides)
            self._key = jax.random.key(setup.derived_seed())
            if not self._keeps_population:
                self._state = self._algorithm.init(self._next_key(), jax.numpy.zeros(dimension), self._params)
            elif self._first is None:
                self._first = np.asarray(
                    first_population(key_from_seed(setup.seed), setup.space, self.population)
                )

    def _next_key(self) -> jax.Array:
        self._key, key = jax.random.split(self._key)
        return key

    def adopt(self, y: np.ndarray, costs: np.ndarray) -> bool:
        if self._keeps_population:
            with jax.enable_x64(self._x64):
                self._state = self._algorithm.init(self._next_key(), y, costs, self._params)
        return self._keeps_population

    def sample(self) -> np.ndarray:
        with jax.enable_x64(self._x64):
            points, self._state = self._algorithm.ask(self._next_key(), self._state, self._params)
        return np.asarray(points)

    def update(self, y: np.ndarray, costs: np.ndarray) -> None:
        with jax.enable_x64(self._x64):
            self._state, _ = self._algorithm.tell(self._next_key(), y, costs, self._state, self._params)

    @property
    def mean(self) -> np.ndarray | None:
        if self._keeps_population:
            return None
        mean = self.from_library(self._state.mean)
        return mean if np.isfinite(mean).all() else None
