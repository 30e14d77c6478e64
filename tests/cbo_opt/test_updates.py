"""Each update against a hand-worked step, the paper's theory, and CBXpy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cbx import dynamics as cbx
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cbo_opt
from cbo_opt.algorithms import cbo, cbo_adaptive, elites, icem, mppi
from cbo_opt.noise import standard_normal
from cbo_opt.registry import NATIVE
from cbo_opt.weights import rho_for_sample_size, softmax_weights

KEY = jax.random.key(0)
X = np.array([[0.0, 0.0], [4.0, 8.0], [4.0, -1.0], [-2.0, 2.0]])
COSTS = np.array(
    [0, np.log(3), 1e3, 1e3]
)  # with ρ = 1, the weights are 3/4, 1/4, 0, 0: the consensus is (1, 2)


@pytest.fixture
def step(monkeypatch):
    """One `tell` on X and COSTS, from the mean (0, 0), with every noise draw equal to 1."""
    for module in (cbo, cbo_adaptive, elites, icem, mppi):
        monkeypatch.setattr(module, "standard_normal", lambda key, shape, dtype: jnp.ones(shape, dtype))
    return lambda cls, **settings: (a := cls(population=4, **settings)).tell(
        a.init(KEY, np.zeros(2), 1.0), X, COSTS
    )


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        # Particle 2 has z = (3, −3). The drift takes λ Δr = 1/2 of that, to (2.5, 0.5), and σ √Δr = 0.1.
        ({}, [2.8, 0.2]),
        ({"noise": "isotropic"}, [2.5 + 0.1 * 18**0.5, 0.5 + 0.1 * 18**0.5]),
        ({"truncation": 1}, [2.6, 0.4]),
        ({"noise_floor": 5}, [3.0, 0.0]),
        # The weighted covariance is 3 v vᵀ with v = (1, 2), whose root takes (1, 1) to 3 √(3/5) v.
        ({"noise": "covariance"}, [2.5 + 0.3 * 0.6**0.5, 0.5 + 0.6 * 0.6**0.5]),
        ({"lam": 4, "sigma": 0}, [1, 2]),
    ],
)
def test_cbo_by_hand(step, settings, expected):
    state = step(cbo_opt.CBO, **{"rho": 1, "lam": 2, "dt": 0.25, "sigma": 0.2} | settings)
    np.testing.assert_allclose([state.mean, state.candidates[2]], [[1, 2], expected], atol=2e-4)


def test_mppi_by_hand(step):
    state = step(cbo_opt.MPPI, rho=1, learning_rate=0.5, sigma=2, horizon_decay=0.25)
    np.testing.assert_allclose([state.mean, state.candidates[0]], [[0.5, 1], [1, 3]], rtol=1e-6)
    annealed = step(cbo_opt.AnnealedMPPI, rho=1, sigma=cbo_opt.Schedule(1, 0.01, iterations=2))
    np.testing.assert_allclose(annealed.candidates[0], [1.1, 2.1], rtol=1e-6)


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


def test_icem_and_predictive_sampling_by_hand(step):
    state = step(cbo_opt.ICEM, elites=2, learning_rate=1, keep=0.5, recenter=True)
    np.testing.assert_allclose([*state.candidates[:2], *state.inner.x], [[2, 4], [4, 8], [0, 0]], atol=1e-6)
    np.testing.assert_allclose(step(cbo_opt.PredictiveSampling, sigma=3).candidates[:2], [[0, 0], [3, 3]])


def test_cbo_adaptive_by_hand(step):
    fixed = {"rho": 1, "drift": 0.4, "anneal": 1, "path_gain": 0}
    np.testing.assert_allclose(
        step(cbo_opt.AdaptiveCBO, learning=0, **fixed).candidates[2], [3.3, 0.85], rtol=1e-5
    )
    # The sample size is 1.6, so the spread learns at 1.6 / 9.6. The centre is (1.5, 2.25).
    variance = 5 / 6 + np.array([0.75 * 1.5**2 + 0.25 * 2.5**2, 0.75 * 2.25**2 + 0.25 * 5.75**2]) / 6
    state = step(cbo_opt.AdaptiveCBO, covariance="diagonal", **fixed)
    np.testing.assert_allclose(state.candidates[2], [1, 2] + np.sqrt(variance) * [2.3, -1.15], rtol=1e-5)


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


def test_coloured_noise_has_unit_variance_and_its_spectrum():
    noise = np.asarray(icem.colored_noise(KEY, (4000, 32, 1), 2.0, jnp.float32))[..., 0]
    power = (np.abs(np.fft.rfft(noise)) ** 2).mean(axis=0)
    assert (noise.var(), power[2] / power[8]) == pytest.approx((1, 16), rel=0.1)


def himmelblau(points):
    x, y = points.T
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


@pytest.mark.parametrize("noise", ["isotropic", "anisotropic"])
@pytest.mark.parametrize("seed", range(3))
def test_cbo_finds_the_global_minimum_of_the_penalized_himmelblau_function(noise, seed):
    def cost(points):
        return himmelblau(points) + 0.5 * ((points - [3, 2]) ** 2).sum(axis=1)

    result = cbo_opt.minimize(
        cost, [0, 0], 4, "cbo", noise=noise, population=500, seed=seed, max_iterations=200
    )
    assert result.x == pytest.approx([3, 2], abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_polarized_cbo_finds_all_four_minima(seed):
    points, costs = cbo_opt.minimize(
        himmelblau, [0, 0], 3, "cbo-polarized", seed=seed, max_evals=20_000
    ).optima
    minima = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
    np.testing.assert_allclose(sorted(points[:4].tolist()), minima, atol=0.01)
    assert (np.diff(costs) >= 0).all()


@pytest.mark.parametrize(
    ("noise", "sigma", "rate"), [("isotropic", 0.3, 2 - 10 * 0.3**2), ("anisotropic", 0.7, 2 - 0.7**2)]
)
def test_the_variance_decays_at_the_predicted_rate(noise, sigma, rate):
    optimizer = cbo_opt.make(
        "cbo", np.zeros(10), 1, population=5000, noise=noise, sigma=sigma, lam=1, dt=0.005, rho=0
    )
    first = optimizer.ask().var()
    for _ in range(200):
        optimizer.tell(optimizer.ask(), np.zeros(5000))
    assert np.log(first / optimizer.ask().var()) == pytest.approx(rate, rel=0.04)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise": "isotropic", "sigma": 0.5}, "d σ²"),
        ({"sigma": cbo_opt.Schedule(9, 2)}, "σ² = 4"),
        ({"dt": 2}, "dt ≤ 1"),
    ],
)
def test_settings_that_end_outside_the_theory_warn(settings, message):
    with pytest.warns(UserWarning, match=message):
        cbo_opt.make("cbo", np.zeros(10), 1, **settings)


@pytest.mark.filterwarnings("error")
def test_a_schedule_that_ends_inside_it_does_not_and_shared_noise_is_shared():
    optimizer = cbo_opt.make("cbo", np.zeros(3), 1, sigma=cbo_opt.Schedule(9, 0.1), shared_noise=True, rho=0)
    x = optimizer.ask()
    optimizer.tell(x, np.zeros(len(x)))
    ratios = (optimizer.ask() - x) / (x - x.mean(axis=0))
    assert np.ptp(ratios, axis=0).max() < 1e-9 < np.ptp(ratios, axis=1).min()


@pytest.mark.parametrize(
    ("ours", "settings", "theirs", "their_settings"),
    [
        (cbo_opt.CBO, {"noise": "isotropic"}, cbx.CBO, {"noise": "isotropic"}),
        (cbo_opt.CBO, {}, cbx.CBO, {}),
        # CBXpy's covariance noise for optimization carries a factor √2.
        (cbo_opt.CBO, {"noise": "covariance", "sigma": 0.4 * 2**0.5}, cbx.CBO, {"noise": "covariance"}),
        (
            cbo_opt.CBO,
            {"memory": True, "memory_lam": 0.4, "memory_sigma": 0.2},
            cbx.CBOMemory,
            {"sigma_memory": 0.2},
        ),
        (
            cbo_opt.PolarizedCBO,
            {"kernel": "gaussian", "radius": 1 / 3**0.5, "memory": False},
            cbx.PolarCBO,
            {"kappa": 1.0, "kernel_factor_mode": "const"},
        ),
    ],
)
def test_steps_equal_those_of_cbxpy(ours, settings, theirs, their_settings, monkeypatch):
    our_noise, their_noise = np.random.default_rng(1), np.random.default_rng(1)
    monkeypatch.setattr(
        cbo, "standard_normal", lambda key, shape, dtype: jnp.array(our_noise.normal(size=shape))
    )
    x = np.random.default_rng(0).normal(size=(20, 3))

    def cost(points):
        return np.sin(3 * points).sum(axis=-1) + (points**2).sum(axis=-1)

    common = {
        "f_dim": "3D",
        "check_f_dims": False,
        "verbosity": 0,
        "noise": "anisotropic",
        "sampler": their_noise.normal,
    }
    peer = theirs(cost, x=x, dt=0.1, alpha=2.0, sigma=0.4, lamda=1.0, **common | their_settings)
    peer.noise_callable.mode = "optimization"
    with jax.enable_x64(True):
        algorithm = ours(**{"dt": 0.1, "rho": 2, "sigma": 0.4, "lam": 1} | settings)
        state = algorithm.init(KEY, np.zeros(3), 1.0, initial_population=x)
        for _ in range(4):
            state = algorithm.tell(state, state.candidates, cost(np.asarray(state.candidates)))
            peer.step()
            np.testing.assert_allclose(state.candidates, peer.x[0], atol=1e-9)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", NATIVE)
def test_whole_runs_go_under_jit_scan_and_vmap(name, x64):
    algorithm = NATIVE[name](population=32)

    def run(key):
        def generation(state, _):
            x = algorithm.ask(state)
            return algorithm.tell(state, x, jnp.sum((x - 1) ** 2, axis=(1, 2))), state.best_cost

        return jax.lax.scan(generation, algorithm.init(key, jnp.zeros((3, 1)), 1.0, (-2, 2)), length=6)

    with jax.enable_x64(x64):
        state, bests = jax.jit(jax.vmap(run))(jax.random.split(KEY, 4))
    assert state.best_x.dtype == (np.float64 if x64 else np.float32)
    assert len(set(state.best_cost.tolist())) == 4
    assert np.mean(np.asarray(state.best_cost)) < np.mean(np.asarray(bests)[:, 1])
