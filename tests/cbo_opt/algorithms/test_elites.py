"""`cem`, `cma` and `icem` against hand-worked steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cbo_opt
from cbo_opt.algorithms import icem

KEY = jax.random.key(0)


def test_cma_by_hand(step):
    state = step(cbo_opt.CMA, rho=1, elites=2, learning_rate=0.5)  # Σ w y yᵀ = (4, 8)(4, 8)ᵀ / 4
    np.testing.assert_allclose(state.mean, [0.5, 1], rtol=1e-6)
    np.testing.assert_allclose(state.inner, [[2.5, 4], [4, 8.5]], rtol=1e-6)


def test_cem_by_hand(step):
    np.testing.assert_allclose(step(cbo_opt.CEM, elites=2).inner, [8, 32])
    state = step(cbo_opt.CEM, elites=2, recenter=True)
    np.testing.assert_allclose([state.mean, state.inner, state.candidates[0]], [[2, 4], [4, 16], [4, 8]])
    np.testing.assert_allclose(
        step(cbo_opt.CEM, elites=2, learning_rate=1, covariance="full").inner, [[8, 16], [16, 32]]
    )
    one_elite = step(cbo_opt.CEM, elites=1, learning_rate=1, noise_floor=0.01)
    np.testing.assert_allclose(one_elite.candidates, np.full((4, 2), 0.01))


def test_coloured_noise_has_unit_variance_and_its_spectrum():
    noise = np.asarray(icem.colored_noise(KEY, (4000, 32, 1), 2.0, jnp.float32))[..., 0]
    power = (np.abs(np.fft.rfft(noise)) ** 2).mean(axis=0)
    assert (noise.var(), power[2] / power[8]) == pytest.approx((1, 16), rel=0.1)


def test_icem_by_hand(step):
    state = step(cbo_opt.ICEM, elites=2, learning_rate=1, keep=0.5)
    np.testing.assert_allclose([*state.candidates[:2], *state.inner.x], [[2, 4], [4, 8], [0, 0]], atol=1e-6)
    # The elites' mean and deviation are both (2, 4). A tenth of the old ones, 0 and 1, stays.
    state = step(cbo_opt.ICEM, elites=2)
    np.testing.assert_allclose(state.candidates[:2], [[1.8, 3.6], [1.8 + 1.9, 3.6 + 3.7]], rtol=1e-6)


def test_icem_takes_the_elites_own_deviation_with_momentum():
    optimizer = cbo_opt.make("icem", [0.0], 1, population=40_000, elites=4000)
    optimizer.tell(x := optimizer.ask(), (x[:, 0] - 5) ** 2)
    best_tenth = stats.truncnorm(stats.norm.ppf(0.9), np.inf)
    expected = 0.9 * best_tenth.mean(), 0.9 * best_tenth.std() + 0.1  # 1.58 and 0.47
    assert (optimizer.ask().mean(), optimizer.ask().std()) == pytest.approx(expected, abs=0.04)


def test_icem_replans_with_its_shifted_elites_and_its_first_deviation_in_coloured_noise():
    optimizer = cbo_opt.make("icem", np.zeros((16, 1)), 1, population=400, elites=10, learning_rate=1)
    optimizer.tell(x := optimizer.ask(), np.arange(400))
    optimizer.shift(matrix := np.eye(16, k=1))
    np.testing.assert_allclose(optimizer.ask()[:3], matrix @ x[:3])
    noise = (optimizer.ask()[3:] - matrix @ x[:10].mean(axis=0))[..., 0]
    assert noise.std() == pytest.approx(1, abs=0.1)
    assert np.corrcoef(noise[:, 7], noise[:, 8])[0, 1] > 0.6
