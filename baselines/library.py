"""What the wrapped libraries share."""

import abc
import contextlib
import warnings
from collections.abc import Iterator

import numpy as np

from cbo_opt import Engine, Setup

EXTRA = "cbo-robotics[baselines]"


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Libraries warn about their own internals, which a caller can do nothing about."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


class LibraryEngine(Engine):
    """Shows a library the points `(x − x0) / sigma0` and finite costs, which all of them can take.

    A library that cannot start from a given population has it scored first, and starts from its best point.
    """

    _first: np.ndarray | None  # a population that is still to be scored

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._unit = setup.space.sigma0.astype(float)
        self._first = setup.initial_population
        self._worst = -np.inf
        self.center_on(setup.space.x0)

    def center_on(self, origin: np.ndarray) -> None:
        space, self._origin = self.setup.space, origin.astype(float)
        fixed = space.low == space.high  # no library takes an empty range; the optimizer clips these
        self.low = np.where(fixed, -np.inf, self.to_library(space.low))
        self.high = np.where(fixed, np.inf, self.to_library(space.high))
        self.is_bounded = bool(np.isfinite([self.low, self.high]).any())
        with quiet():
            self.start()

    def to_library(self, x: np.ndarray) -> np.ndarray:
        return (x - self._origin) / self._unit

    def from_library(self, y: np.ndarray) -> np.ndarray:
        return self._origin + self._unit * np.asarray(y)

    @abc.abstractmethod
    def start(self) -> None:
        """Create the library's optimizer at 0 with spread 1, and set `population`."""

    @abc.abstractmethod
    def sample(self) -> np.ndarray:
        """The library's ask."""

    @abc.abstractmethod
    def update(self, y: np.ndarray, costs: np.ndarray) -> None:
        """The library's tell."""

    def adopt(self, y: np.ndarray, costs: np.ndarray) -> bool:
        """Take a scored first population, if the library can."""
        return False

    def ask(self) -> np.ndarray:
        with quiet():
            return self.from_library(self.sample()) if self._first is None else self._first

    def tell(self, x: np.ndarray, costs: np.ndarray) -> None:
        failed = np.isinf(costs)
        self._worst = costs[~failed].max(initial=self._worst)
        costs = np.where(failed, self._worst + abs(self._worst) + 1 if self._worst > -np.inf else 1e20, costs)
        with quiet():
            if self._first is None:
                self.update(self.to_library(x), costs)
            elif not self.adopt(self.to_library(x), costs):
                self.center_on(x[costs.argmin()])
        self._first = None
