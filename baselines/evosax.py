"""Evolution strategies from evosax."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from cbo_common import checks
from cbo_opt import Setup
from cbo_opt.checkpoints import leaves
from cbo_opt.support.settings import check_name

from .library import EXTRA, FAILED, LibraryEngine

# The strategies that hold or form a matrix of dimension × dimension.
_FULL_MATRIX = {"CMA_ES", "xNES", "MA_ES", "iAMaLGaM_Full", "ASEBO", "CMAAnchoredLES", "SV_CMA_ES"}


@functools.lru_cache(maxsize=16)
def _strategy(variant: str, population: int, dimension: int) -> Any:
    """One object for each size, because evosax compiles for each object."""
    from evosax.algorithms import algorithms

    try:
        return algorithms[variant](population_size=population, solution=jax.numpy.zeros(dimension))
    except TypeError as error:
        raise ValueError(
            f"evosax:{variant} needs arguments that this wrapper cannot give: {error}"
        ) from error
    except (AssertionError, ValueError) as error:
        raise ValueError(f"evosax:{variant} cannot run with a population of {population}: {error}") from error


@functools.lru_cache(maxsize=16)
def _defaults(algorithm: Any) -> Any:
    return algorithm.default_params


def _own_spread(variant: str, defaults: Any, population: int, dimension: int) -> float:
    """The root mean square of a first sample's coordinates. Most strategies have 1."""
    if variant in ("ASEBO", "GuidedES"):  # their steps have a length of 1
        return dimension**-0.5
    if variant == "GradientlessDescent":  # each point has a radius of its own
        shares = 2.0 ** (-np.arange(population) / defaults.radius_decay)
        radii = defaults.radius_min + shares * (defaults.radius_max - defaults.radius_min)
        return float(np.sqrt(np.mean(radii**2)))
    # iAMaLGaM adds a spread of 1 to its covariance, or to the root of that.
    return {"iAMaLGaM_Full": 2**0.5, "iAMaLGaM_Univariate": 2.0}.get(
        variant, getattr(defaults, "std_init", 1.0)
    )


@functools.cache
def _stop_rule(variant: str) -> Any:
    """evosax's rule for its IPOP restarts: flat costs, and for CMA-ES the conditions of that method."""
    from evosax.core import restart

    rules = [restart.spread_cond, restart.cma_cond] if variant == "CMA_ES" else [restart.spread_cond]
    return jax.jit(restart.RestartController(rules, restart.IPOPRestartParams()).should_restart)


class Evosax(LibraryEngine):
    """`evosax:NAME`. Settings are the fields of that algorithm's `Params`.

    evosax knows no bounds. It is told its own points, with the costs of the clipped ones. It computes in float64.
    """

    variants = ("CMA_ES", "Sep_CMA_ES", "SNES", "DifferentialEvolution")
    requires = ("evosax", EXTRA)
    shrinks_costs = True

    def __init__(self, setup: Setup, variant: str, **params: Any) -> None:
        self._variant, self._overrides = variant, params
        self._last_told: tuple[np.ndarray, np.ndarray] | None = None
        self._worst = -np.inf
        self._before_ask: tuple[jax.Array, Any] | None = None  # the key and state, until the batch is told
        super().__init__(setup)

    def start(self) -> None:
        from evosax.algorithms import algorithms, population_based_algorithms

        self._variant = checks.any_case("evosax algorithm", self._variant, algorithms)
        setup, dimension = self.setup, len(self.low)
        self._keeps_population = self._variant in population_based_algorithms
        self.has_stop_rules = not self._keeps_population  # evosax restarts only distributions
        if self._keeps_population:
            setup.check_size(setup.population or 1, matrix_rows=setup.population or 0)
            self._first = setup.first_points()
            self.population = len(self._first)
        else:
            # The customary size for CMA-ES, made even for the strategies that sample in mirrored pairs.
            self.population = setup.population or 2 * (2 + int(1.5 * np.log(dimension) + 0.5))
            if "weights" not in self._overrides:  # which fit one size only
                self.population = setup.grown(self.population)
            setup.check_size(self.population, matrix_rows=dimension if self._variant in _FULL_MATRIX else 0)
        with jax.enable_x64(True):
            self._algorithm = _strategy(self._variant, self.population, dimension)
            defaults = _defaults(self._algorithm)
            for name, value in self._overrides.items():
                check_name(f"evosax:{self._variant}", name, (f.name for f in dataclasses.fields(defaults)))
                if isinstance(value, str | dict | None) and isinstance(
                    getattr(defaults, name), float | jax.Array
                ):
                    raise ValueError(f"{name} must be a number, got {value!r:.80}.")
            self._params = defaults.replace(**self._overrides)
            if not self._overrides.keys() & {"std_init", "radius_max"}:  # which are in units of sigma0
                self.allow_for_spread(float(_own_spread(self._variant, defaults, self.population, dimension)))
            self._key = jax.random.key(setup.derived_seed())
            if not self._keeps_population:
                self._state = self._algorithm.init(self._next_key(), np.zeros(dimension), self._params)

    def _next_key(self) -> jax.Array:
        self._key, key = jax.random.split(self._key)
        return key

    def adopt(self, y: np.ndarray, costs: np.ndarray) -> bool:
        if self._keeps_population:
            with jax.enable_x64(True):
                self._state = self._algorithm.init(self._next_key(), y, costs, self._params)
        return self._keeps_population

    def sample(self) -> np.ndarray:
        self._before_ask = self._key, self._state
        with jax.enable_x64(True):
            points, self._state = self._algorithm.ask(self._next_key(), self._state, self._params)
        return np.asarray(points)

    def update(self, y: np.ndarray, costs: np.ndarray) -> None:
        self._before_ask = None
        if not self._keeps_population:  # some average the costs, and a huge one would drown the rest
            self._worst = costs[costs < FAILED].max(initial=self._worst)
            if self._worst > -np.inf:
                costs = np.minimum(costs, self._worst + abs(self._worst) + 1)
            self._last_told = y, costs
        with jax.enable_x64(True):
            self._state, _ = self._algorithm.tell(self._next_key(), y, costs, self._state, self._params)

    @property
    def converged(self) -> bool:
        if self._last_told is None:
            return False
        with self.isolated(), jax.enable_x64(True):
            return bool(_stop_rule(self._variant)(*self._last_told, self._state, self._params, None))

    @property
    def mean(self) -> np.ndarray | None:
        if self._keeps_population:
            return None
        mean = self.from_library(self._state.mean)
        return mean if np.isfinite(mean).all() else None

    def get_state(self) -> dict[str, Any]:
        """A batch that was asked for and not told is left out. The next `ask` makes it again."""
        if self._first is not None:
            return {}  # nothing has happened that the setup does not give
        key, state = self._before_ask or (self._key, self._state)
        return {
            "origin": self._origin,
            "own_spread": self.own_spread,
            "cost_unit": self._cost_unit,
            "worst": self._worst,
            "library": leaves.named((jax.random.key_data(key), state)),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if not state and self._first is not None:
            return
        self.center_on(np.reshape(state["origin"], self._origin.shape))
        self.allow_for_spread(float(state.get("own_spread", 1.0)))  # older checkpoints have none
        self._first, self._cost_unit, self._worst = None, float(state["cost_unit"]), float(state["worst"])
        with self.isolated():  # a method that keeps a population has no state to fill until it adopts one
            self.adopt(np.zeros((self.population, len(self.low))), np.zeros(self.population))
        blank = jax.random.key_data(self._key), self._state
        key, self._state = leaves.restored(blank, state["library"], changes_precision=True)
        self._key = jax.random.wrap_key_data(key)
