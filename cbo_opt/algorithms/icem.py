"""iCEM (Pinneri et al.): the cross-entropy method with coloured noise and elites that are kept."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbo_common import checks
from cbo_opt.algorithms.base import Move, State, Update
from cbo_opt.algorithms.elites import CEM
from cbo_opt.algorithms.noise import as_key, standard_normal
from cbo_opt.algorithms.weights import elite_indices
from cbo_opt.support.settings import Scheduled, static


class Kept(NamedTuple):
    variance: jax.Array
    x: jax.Array
    costs: jax.Array


def colored_noise(key: jax.Array, shape: tuple[int, int, int], beta: Any, dtype: Any) -> jax.Array:
    """Unit-variance noise `(population, knots, nu)` whose power along the knots falls as `1 / f^β`."""
    knots = shape[1]
    gain = np.maximum(np.abs(np.fft.fftfreq(knots)), 1 / knots).astype(dtype) ** (-beta / 2)
    gain = gain[: knots // 2 + 1] / jnp.sqrt(jnp.mean(gain**2))
    spectrum = jnp.fft.rfft(standard_normal(key, shape, dtype), axis=1)
    return jnp.fft.irfft(spectrum * gain[:, None], knots, axis=1).astype(dtype)


class ICEM(CEM):
    """Diagonal CEM whose noise is correlated along the plan's first axis.

    As in the authors' code, the deviation is the elites' own, with momentum `1 − learning_rate`. Unlike it,
    the population keeps its size, the first one is white noise, and every generation scores the mean.

    Attributes:
        beta: the noise's colour: 0 is white, 2 is red. By default 2 for plans, and 0 for plain vectors,
            which have no time axis.
        keep: the share of the elites that compete again in the next generation, at no new cost.
    """

    learning_rate: Scheduled = 0.9
    recenter: bool = static(default=True)
    beta: float | None = None
    keep: float = static(default=0.3)

    def _check(self) -> None:
        super()._check()
        checks.number("keep", self.keep, high=1)
        checks.choice("covariance for icem", self.covariance, ("diagonal",))
        if self.beta is not None:
            checks.number("beta", self.beta)

    def _start(self, state: State) -> Kept:
        count = round(self.keep * self._elite_count(len(state.candidates)))
        return Kept(
            super()._start(state), state.candidates[:count], jnp.full(count, jnp.inf, state.best_cost.dtype)
        )

    def _blend(self, old: jax.Array, new: jax.Array, rate: jax.Array) -> jax.Array:
        """Momentum acts on the deviation, not on the variance."""
        return ((1 - rate) * jnp.sqrt(old) + rate * jnp.sqrt(new)) ** 2

    def _noise(self, state: State) -> jax.Array:
        """Flat coloured noise, with none for the first candidate."""
        shape, count = state.best_x.shape, len(state.candidates)
        knots = (*shape, 1)[0]
        beta = 2.0 * (len(shape) > 1) if self.beta is None else self.beta
        xi = colored_noise(state.key, (count, knots, len(state.mean) // knots), beta, state.mean.dtype)
        return xi.reshape(count, -1).at[0].set(0)

    def _update(self, state: State, x: jax.Array, costs: jax.Array) -> Update:
        kept = state.inner
        pool, pool_costs = jnp.concatenate([x, kept.x]), jnp.concatenate([costs, kept.costs])
        elites = elite_indices(pool_costs, self._elite_count(len(x)))
        mean, variance = self._fit(state, kept.variance, pool[elites], pool_costs[elites])
        best = elites[: len(kept.costs)]
        candidates = mean + jnp.sqrt(variance) * self._noise(state)
        return Update(candidates, mean, Kept(variance, pool[best], pool_costs[best]))

    def _shift(self, state: State, move: Move, floor: jax.Array, noise: jax.Array) -> Update:
        """Reset the deviation, and score the kept elites again. The best of them is already candidate 0."""
        kept, deviation = state.inner, jnp.maximum(state.space.sigma0, floor)
        elites = move(kept.x) if len(kept.x) else kept.x
        candidates = state.mean + deviation * self._noise(state._replace(key=as_key(state.key)))
        rows = jnp.isfinite(kept.costs)[:, None]
        candidates = candidates.at[: len(elites)].set(jnp.where(rows, elites, candidates[: len(elites)]))
        return Update(candidates, state.mean, Kept(deviation**2, elites, jnp.full_like(kept.costs, jnp.inf)))
