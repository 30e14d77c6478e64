"""Augmented Random Search (Mania, Guy and Recht, arXiv:1803.07055), in its version with top directions."""

import jax
import jax.numpy as jnp

from cbo_opt.algorithms.base import Algorithm, State, Update
from cbo_opt.algorithms.noise import standard_normal
from cbo_opt.support.settings import Scheduled, check_range


class ARS(Algorithm):
    """Tries `m ± ν δ` for some directions δ, and steps by `m ← m − α / (b s) Σ (J₊ − J₋) δ`.

    The sum is over the `b` directions with the lowest `min(J₊, J₋)`, and `s` is the deviation of their costs. The
    paper's scaling of observations belongs to a policy's problem, not to this.

    Attributes:
        step: α, in units of `sigma0`.
        noise: ν, in the same units.
        top: the share of the directions that count.
    """

    step: Scheduled = 0.4
    noise: Scheduled = 0.4
    top: Scheduled = 0.5

    def _check(self) -> None:
        check_range("step", self.step, above=True)
        check_range("noise", self.noise, above=True)
        check_range("top", self.top, high=1, above=True)

    def _update(self, state: State, x: jax.Array, costs: jax.Array) -> Update:
        half, noise, unit = len(x) // 2, self._now(self.noise, state), state.space.sigma0
        is_finite = jnp.isfinite(costs)
        worst = jnp.max(jnp.where(is_finite, costs, jnp.min(jnp.where(is_finite.any(), costs, 0))))
        costs = jnp.where(is_finite, costs, worst)
        costs = (costs - worst) / jnp.maximum(jnp.abs(costs - worst).max(), jnp.finfo(costs.dtype).tiny)
        pairs = jnp.stack([costs[:half], costs[-half:]])
        counts = jnp.argsort(jnp.argsort(pairs.min(axis=0))) < jnp.ceil(self._now(self.top, state) * half)
        # The first batch is not in mirrored pairs, but the difference of any two points is a direction too.
        directions = (x[:half] - x[-half:]) / (2 * noise)
        slopes = (pairs[0] - pairs[1]) * counts / jnp.maximum(jnp.std(pairs, where=counts[None]), 1e-12)
        mean = state.space.clip(
            state.mean - self._now(self.step, state) * (slopes @ directions) / counts.sum()
        )
        offsets = noise * unit * standard_normal(state.key, (half, len(mean)), x.dtype)
        middle = jnp.zeros((len(x) - 2 * half, len(mean)), x.dtype)
        return Update(mean + jnp.concatenate([offsets, middle, -offsets]), mean)
