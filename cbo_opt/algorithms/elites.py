"""A Gaussian fitted to the elites: the paper's simplified CMA, and the cross-entropy method."""

from typing import Any

import jax
import jax.numpy as jnp

from cbo_common import checks
from cbo_opt.algorithms.base import HURRIED, Algorithm, SoftmaxAlgorithm, State, Update, hurried_share
from cbo_opt.algorithms.noise import matrix_root, standard_normal
from cbo_opt.algorithms.weights import elite_indices
from cbo_opt.support.settings import Scheduled, check_range, static


class CEM(Algorithm):
    """Moving averages of the elites' mean and covariance, with equal weights `w`:

    `m ← (1 − α) m + α Σ w x` and `Σ ← (1 − α) Σ + α Σ w y yᵀ`, where `y = x − m`.

    Attributes:
        elites: how many of the best points count. By default a tenth of the population.
        learning_rate: α.
        covariance: "diagonal" or "full".
        noise_floor: the least deviation in any coordinate, in units of `sigma0`.
        recenter: measure `y` from the elites' own mean, as textbook CEM does. Otherwise it is measured from
            the mean that they were drawn around, as in the paper.
    """

    elites: int | None = static(default=None)
    learning_rate: Scheduled = 1.0
    covariance: str = static(default="diagonal")
    noise_floor: Scheduled = 1e-9
    recenter: bool = static(default=False)

    def _check(self) -> None:
        super()._check()
        if self.elites is not None:
            vars(self)["elites"] = checks.whole("elites", self.elites)
        checks.choice("covariance", self.covariance, ("diagonal", "full"))
        check_range("learning_rate", self.learning_rate, high=1, above=True)
        check_range("noise_floor", self.noise_floor)

    @classmethod
    def short_run_settings(cls, population: int, dimension: int, given: dict[str, Any]) -> dict[str, Any]:
        elites = max(2, round(hurried_share(dimension) * population))
        return HURRIED | {"recenter": True, "elites": elites, "noise_floor": 1.0}

    def _check_size(self, population: int, dimension: int) -> None:
        if self._elite_count(population) > population:
            raise ValueError(f"elites is {self.elites}, more than the population of {population}.")

    def _matrix_rows(self, population: int, dimension: int) -> int:
        return dimension if self.covariance == "full" else 0

    def _elite_count(self, population: int) -> int:
        return self.elites or max(2, population // 10)

    def _start(self, state: State) -> Any:
        variance = state.space.sigma0**2
        return variance if self.covariance == "diagonal" else jnp.diag(variance)

    def _elite_weights(self, state: State, costs: jax.Array) -> jax.Array:
        finite = jnp.isfinite(costs).astype(state.mean.dtype)
        return finite / jnp.maximum(finite.sum(), 1)

    def _blend(self, old: jax.Array, new: jax.Array, rate: jax.Array) -> jax.Array:
        """The moving average of the covariance."""
        return (1 - rate) * old + rate * new

    def _fit(
        self, state: State, previous: jax.Array, x: jax.Array, costs: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The new mean and covariance, from the elites `x`."""
        weights = self._elite_weights(state, costs)
        rate = self._now(self.learning_rate, state) * jnp.isfinite(costs).any()
        center = weights @ x
        # One elite has no spread of its own: the distribution drops to its floor around it.
        y = x - (center if self.recenter or len(x) == 1 else state.mean)
        spread = weights @ y**2 if self.covariance == "diagonal" else (weights * y.T) @ y
        covariance = self._blend(previous, spread, rate)
        floor = (self._now(self.noise_floor, state) * state.space.sigma0) ** 2
        if self.covariance == "diagonal":
            covariance = jnp.maximum(covariance, floor)
        else:
            covariance += jnp.diag(jnp.maximum(floor - jnp.diag(covariance), 0))
        return state.mean + rate * (center - state.mean), covariance

    def _update(self, state: State, x: jax.Array, costs: jax.Array) -> Update:
        elites = elite_indices(costs, self._elite_count(len(x)))
        mean, covariance = self._fit(state, state.inner, x[elites], costs[elites])
        xi = standard_normal(state.key, x.shape, x.dtype)
        if self.covariance == "diagonal":
            return Update(mean + jnp.sqrt(covariance) * xi, mean, covariance)
        # Take the root of the correlations, which is accurate however unlike the scales are.
        scale = jnp.sqrt(jnp.maximum(jnp.diag(covariance), jnp.finfo(x.dtype).tiny ** 0.5))
        return Update(
            mean + scale * (xi @ matrix_root(covariance / jnp.outer(scale, scale))), mean, covariance
        )


class CMA(CEM, SoftmaxAlgorithm):
    """The paper's form of CMA: CEM's update with a full covariance and softmax weights over the elites.

    It has no evolution paths and no step size, so it is not CMA-ES. That is `pycma` or `evosax:CMA_ES`.
    By default the elites are the better half.
    """

    learning_rate: Scheduled = 0.2
    covariance: str = static(default="full")

    @classmethod
    def short_run_settings(cls, population: int, dimension: int, given: dict[str, Any]) -> dict[str, Any]:
        return {}

    def _elite_count(self, population: int) -> int:
        return self.elites or max(2, population // 2)

    def _elite_weights(self, state: State, costs: jax.Array) -> jax.Array:
        return self._weights(state, costs)
