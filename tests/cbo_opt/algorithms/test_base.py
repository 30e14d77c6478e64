"""The pure interface, and the engine around it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import cbo_opt
from cbo_common.blas import one_blas_thread
from cbo_opt import NATIVE

ZERO = np.zeros(2)
KEY = jax.random.key(0)


def sphere(x):
    return ((x - 1) ** 2).reshape(len(x), -1).sum(axis=1)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", NATIVE)
def test_whole_runs_go_under_jit_scan_and_vmap(name, x64):
    algorithm = NATIVE[name](population=16)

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


def test_methods_share_their_first_population():
    first, *others = (
        cbo_opt.make(name, ZERO, [1, 5], population=16).ask()
        for name in (*NATIVE, "evosax:DifferentialEvolution")
    )
    np.testing.assert_allclose(others, [first] * len(others), rtol=1e-12)


def test_another_temperature_compiles_nothing_new(caplog):
    cbo_opt.minimize(sphere, ZERO, 1, "cbo", population=16, rho=1, max_iterations=2)
    with jax.log_compiles():
        cbo_opt.minimize(sphere, ZERO, 2, "cbo", population=16, rho=7.5, seed=3, max_iterations=3)
    assert "Compiling" not in caplog.text
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text  # or the line above would prove nothing


@pytest.mark.parametrize("method", ["cbo-adaptive", "icem", "cbo-polarized"])
def test_a_float32_search_sees_costs_that_float32_cannot_hold(method):
    def third_batch(transform):
        optimizer = cbo_opt.make(method, ZERO.astype(np.float32), 1, population=16)
        for _ in range(2):
            optimizer.tell(x := optimizer.ask(), transform(sphere(x.astype(float))))
        return optimizer.ask()

    plain = third_batch(lambda costs: costs)
    assert plain.dtype == np.float32
    for transform in (lambda c: 1e-50 * c, lambda c: 1e50 * c, lambda c: 1e9 + c):
        np.testing.assert_allclose(third_batch(transform), plain, atol=0.01)


def test_overlapping_limits_on_blas_leave_its_threads_as_they_were():
    with one_blas_thread():  # loads the libraries
        pass
    with threadpoolctl.threadpool_limits(2, "blas"):
        before, first, second = threadpoolctl.threadpool_info(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)
        assert threadpoolctl.threadpool_info() == before


def test_mirrored_batches_are_symmetric_about_the_mean():
    optimizer = cbo_opt.make("mppi", np.zeros(3), 1.0, population=8, mirrored=True)
    optimizer.tell(x := optimizer.ask(), (x**2).sum(axis=1))
    x = optimizer.ask()
    np.testing.assert_allclose((x[:4] + x[4:]) / 2, np.tile(optimizer.mean, (4, 1)), atol=1e-12)


def test_momentum_adds_a_share_of_the_previous_step():
    optimizer, means = cbo_opt.make("cem", [0.0], 1.0, population=2, elites=1, momentum=0.5), []
    for _ in range(3):
        optimizer.ask()
        optimizer.tell([optimizer.mean + 1, optimizer.mean], [0, 1])  # always a pull of 1
        means.append(optimizer.mean[0])
    assert means == [1, 1 + 1.5, 2.5 + 1.75]
