"""What an optimizer must provide to join the registry."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from cbo_common.forks import refuse_in_fork
from cbo_opt.algorithms.base import default_population, first_population
from cbo_opt.algorithms.noise import key_from_seed
from cbo_opt.support import limits
from cbo_opt.support.space import Space

DEFAULT_MAX_EVALS = 100_000
MOST_DOUBLINGS = 9


@dataclasses.dataclass(frozen=True)
class Setup:
    """One run, already checked.

    Attributes:
        space: flat `x0`, `sigma0`, `low` and `high`, each `(d,)`.
        shape: the shape of a point before it was flattened.
        population: the batch size that the user asked for, or None for the engine's own default.
        seed: a whole number from 0 on.
        max_evals: the budget, if there is one.
        initial_population: points `(population, d)` to start from, if given.
        restart: how many runs came before this one, under `restarts`.
        runs: how many runs of a stage are in memory at once.
    """

    space: Space
    shape: tuple[int, ...]
    population: int | None
    seed: int
    max_evals: int | None = None
    initial_population: np.ndarray | None = None
    restart: int = 0
    runs: int = 1

    @property
    def budget(self) -> int:
        """`max_evals`, or what `run` spends without one."""
        return self.max_evals or DEFAULT_MAX_EVALS

    def check_size(self, population: int, matrix_rows: int = 0) -> None:
        """Refuse a batch, or a square matrix of `matrix_rows` rows, that is beyond the limits."""
        limits.check_search(population, len(self.space.x0), matrix_rows, self.runs)

    def grown(self, population: int) -> int:
        """`population` doubled for each restart, as in IPOP-CMA-ES, while the budget and the limits allow."""
        room = limits.MAX_NUMBERS // (self.runs * len(self.space.x0))
        for _ in range(min(self.restart, MOST_DOUBLINGS)):
            if 2 * population <= min(self.budget, limits.MAX_POPULATION, room):
                population *= 2
        return population

    def first_points(self) -> np.ndarray:
        """The points `(population, d)` that the native methods start from with this setup."""
        if self.initial_population is not None:
            return self.initial_population
        population = self.population or default_population(len(self.space.x0))
        self.check_size(population)
        refuse_in_fork("An optimizer")
        with jax.enable_x64(True):
            return np.asarray(first_population(key_from_seed(self.seed), self.space, population))

    def derived_seed(self, *path: int) -> int:
        """An independent 32-bit seed for a part of this run."""
        return int(np.random.SeedSequence(self.seed, spawn_key=path).generate_state(1)[0])


class Engine(abc.ABC):
    """A search method on flat NumPy points. Its constructor takes a `Setup`, then its own settings by name.

    `Optimizer` clips what it asks, checks what it is told, counts, and keeps the best. Calls alternate:
    `ask`, `tell`, `ask`, and so on.
    """

    # For a family such as "evosax:NAME": the names to list. The constructor then also takes `variant`.
    variants: ClassVar[tuple[str, ...]] = ()
    # A module that the engine needs, and the extra of its distribution that installs it.
    requires: ClassVar[tuple[str, str] | None] = None

    population: int
    # Whether `converged` is a complete rule. `restarts=True` then adds no rule for stalls to it.
    has_stop_rules: bool = False

    @classmethod
    def short_run_settings(cls, population: int, dimension: int, given: dict[str, Any]) -> dict[str, Any]:
        """Settings that suit a run of a few dozen iterations, and that go with those `given`."""
        return {}

    @abc.abstractmethod
    def ask(self) -> np.ndarray:
        """The next points, `(population, d)`."""

    @abc.abstractmethod
    def tell(self, x: np.ndarray, costs: np.ndarray) -> None:
        """The points as evaluated, and their costs. A failed evaluation is +inf, never NaN."""

    @property
    def mean(self) -> np.ndarray | None:
        """The centre of the search, if the method has one."""
        return None

    @property
    def converged(self) -> bool:
        """Whether the method sees no point in going on. Restarts act on it."""
        return False

    def optima(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Separate optima and their costs, from a method that keeps several."""
        return None

    def shift(self, matrix: np.ndarray, noise_floor: float) -> bool:
        """Move the search in time, or return False to be restarted from the moved population."""
        return False

    def get_state(self) -> dict[str, Any] | None:
        """Nested dicts and lists of arrays and plain values, or None if the engine cannot be saved."""
        return None

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` returned."""
        raise NotImplementedError


EngineFactory = Callable[[Setup], Engine]
