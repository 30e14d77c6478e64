"""iCEM (Pinneri et al.): the cross-entropy method with coloured noise and elites that are kept."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbo_opt import checks
from cbo_opt.algorithm import State, Update
from cbo_opt.algorithms.elites import CEM
from cbo_opt.noise import standard_normal
from cbo_opt.settings import Scheduled, static
from cbo_opt.weights import elite_indices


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

    The population keeps its size, where the original shrinks it, and every generation scores the mean.

    Attributes:
        beta: the noise's colour: 0 is white, 2 is red. By default 2 for plans, and 0 for plain vectors,
            which have no time axis.
        keep: the share of the elites that compete again in the next generation, at no new cost.
    """

    learning_rate: Scheduled = 0.9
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
            super()._start(state), state.candidates[:count], jnp.full(count, jnp.inf, state.mean.dtype)
        )

    def _update(self, state: State, x: jax.Array, costs: jax.Array) -> Update:
        kept, shape = state.inner, state.best_x.shape
        pool, pool_costs = jnp.concatenate([x, kept.x]), jnp.concatenate([costs, kept.costs])
        elites = elite_indices(pool_costs, self._elite_count(len(x)))
        mean, variance = self._fit(state, kept.variance, pool[elites], pool_costs[elites])

        knots = (*shape, 1)[0]
        beta = 2.0 * (len(shape) > 1) if self.beta is None else self.beta
        xi = colored_noise(state.key, (len(x), knots, x.shape[1] // knots), beta, x.dtype).reshape(x.shape)
        best = elites[: len(kept.costs)]
        return Update(
            mean + jnp.sqrt(variance) * xi.at[0].set(0), mean, Kept(variance, pool[best], pool_costs[best])
        )
