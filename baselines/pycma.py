"""CMA-ES from Hansen's pycma."""

from typing import Any

import numpy as np

from cbo_common import checks
from cbo_opt import Setup

from .library import LibraryEngine

# Past these, pycma's updates break down numerically. Its other stopping rules are only advice.
_EXHAUSTED = {"tolx", "noeffectaxis", "noeffectcoord", "tolconditioncov"}


class PyCMA(LibraryEngine):
    """`pycma`, with the library's own handling of bounds, stop rules and growth of the population.

    Args:
        diagonal: adapt only a diagonal covariance, in time linear in the dimension.
        options: further `cma.CMAOptions`.
    """

    has_stop_rules = True

    def __init__(self, setup: Setup, diagonal: bool = False, options: dict[str, Any] | None = None) -> None:
        if not isinstance(options, dict | None):
            raise ValueError(f"options must be a dict of pycma's CMAOptions, got {options!r:.80}.")
        self.uses_global_generators = bool(options)  # "seed" and "integer_variables" do, for example
        self._options = {"CMA_diagonal": checks.flag("diagonal", diagonal)} | (options or {})
        super().__init__(setup)

    @classmethod
    def short_run_settings(cls, population: int, dimension: int, given: dict[str, Any]) -> dict[str, Any]:
        return {"diagonal": True}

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
        }
        # pycma measures these in its own coordinates. A wide sigma0 must not make them coarser in x.
        finer = min(1.0, 1 / self.unit.max())
        options |= {"tolx": 1e-11 * finer, "tolxstagnation": [1e-9 * finer, 20, 0.1]}
        if self.is_bounded:
            options["bounds"] = [self.low.tolist(), self.high.tolist()]
            if len(self.low) == 1:  # pycma cannot cap a single coordinate's spread
                options["maxstd"] = np.inf
        population = self._population(cma)
        options |= self._options | {"popsize": population, "popsize_factor": 1}
        is_diagonal = options["CMA_diagonal"] is True
        self.setup.check_size(population, 0 if is_diagonal else len(self.low))
        self._strategy = cma.CMAEvolutionStrategy(np.zeros(len(self.low)), 1.0, options)
        # From 300 dimensions on, this self-test draws from NumPy's global generator. It can only warn.
        self._strategy.adapt_sigma.check_consistency = lambda strategy: None
        self.population = self._strategy.popsize
        self._stop: set[str] = set()

    def _population(self, cma: Any) -> int:
        if self.setup.initial_population is not None:
            return checks.whole("population for pycma", len(self.setup.initial_population), minimum=3)
        size = self._options.get("popsize", self.setup.population)
        if size is None or isinstance(size, str):
            formula = cma.CMAOptions({} if size is None else {"popsize": size})
            formula.complement()
            size = formula.eval("popsize", loc={"N": len(self.low)})
        factor = self._options.get("popsize_factor", 1)
        checks.number("pycma's popsize", size)
        checks.number("pycma's popsize_factor", factor, above=True)
        return self.setup.grown(checks.whole("population for pycma", int(size * factor), minimum=3))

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
        with self.isolated():
            return self.from_library(self._strategy.to_phenotype(self._strategy.mean))

    @property
    def converged(self) -> bool:
        return bool(self._stop)
