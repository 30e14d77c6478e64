"""What the wrapped libraries share."""

import abc
import contextlib

import numpy as np

from cbo_opt import Engine, Setup

from .isolation import PrivateGenerators, quiet

EXTRA = "cbo-robotics[baselines]"

# nevergrad clips costs at 5e20. So costs above LARGE are compressed to below 1e19, and failures rank after them.
LARGE = 1e15
FAILED = 1e20
SMALL = (
    1e-3  # costs that start below this would meet the libraries' absolute tolerances, near 1e-11, too soon
)


class LibraryEngine(Engine):
    """Shows a library the coordinates that can move, as `(x − x0) / sigma0`, and costs that it can take.

    A library that cannot start from a given population has it scored first, and starts from its best point.
    """

    _first: np.ndarray | None  # a population that is still to be scored
    uses_global_generators = False
    shrinks_costs = False  # whether costs that start above LARGE are scaled down

    def __init__(self, setup: Setup) -> None:
        self.setup, space = setup, setup.space
        self._free = space.low < space.high
        if not self._free.any():  # no library takes an empty problem; the optimizer clips this one
            self._free[:] = True
        self._first, self._cost_unit = setup.initial_population, 0.0
        self._generators = PrivateGenerators(setup.derived_seed())
        self.center_on(space.x0)

    def isolated(self) -> contextlib.AbstractContextManager[None]:
        """The context for every call into the library."""
        return quiet(self._generators if self.uses_global_generators else None)

    def center_on(self, origin: np.ndarray) -> None:
        self._origin = origin.astype(float)
        self.allow_for_spread(1.0)
        with self.isolated():
            self.start()

    def allow_for_spread(self, own_spread: float) -> None:
        """Scale the coordinates so that a method which starts with this spread in them starts with sigma0 in x."""
        self.own_spread, self.unit = (
            own_spread,
            self.setup.space.sigma0[self._free].astype(float) / own_spread,
        )
        self.low, self.high = self.to_library(self.setup.space.low), self.to_library(self.setup.space.high)
        fixed = self.low == self.high
        self.low[fixed], self.high[fixed] = -np.inf, np.inf
        self.is_bounded = bool(np.isfinite([self.low, self.high]).any())

    def to_library(self, x: np.ndarray) -> np.ndarray:
        return (x - self._origin)[..., self._free] / self.unit

    def from_library(self, y: np.ndarray) -> np.ndarray:
        steps = self.unit * np.asarray(y)
        if self._free.all():
            return self._origin + steps
        x = np.tile(self._origin, (*steps.shape[:-1], 1))
        x[..., self._free] += steps
        return x

    @abc.abstractmethod
    def start(self) -> None:
        """Create the library's optimizer at 0, and set `population`. Allow for any spread but 1."""

    @abc.abstractmethod
    def sample(self) -> np.ndarray:
        """The library's ask."""

    @abc.abstractmethod
    def update(self, y: np.ndarray, costs: np.ndarray) -> None:
        """The library's tell, for its own points as it made them: before any clipping or rounding."""

    def adopt(self, y: np.ndarray, costs: np.ndarray) -> bool:
        """Take a scored first population, if the library can."""
        return False

    def ask(self) -> np.ndarray:
        if self._first is not None:
            return self._first
        with self.isolated():
            self._sampled = self.sample()
            return self.from_library(self._sampled)

    def tell(self, x: np.ndarray, costs: np.ndarray) -> None:
        with self.isolated():
            told = self._library_costs(costs)
            if self._first is None:
                moved = (x.astype(self.setup.space.x0.dtype) != self._as_evaluated()).any(
                    axis=1
                )  # by the caller
                self.update(np.where(moved[:, None], self.to_library(x), self._sampled), told)
            elif not self.adopt(self.to_library(x), told):
                self.center_on(x[costs.argmin()])
        self._first = None

    def _as_evaluated(self) -> np.ndarray:
        return self.setup.space.confine(self.from_library(self._sampled))

    def _library_costs(self, costs: np.ndarray) -> np.ndarray:
        """Costs in the same order. Ordinary ones pass unchanged."""
        failed = np.isinf(costs)
        sizes = np.abs(costs[~failed & (costs != 0)])
        if not self._cost_unit and sizes.size:
            typical = float(np.sort(sizes)[len(sizes) // 2])
            is_extreme = typical < SMALL or (self.shrinks_costs and sizes.min() > LARGE)
            self._cost_unit = 2.0 ** np.floor(np.log2(min(typical, sizes.min() * 1e3))) if is_extreme else 1.0
        unit = self._cost_unit or 1.0
        excess = np.log(np.abs(costs)) - np.log(unit) - np.log(LARGE)
        return np.where(
            failed, FAILED, np.where(excess > 0, np.sign(costs) * LARGE * (1 + excess), costs / unit)
        )
