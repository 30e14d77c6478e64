"""Random draws."""

import functools
import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

# Shifts and multipliers of triple32, the integer hash that Chris Wellons's search found.
_ROUNDS = ((17, 0xED5AD4BB), (11, 0xAC4C1B51), (15, 0x31848BAB))


def as_key(words: jax.Array | np.ndarray) -> jax.Array:
    """A key from two 32-bit words. States hold the words, which are cheaper to pass through jit."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def key_from_seed(seed: int) -> jax.Array:
    """A key for any whole number from 0 on, however large."""
    return as_key(np.random.SeedSequence(seed).generate_state(2))


@functools.cache
def _quantiles() -> np.ndarray:
    quantile = statistics.NormalDist().inv_cdf
    return np.array([quantile((level + 0.5) / 2**16) for level in range(2**16)], np.float32)


def standard_normal(key: jax.Array, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """Normal draws on 65,536 equally likely levels, which reach ±4.3.

    On a CPU, `jax.random.normal` costs several times as much as all the rest of an update. This hashes each
    entry's index with words drawn from `key`, and looks the result up among the quantiles.
    """
    bits = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    for word, (shift, multiplier) in zip(jax.random.bits(key, (3,), jnp.uint32), _ROUNDS, strict=True):
        bits += word
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    levels = (bits >> 16).astype(jnp.int32)
    return jnp.asarray(_quantiles()).at[levels].get(mode="promise_in_bounds").astype(dtype)


def colored_correlation(knots: int, beta: jax.Array | float) -> jax.Array:
    """The correlation `(knots, knots)` of noise whose power falls as `1 / f^β`, and is flat below one cycle.

    The spectrum is that of twice as many knots, so that the last knot is not tied to the first.
    """
    power = np.maximum(np.abs(np.fft.fftfreq(2 * knots)), 1 / knots) ** -jnp.asarray(beta)
    by_lag = jnp.fft.ifft(power / power.mean()).real
    lags = np.abs(np.arange(knots)[:, None] - np.arange(knots))
    return (1 - 1e-5) * by_lag[lags] + 1e-5 * np.eye(knots)  # keeps a Cholesky factor in reach of float32


def matrix_root(covariance: jax.Array) -> jax.Array:
    """The symmetric square root. Unlike a Cholesky factor, it exists for a singular covariance."""
    values, vectors = jnp.linalg.eigh(covariance)
    return (vectors * jnp.sqrt(jnp.maximum(values, 0))) @ vectors.T
