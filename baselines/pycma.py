"""CMA-ES from Hansen's pycma."""

from typing import Any

import numpy as np

from cbo_opt import Setup, checks

from .library import LibraryEngine, quiet

# Past these, pycma's updates break down numerically. Its other stopping rules are only advice.
_EXHAUSTED = {"tolx", "noeffectaxis", "noeffectcoord", "tolconditioncov"}


class PyCMA(LibraryEngine):
    """`pycma`, with the library's own handling of bounds.

    Args:
        diagonal: adapt only a diagonal covariance, in time linear in the dimension.
        options: further `cma.CMAOptions`.
    """

    def __init__(self, setup: Setup, diagonal: bool = False, options: dict[str, Any] | None = None) -> None:
        if not isinstance(diagonal, bool):
            raise ValueError(f"diagonal must be true or false, got {diagonal!r}.")
        self._options = {"CMA_diagonal": diagonal} | (options or {})
        super().__init__(setup)

    def start(self) -> None:
        import cma

        for name in self._options:
            checks.choice("pycma option", name, cma.CMAOptions.defaults())
        options = {
            # pycma's own seeding reads 0 as the clock and reseeds NumPy's global generator.
            "seed": np.nan,
            "randn": np.random.RandomState(self.setup.derived_seed()).randn,
            "verbose": -9,
            "verb_log": 0,
            "verb_disp": 0,
            "signals_filename": "",
            "maxiter": np.inf,
        }
        if self.setup.population is not None:
            options["popsize"] = checks.whole("population for pycma", self.setup.population, minimum=3)
        if self.is_bounded:
            options["bounds"] = [self.low.tolist(), self.high.tolist()]
            if len(self.low) == 1:  # pycma cannot cap a single coordinate's spread
                options["maxstd"] = np.inf
        self._strategy = cma.CMAEvolutionStrategy(np.zeros(len(self.low)), 1.0, options | self._options)
        self.population = self._strategy.popsize
        self._stop: set[str] = set()

    def sample(self) -> np.ndarray:
        self._asked = self._strategy.ask()
        return np.array(self._asked)

    def update(self, y: np.ndarray, costs: np.ndarray) -> None:
        if not self._stop & _EXHAUSTED:
            # pycma finds a point's preimage under its bound transformation by the point's exact value.
            self._strategy.tell(self._asked, costs.tolist())
            self._stop = set(self._strategy.stop())

    @property
    def mean(self) -> np.ndarray:
        with quiet():
            return self.from_library(self._strategy.to_phenotype(self._strategy.mean))

    @property
    def converged(self) -> bool:
        return bool(self._stop)
