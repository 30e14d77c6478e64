"""Random draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from cbo_opt.algorithms.noise import standard_normal

KEY = jax.random.key(0)


def test_the_noise_is_normal_and_independent():
    first, second = (
        np.asarray(standard_normal(key, (2000, 100), jnp.float32)) for key in jax.random.split(KEY)
    )
    assert stats.kstest(first.ravel(), "norm").pvalue > 0.01
    for other in (second, *(np.roll(first.ravel(), lag) for lag in (1, 2, 100, 1024))):
        for power in (1, 2):
            assert abs(np.corrcoef(first.ravel() ** power, other.ravel() ** power)[0, 1]) < 0.01
    assert np.linalg.eigvalsh(np.cov(first.T))[[0, -1]] == pytest.approx(
        (1 + np.array([-1, 1]) * 0.05**0.5) ** 2, abs=0.05
    )
