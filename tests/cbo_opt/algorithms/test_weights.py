"""From costs to weights and elites."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbo_opt.algorithms.weights import elite_indices, rho_for_sample_size, softmax_weights


@pytest.mark.parametrize(
    ("costs", "rho"), [([3e9, 4e9, 5e9], 3), ([300.1, 400, 500], 1e16), ([1, np.nan, np.inf], 0)]
)
def test_weights_do_not_overflow(costs, rho):
    assert jax.jit(softmax_weights)(jnp.array(costs, jnp.float32), rho).tolist() == [1, 0, 0]


@given(st.floats(-20, 20), st.floats(1.5, 90), st.integers(0, 99))
def test_the_sample_size_is_met_at_any_scale(exponent, target, seed):
    costs = jnp.array(10**exponent * np.random.default_rng(seed).lognormal(size=100))
    weights = softmax_weights(costs, jax.jit(rho_for_sample_size)(costs, target))
    assert 1 / (weights**2).sum() == pytest.approx(target, rel=0.01)


@pytest.mark.parametrize("size", [16, 200])
def test_elites_are_exact_at_any_scale(size):
    costs = np.random.default_rng(0).lognormal(size=size)
    beside_an_outlier = np.where(np.arange(size) == 3, -1e12, costs)
    with jax.enable_x64(True):
        select = jax.jit(elite_indices, static_argnums=1)
        for case in (costs, 1e-50 * costs, 1e50 * costs, 1e9 + costs, beside_an_outlier):
            np.testing.assert_array_equal(select(case, 8), np.argsort(case)[:8])
