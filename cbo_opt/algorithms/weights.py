"""From costs to the weights of a consensus."""

from typing import Any

import jax
import jax.numpy as jnp

LARGEST_SORTED = 64  # up to this population, sorting is as quick as selecting


def _gaps(costs: jax.Array) -> jax.Array:
    """Each cost above the lowest; inf for a failed evaluation. If all failed, all are equal."""
    finite = jnp.isfinite(costs)
    lowest = jnp.min(jnp.where(finite, costs, jnp.inf))
    return jnp.where(finite.any(), jnp.where(finite, costs - lowest, jnp.inf), 0)


def logits(costs: jax.Array, rho: Any) -> jax.Array:
    """`−ρ (J − min J)`. Subtracting first keeps a huge ρ or huge costs from overflowing."""
    gaps = _gaps(costs)
    return jnp.where(gaps == 0, 0, jnp.where(jnp.isinf(gaps), -jnp.inf, -rho * gaps))


def softmax_weights(costs: jax.Array, rho: Any) -> jax.Array:
    """`softmax(−ρ J)`, with weight 0 for NaN and infinite costs."""
    weights = jnp.exp(logits(costs, rho))
    return weights / weights.sum()


def rho_for_sample_size(costs: jax.Array, target: Any) -> jax.Array:
    """The ρ at which the effective sample size `1 / Σ w²` is `target`, by bisection on log ρ.

    The bracket comes from the costs, so the weights do not depend on their scale.
    """
    gaps = _gaps(costs)
    usable = (gaps > 0) & jnp.isfinite(gaps)
    smallest = jnp.where(usable.any(), jnp.min(jnp.where(usable, gaps, jnp.inf)), 1)
    largest = jnp.maximum(jnp.max(jnp.where(usable, gaps, 0)), smallest)
    limit = jnp.log(jnp.finfo(costs.dtype).max) - 2

    def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (bracket[0] + bracket[1]) / 2
        weights = jnp.exp(-jnp.exp(middle) * gaps)
        too_flat = weights.sum() ** 2 > target * (weights**2).sum()
        return jnp.where(too_flat, middle, bracket[0]), jnp.where(too_flat, bracket[1], middle)

    bracket = jnp.clip(jnp.stack([-jnp.log(largest) - 7, -jnp.log(smallest) + 4]), -limit, limit)
    low, high = jax.lax.fori_loop(0, 16, halve, (bracket[0], bracket[1]))
    return jnp.exp((low + high) / 2)


def elite_indices(costs: jax.Array, count: int) -> jax.Array:
    """The `count` lowest costs, best first."""

    def by_sorting() -> jax.Array:
        return jnp.argsort(costs)[:count].astype(jnp.int32)

    if len(costs) <= LARGEST_SORTED:
        return by_sorting()
    # XLA's quick selection takes only float32. Rounding keeps the order, unless it makes ties.
    rounded, indices = jax.lax.top_k(-_gaps(costs).astype(jnp.float32), min(count + 1, len(costs)))
    return jax.lax.cond((rounded[1:] == rounded[:-1]).any(), by_sorting, lambda: indices[:count])
