"""What every optimizer in the registry must do."""

import random

import jax
import numpy as np
import pytest

import cbo_opt
from cbo_opt import NATIVE

pytestmark = pytest.mark.parametrize("method", cbo_opt.available())

ZERO = np.zeros(2)


def sphere(x):
    return (x**2).sum(axis=-1)


def make(method, **arguments):
    return cbo_opt.make(method, **{"x0": ZERO, "sigma0": 1.0, "population": 16} | arguments)


def lasting(method):
    """With two elites of 16, iCEM's deviation can collapse before it arrives."""
    return {"population": 16} | ({"noise_floor": 0.1} if method == "icem" else {})


def generation(optimizer, cost=sphere):
    x = optimizer.ask()
    optimizer.tell(x, cost(x))
    return x


def test_the_order_in_which_points_are_told_makes_no_difference(method):
    def last_batch(order):
        optimizer = make(method, bounds=(-0.5, 2))  # so that some points are equal
        for _ in range(2):
            x = optimizer.ask()[order]
            optimizer.tell(x, sphere(x), x[:, 0] - 0.7)
        return optimizer.ask()

    np.testing.assert_array_equal(
        last_batch(np.random.default_rng(0).permutation(16)), last_batch(slice(None))
    )


def test_converges_on_a_shifted_badly_scaled_problem(method):
    scale = np.array([1e-3, 1e3])
    optimum = scale * [101, -52]
    result = cbo_opt.minimize(
        lambda x: 1e6 + 1e-3 * (((x - optimum) / scale) ** 2 @ [1, 10]),
        scale * [100, -50],
        scale,
        method,
        max_evals=2000 if method.startswith("nevergrad") else 10_000,
        target_cost=1e6 + 1e-3 * 0.015**2,
        **{"icem": {"population": 256, "elites": 50, "learning_rate": 0.3}}.get(
            method, {"population": 16} if method.startswith("evosax") else {}
        ),
    )
    # Fixed noise only samples near the optimum. Adaptive noise closes in on it.
    tolerance = 0.25 if method in ("mppi", "predictive-sampling") else 0.02
    np.testing.assert_allclose((result.x - optimum) / scale, 0, atol=tolerance)


def test_the_scale_and_offset_of_the_cost_make_no_difference(method):
    has_surrogate = method == "nevergrad:NGOpt"  # which proposes the first point, and amplifies rounding

    def last_batch(scale=1.0, offset=0.0):
        optimizer = make(method)
        for _ in range(1 if has_surrogate else 4):
            generation(optimizer, lambda x: scale * (sphere(x - 1) + np.sin(99 * x[:, 0])) + offset)
        return optimizer.ask()[has_surrogate:]

    plain = last_batch()
    for change in ({"scale": 1e-50}, {"scale": 1e50}, {"offset": 1e6}, {"offset": -1e6}):
        np.testing.assert_allclose(last_batch(**change), plain, atol=0.01)


def test_failed_evaluations_are_survived(method):
    optimizer = make(method)
    x = generation(optimizer, lambda x: np.tile([np.nan, 2, np.inf, 1], 4))
    with pytest.warns(RuntimeWarning, match="Every cost"):
        generation(optimizer, lambda x: np.full(16, np.nan))
    assert (optimizer.best_cost, optimizer.best_x.tolist(), optimizer.evaluations) == (1, x[3].tolist(), 32)
    assert np.isfinite(optimizer.ask()).all()
    assert np.isfinite(optimizer.mean).all()


def test_the_best_is_the_best_seen(method):
    optimizer, asked, bests = make(method), [], []
    for costs in ([5, 6, 7, 8], [2, 1, 3, 4], [9, 9, 9, 9]):
        asked.append(generation(optimizer, lambda x, costs=costs: costs * 4))
        bests.append(optimizer.best_cost)
    assert bests == [5, 1, 1]
    np.testing.assert_array_equal(optimizer.best_x, asked[1][1])


def test_a_good_start_is_kept_and_every_evaluation_is_counted(method):
    sizes, start = [], np.array([0.1, 0.7])
    result = cbo_opt.minimize(
        lambda x: sizes.append(len(x)) or sphere(x - start), start, 1, method, population=16, max_evals=40
    )
    assert (result.x.tolist(), result.cost, result.stop_reason) == (start.tolist(), 0, "max_evals")
    assert sum(sizes) == result.evaluations == 40


