"""Oversized input is refused before anything of its size is made."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest

import cbo_envs


def point(**options):
    options = {"nu": 1, "horizon": 1, "num_knots": 1, "terminal_cost": jnp.sum} | options
    return cbo_envs.JaxTask(lambda x, u, dt: x, [0.0], **options)


def many(*shape):
    return np.broadcast_to(np.int8(0), shape)


@pytest.mark.parametrize(
    ("oversized", "message"),
    [
        (lambda: point(num_knots=10**9), "num_knots is 1000000000; the limit is 100,000"),
        (lambda: point(num_knots=10**5000), "num_knots is a number of about 5000 digits"),
        (lambda: point(horizon=10**400), "horizon must be a finite number"),
        (lambda: point(nu=10**12), "nu is"),
        (lambda: point(nu=1000, num_knots=10_000), "num_knots × nu is 10,000,000"),
        (lambda: point(nu=1000, max_timestep=1e-6), "steps in a knot × nu"),
        (lambda: point(horizon=1e300, max_timestep=1e-300), "inf physics steps a rollout"),
        (lambda: point(num_knots=5000, interpolation="cubic"), "With cubic knots, num_knots is 5,000"),
        (
            lambda: point(num_knots=1000, max_timestep=1e-5, interpolation="linear"),
            "physics steps × num_knots",
        ),
        (lambda: point(x0=many(10**8)), "x0 must broadcast"),
        (lambda: cbo_envs.make_task("double-cartpole", num_knots=10**7), "the limit is 100,000"),
        (lambda: cbo_envs.make_problem("tunnel").cost(many(10**9, 200)), "the limit is 200,000,000"),
        (
            lambda: cbo_envs.make_problem(point()).cost(np.broadcast_to(0.0, (10**8, 1))),
            "100,000,000 rollouts",
        ),
        (lambda: cbo_envs.Randomization(samples=10**9), "the limit is 10,000"),
    ],
)
def test_a_limit_is_stated(oversized, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            oversized()
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()
