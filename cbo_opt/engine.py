"""What an optimizer must provide to join the registry."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from cbo_opt.space import Space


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
    """

    space: Space
    shape: tuple[int, ...]
    population: int | None
    seed: int
    max_evals: int | None = None
    initial_population: np.ndarray | None = None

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
