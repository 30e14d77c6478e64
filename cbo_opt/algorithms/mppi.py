"""Path-integral updates: MPPI, its annealed form, and predictive sampling."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from cbo_common import checks
from cbo_opt.algorithms.base import HURRIED, Algorithm, Move, SoftmaxAlgorithm, State, Update, hurried_share
from cbo_opt.algorithms.noise import standard_normal
from cbo_opt.support.settings import Schedule, Scheduled, check_range


class MPPI(SoftmaxAlgorithm):
    """`m ← (1 − α) m + α Σ w x`, then sample `N(m, Σ)` with a Σ that does not adapt.

    Attributes:
        learning_rate: α.
        sigma: the noise, in units of `sigma0`.
        horizon_decay: the noise on the plan's first knot, relative to that on its last, with a geometric
            ramp between. Below 1, this is the schedule along the horizon of DIAL-MPC.
    """

    learning_rate: Scheduled = 1.0
    sigma: Scheduled = 1.0
    horizon_decay: float = 1.0

    def _check(self) -> None:
        super()._check()
        check_range("learning_rate", self.learning_rate, high=1, above=True)
        check_range("sigma", self.sigma)
        checks.number("horizon_decay", self.horizon_decay, above=True)

    @classmethod
    def short_run_settings(cls, population: int, dimension: int, given: dict[str, Any]) -> dict[str, Any]:
        return HURRIED | ({} if "rho" in given else {"ess": hurried_share(dimension)})

    def _deviation(self, state: State) -> jax.Array:
        knots = (*state.best_x.shape, 1)[0]
        ramp = self.horizon_decay ** jnp.linspace(1, 0, knots, dtype=state.mean.dtype)
        return self._now(self.sigma, state) * state.space.sigma0 * jnp.repeat(ramp, len(state.mean) // knots)

    def _update(self, state: State, x: jax.Array, costs: jax.Array) -> Update:
        rate = self._now(self.learning_rate, state) * jnp.isfinite(costs).any()
        mean = state.mean + rate * (self._weights(state, costs) @ x - state.mean)
        deviation = self._deviation(state._replace(iteration=state.iteration + 1))
        return Update(mean + deviation * standard_normal(state.key, x.shape, x.dtype), mean)

    def _shift(self, state: State, move: Move, floor: jax.Array, noise: jax.Array) -> Update:
        return Update(state.mean + jnp.maximum(self._deviation(state), floor) * noise, state.mean)


class AnnealedMPPI(MPPI):
    """MPPI whose noise falls exponentially over the run."""

    sigma: Scheduled = dataclasses.field(default_factory=lambda: Schedule(1.0, 0.003))

    @classmethod
    def short_run_settings(cls, population: int, dimension: int, given: dict[str, Any]) -> dict[str, Any]:
        return super().short_run_settings(population, dimension, given) | {"sigma": 1.0}


class PredictiveSampling(Algorithm):
    """Sample around the best point so far (Howell et al., MuJoCo MPC).

    Attributes:
        sigma: the noise, in units of `sigma0`.
    """

    sigma: Scheduled = 1.0

    def _check(self) -> None:
        check_range("sigma", self.sigma)

    def _update(self, state: State, x: jax.Array, costs: jax.Array) -> Update:
        """The batch's winner is the next nominal plan. That is scored anew each time, so luck does not last."""
        mean = jnp.where(jnp.isfinite(costs).any(), x[jnp.argmin(costs)], state.mean)
        deviation = self._now(self.sigma, state._replace(iteration=state.iteration + 1)) * state.space.sigma0
        candidates = mean + deviation * standard_normal(state.key, x.shape, x.dtype).at[0].set(0)
        # The first population lacks the nominal plan, which then competes in the second.
        was_scored = (x[0] == state.space.clip(state.mean)).all() | (state.iteration > 0)
        return Update(candidates.at[-1].set(jnp.where(was_scored, candidates[-1], state.mean)), mean)

    def _shift(self, state: State, move: Move, floor: jax.Array, noise: jax.Array) -> Update:
        deviation = jnp.maximum(self._now(self.sigma, state) * state.space.sigma0, floor)
        nominal = state.best_x.ravel()
        return Update(nominal + deviation * noise, nominal)