def test_seeds_are_private_and_nothing_is_printed_or_written(method, tmp_path, capfd):
    before = np.random.get_state()[1].tolist(), np.random.get_state()[2], random.getstate()
    first, second, other = make(method, seed=0), make(method, seed=0), make(method, seed=1)
    for _ in range(3):
        x, y, z = map(generation, (first, second, other))
        np.testing.assert_array_equal(x, y)
    assert not np.array_equal(x, z)
    assert before == (np.random.get_state()[1].tolist(), np.random.get_state()[2], random.getstate())
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_bounds(method):
    low, high = np.array([1, -3]), np.array([2, -2])

    def cost(x):
        assert ((low <= x) & (x <= high)).all()
        return sphere(x)

    arguments = lasting(method) | {"bounds": (low, high), "max_evals": 1200, "target_cost": 5.01}
    if method.startswith("nevergrad"):  # by default it bounces off bounds, and so only nears a corner
        arguments["bound_method"] = "clipping"
    assert cbo_opt.minimize(cost, [1.5, -2.5], 1, method, **arguments).cost == pytest.approx(5, abs=0.01)
    unbounded, infinite = make(method), make(method, bounds=(-np.inf, np.inf))
    for _ in range(2):
        np.testing.assert_array_equal(generation(unbounded), generation(infinite))
    mixed = make(method, bounds=([0.5, -np.inf], [0.5, 0]))
    assert all(
        (x[:, 0] == 0.5).all() and (x[:, 1] <= 0).all() for x in (generation(mixed), generation(mixed))
    )


def test_a_tight_box_in_many_dimensions(method):
    optimizer = make(method, x0=np.zeros(1000), bounds=(-1e-3, 1e-3))
    assert 0 < np.abs([generation(optimizer), optimizer.ask()]).max() <= 1e-3


def test_a_warm_start_from_a_population(method):
    points = 5 + np.random.default_rng(0).normal(size=(16, 2))
    optimizer = make(method, initial_population=points)
    np.testing.assert_array_equal(generation(optimizer, lambda x: sphere(x - 5)), points)
    assert np.abs(np.median(optimizer.ask(), axis=0) - 5).max() < 2.5


def test_feasible_points_rank_first(method):
    result = cbo_opt.minimize(
        sphere,
        ZERO,
        1,
        method,
        constraints=lambda x: 1 - x[:, 0],
        target_cost=1.49,
        max_evals=800 if method == "nevergrad:NGOpt" else 1500,
        **lasting(method),
    )
    assert result.feasible
    assert result.x[0] >= 1
    assert result.cost < 1.5


@pytest.mark.filterwarnings("error:overflow")
def test_replanning_neither_collapses_nor_blows_up(method):
    optimizer = make(method)
    for target, replans in ((0, 10 if method.startswith("nevergrad") else 50), (1, 20)):
        for _ in range(replans):
            optimizer.shift(np.eye(2), noise_floor=0.2)
            for _ in range(6 if method == "nevergrad:PSO" else 2):  # its swarm of 40 spans three batches
                x = generation(optimizer, lambda x, target=target: (x[:, 0] - target) ** 2)
    assert optimizer.best_x[0] == pytest.approx(1, abs=0.1)
    assert optimizer.best_cost <= ((x[:, 0] - 1) ** 2).min()
    assert optimizer.best_cost == (optimizer.best_x[0] - 1) ** 2


def test_restarts_and_stages_wrap_it(method):
    stages = [{"starts": 2, "scatter": 1}, {"sigma": 0.1}]
    result = cbo_opt.minimize(
        lambda x: sphere(x - 1),
        ZERO,
        1,
        method,
        restarts=True,
        stages=stages,
        max_evals=1400,
        **lasting(method),
    )
    assert (result.evaluations, result.cost < 0.01) == (1400, True)


def test_saving_continues_bit_for_bit_or_is_refused(method):
    optimizer = make(method, max_evals=200)
    generation(optimizer)
    if method not in NATIVE and not method.startswith("evosax"):
        with pytest.raises(ValueError, match="cannot be saved"):
            optimizer.save("run.npz")
        return
    optimizer.save("run.npz")
    loaded = cbo_opt.load("run.npz")
    for _ in range(3):
        np.testing.assert_array_equal(generation(loaded), generation(optimizer))
    assert (loaded.best_cost, loaded.evaluations) == (optimizer.best_cost, 64)
    np.testing.assert_array_equal(loaded.history["best_cost"], optimizer.history["best_cost"])


def test_the_global_precision_makes_no_difference(method):
    def second_batch(x64):
        with jax.enable_x64(x64):
            optimizer = make(method)
            return [generation(optimizer) for _ in range(2)][1]

    np.testing.assert_array_equal(second_batch(True), second_batch(False))
