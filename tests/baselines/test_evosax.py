"""evosax as its documentation runs it, and ours beside it."""

import functools

import jax
import numpy as np
import pytest
from evosax.algorithms import algorithms
from evosax.core import restart

import cbo_opt
from cbo_opt.checkpoints import storage


def derived_seed():
    """What a wrapper derives from seed 0."""
    return int(np.random.SeedSequence(0).generate_state(1)[0])


def valley(x):
    return (np.asarray(x) - 1) ** 2 @ np.logspace(0, 2, np.shape(x)[-1])


ZERO = np.zeros(2)


def bare_run(name, cost, start, generations, is_done=lambda *_: False):
    """The last state and the batches' lowest costs, with the keys that the wrapper draws."""
    key, lowest = jax.random.key(derived_seed()), []

    def next_key():
        nonlocal key
        key, fresh = jax.random.split(key)
        return fresh

    with jax.enable_x64(True):
        bare, params = strategy(name)
        state = bare.init(next_key(), *start, params)
        while len(lowest) < generations:
            x, state = bare.ask(next_key(), state, params)
            state, _ = bare.tell(next_key(), x, costs := cost(np.asarray(x)), state, params)
            lowest.append(costs.min())
            if is_done(x, costs, state, params, None):
                break
    return float(state.best_fitness), len(lowest)


@functools.cache
def strategy(name):
    bare = algorithms[name](16, np.zeros(2))
    return bare, bare.default_params


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-2, 0.5)])
@pytest.mark.parametrize("name", ["CMA_ES", "Sep_CMA_ES", "SNES", "DifferentialEvolution"])
def test_it_takes_the_bare_librarys_steps(name, bounds):
    def clipped(x):  # evosax has no bounds, so its users clip inside the cost
        return valley(x.clip(*bounds) * [1, 3])

    first = cbo_opt.make("cbo", ZERO, 1, population=16, bounds=bounds).ask()
    start = (first, clipped(first)) if name == "DifferentialEvolution" else (ZERO,)
    expected, _ = bare_run(name, clipped, start, 11 - len(start))
    ours = cbo_opt.minimize(
        clipped, ZERO, 1, f"evosax:{name}", population=16, bounds=bounds, max_iterations=10
    )
    assert ours.cost == pytest.approx(expected, rel=1e-6)


def test_it_restarts_when_the_librarys_ipop_does_and_doubles_its_population():
    rule = restart.IPOPRestart(None, 16, (restart.spread_cond, restart.cma_cond))
    _, generations = bare_run("CMA_ES", lambda x: 1e9 * valley(x), (ZERO,), 500, jax.jit(rule.should_restart))
    optimizer = cbo_opt.make("evosax:CMA_ES", ZERO, 1, population=16, restarts=True)
    cbo_opt.run(
        optimizer,
        lambda x: 1e9 * valley(x),
        max_iterations=500,
        callback=lambda optimizer: optimizer.population != 16,
    )
    assert (optimizer.iterations, optimizer.population) == (generations, 32)


def test_it_reaches_a_corner_of_the_bounds():
    def slope(x):
        return (x + 5) @ np.logspace(0, 1, 10)

    result = cbo_opt.minimize(slope, np.zeros(10), 2, "evosax:CMA_ES", bounds=(-5, 5), max_evals=2000)
    np.testing.assert_array_equal(result.x, -5)


def step(optimizer, scale=1.0):
    """One batch, in which the first point fails."""
    x = optimizer.ask()
    costs = scale * valley(x) / (1 + optimizer.iterations) ** 4
    costs[0] = np.inf
    optimizer.tell(x, costs)
    return x


def reloaded(optimizer):
    optimizer.save("run.npz")
    return cbo_opt.load("run.npz")


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("CMA_ES", {"initial_population": np.random.default_rng(0).normal(3, 1, (16, 2))}),
        ("CMA_ES", {"restarts": 1, "bounds": (-2, 0.5)}),
        ("CMA_ES", {"stages": [{"starts": 2, "scatter": 1}, {"sigma": 0.1}], "max_evals": 128}),
        ("DifferentialEvolution", {}),
        ("Open_ES", {}),  # uses the costs' values, and keeps an optax state
        ("CMAAnchoredLES", {}),  # its step size starts in float32, and goes on in float64
    ],
)
@pytest.mark.parametrize("mid_batch", [False, True])
def test_a_run_that_is_reloaded_at_every_batch_takes_the_same_steps(name, arguments, mid_batch):
    whole, broken = (cbo_opt.make(f"evosax:{name}", ZERO, 1, population=16, **arguments) for _ in range(2))
    for _ in range(5):
        if mid_batch:
            broken.ask()
        broken = reloaded(broken)
        np.testing.assert_array_equal(step(broken, 1e-9), step(whole, 1e-9))


@pytest.mark.parametrize("name", ["CMA_ES", "DifferentialEvolution"])
def test_a_shifted_run_resumes(name):
    whole, broken = (cbo_opt.make(f"evosax:{name}", ZERO, 1, population=16) for _ in range(2))
    for optimizer in (whole, broken):
        step(optimizer)
        optimizer.shift([[0, 1], [0, 1]])
    for _ in range(3):
        broken = reloaded(broken)
        np.testing.assert_array_equal(step(broken), step(whole))


@pytest.mark.parametrize(
    "name",
    ["ASEBO", "CMAAnchoredLES", "GradientlessDescent", "GuidedES", "iAMaLGaM_Full", "iAMaLGaM_Univariate"],
)
def test_the_first_spread_is_sigma0_whatever_the_strategys_own(name):
    x = cbo_opt.make(f"evosax:{name}", np.full(40, 3.0), 0.5, population=64).ask()
    assert np.sqrt(np.mean((x - 3) ** 2)) == pytest.approx(0.5, rel=0.15)


def test_a_checkpoint_from_before_that_goes_on_where_it_was():
    optimizer = cbo_opt.make("evosax:GradientlessDescent", ZERO, 1.0, population=8, radius_max=0.2)
    for _ in range(20):
        optimizer.tell(x := optimizer.ask(), valley(x))
    optimizer.save("old.npz")
    tree = storage.read("old.npz")
    del tree["settings"]["radius_max"], tree["engine"]["own_spread"]
    storage.write("old.npz", tree)
    np.testing.assert_allclose(cbo_opt.load("old.npz").ask(), optimizer.ask())
