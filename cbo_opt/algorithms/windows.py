"""Local noise for plans: each particle changes one window of time, and the consensus is formed window by window.

A plan that grazes several obstacles is broken by almost any change to all of it. A change to one window, with
a sum of zero, leaves the rest of the path in place wherever the system integrates its controls.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

AMPLITUDE_RANGE = 100.0  # the largest push over the smallest
SMOOTHED_SHARE = 0.8  # of the particles


class Windows(NamedTuple):
    """Particle `i` differs from particle 0, the consensus, in the knots from `first[i]` to before `end[i]`."""

    first: jax.Array
    end: jax.Array


def perturb(key: jax.Array, plan: jax.Array, spread: jax.Array, count: int) -> tuple[jax.Array, Windows]:
    """`count` variants of `plan` `(knots, nu)`. The first is the plan itself.

    In its window, a variant is pushed one way and then back, and may be blended with its mean there. Widths,
    pushes and blends are log-uniform, so all scales are tried at once. A window may run past the plan's end,
    which cuts off the way back.
    """
    knots, nu = plan.shape
    uniform_key, normal_key = jax.random.split(key)
    u_width, u_first, u_turn, u_push, u_smooth, u_blend = jax.random.uniform(
        uniform_key, (6, count, 1), jnp.float32
    ).astype(plan.dtype)
    narrowest, widest = max(2, knots / 25), max(2, knots / 2) + 1
    width = jnp.floor(narrowest * (widest / narrowest) ** u_width)
    first = jnp.maximum(jnp.floor(u_first * (knots + width / 2) - width / 2), 0)
    out = jnp.clip(jnp.round(width * (0.1 + 0.8 * u_turn)), 1, width - 1)  # knots before the turn

    age = jnp.arange(knots, dtype=plan.dtype) - first
    inside = ((age >= 0) & (age < width) & (jnp.arange(count) > 0)[:, None]).astype(plan.dtype)
    push = inside * jnp.where(age < out, 1 / out, -1 / (width - out)) * width / 2 * AMPLITUDE_RANGE**-u_push
    direction = jax.random.normal(normal_key, (count, 1, nu), jnp.float32).astype(plan.dtype)
    blend = inside * (u_smooth < SMOOTHED_SHARE) * jnp.minimum(2 * 20**-u_blend, 1)
    mean = inside @ plan / jnp.maximum(inside.sum(axis=1, keepdims=True), 1)
    variants = plan + push[..., None] * direction * spread + blend[..., None] * (mean[:, None] - plan)
    return variants, Windows(first[:, 0], (first + width)[:, 0])


def local_weights(weights: jax.Array, windows: Windows) -> jax.Array:
    """Each weight over the sum of those whose windows overlap its own. A lone window is taken in full."""
    overlap = (windows.first[:, None] < windows.end) & (windows.end[:, None] > windows.first)
    return weights / jnp.maximum(overlap.astype(weights.dtype) @ weights, jnp.finfo(weights.dtype).tiny)
