"""`make`, `minimize`, the wrappers and checkpoints."""

import json
import time

import jax
import numpy as np
import pytest

import cbo_opt
from cbo_opt.registry import NATIVE

ZERO = np.zeros(2)


def sphere(x):
    return ((x - 1) ** 2).reshape(len(x), -1).sum(axis=1)


@pytest.mark.parametrize(
    ("rule", "reason", "holds"),
    [
        ({"max_evals": 100}, "max_evals", lambda result: result.evaluations == 100),
        ({"max_iterations": 3}, "max_iterations", lambda result: result.iterations == 3),
        ({"target_cost": 1e-3}, "target_cost", lambda r: r.cost <= 1e-3 < r.history["best_cost"][-2]),
        ({"stall_iterations": 5}, "stall", lambda r: len(set(r.history["best_cost"][-6:])) == 1),
        (
            {"callback": [id, lambda optimizer: optimizer.iterations == 2]},
            "callback",
            lambda r: r.iterations == 2,
        ),
    ],
)
def test_each_stopping_rule_names_itself(rule, reason, holds):
    result = cbo_opt.minimize(sphere, ZERO, 1, **rule)
    assert result.stop_reason == reason
    assert holds(result)


def test_seconds_stop_a_run():
    result = cbo_opt.minimize(lambda x: time.sleep(0.05) or sphere(x), ZERO, 1, max_seconds=0.01)
    assert (result.stop_reason, result.evaluations) == ("max_seconds", 1)


def test_ctrl_c_returns_the_best_so_far():
    seen = []

    def cost(x):
        if len(seen) == 3:
            raise KeyboardInterrupt
        seen.append(sphere(x).min())
        return sphere(x)

    result = cbo_opt.minimize(cost, ZERO, 1)
    assert (result.stop_reason, result.cost) == ("interrupted", min(seen))


def test_a_scalar_function_may_even_overwrite_its_argument():
    def cost(x):
        x -= 1
        return float(x @ x)

    assert cbo_opt.minimize(cost, [0, 0], 1, vectorized=False, max_evals=3000).x == pytest.approx(
        [1, 1], abs=1e-4
    )
    with pytest.raises(ValueError, match="vectorized=False"):
        cbo_opt.minimize(lambda x: (x**2).sum(), ZERO, 1)


def test_methods_share_their_first_population():
    first, *others = (
        cbo_opt.make(name, ZERO, [1, 5], population=16).ask()
        for name in (*NATIVE, "evosax:DifferentialEvolution")
    )
    np.testing.assert_allclose(others, [first] * len(others), rtol=1e-12)


def test_another_temperature_compiles_nothing_new(caplog):
    cbo_opt.minimize(sphere, ZERO, 1, "cbo", rho=1, max_iterations=2)
    with jax.log_compiles():
        cbo_opt.minimize(sphere, ZERO, 2, "cbo", rho=7.5, seed=3, max_iterations=3)
    assert "Compiling" not in caplog.text


def test_float32_points_stay_inside_float64_bounds():
    x = cbo_opt.make("mppi", np.zeros(5, np.float32), 9, bounds=(-0.1, 0.1)).ask()
    assert x.dtype == np.float32
    assert 0.0999 < np.abs(x.astype(float)).max() <= 0.1


def test_the_least_violation_is_best_until_a_point_is_feasible():
    optimizer = cbo_opt.make("cem", ZERO, 1, population=3)
    optimizer.tell(optimizer.ask(), [1, 2, 3], [[5, -1], [1, 1], [np.nan, 0]])
    assert (optimizer.best_cost, optimizer.best_violation) == (2, 2)
    optimizer.tell(optimizer.ask(), [0, 1e20, -5], [1e-30, 0, 1])
    assert (optimizer.best_cost, optimizer.best_violation) == (1e20, 0)


def test_cbo_adaptive_learns_a_rotated_valley_from_far_away():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    result = cbo_opt.minimize(
        lambda x: ((x - 50) @ rotation) ** 2 @ np.logspace(0, 6, 10), np.zeros(10), 0.1, max_evals=60_000
    )
    assert result.cost < 1e-10


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("cost", [sphere, lambda x: x[:, 0], lambda x: np.zeros(len(x))])
def test_long_runs_stay_finite(cost, dtype):
    result = cbo_opt.minimize(cost, ZERO.astype(dtype), 1, population=16, max_iterations=1200)
    assert np.isfinite(result.history["mean_cost"]).all()
    assert np.isfinite(result.mean).all()


def test_restarts_leave_a_local_minimum():
    def rastrigin(x):
        return (x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(axis=1)

    def median(**more):
        runs = (
            cbo_opt.minimize(
                rastrigin,
                [2, 2],
                2,
                "cem",
                population=16,
                recenter=True,
                elites=4,
                seed=s,
                max_evals=12_000,
                **more,
            )
            for s in range(3)
        )
        return np.median([run.cost for run in runs])

    assert median(restarts=5) < min(1, median() - 0.9)  # local minima are 1 apart


def test_a_coarse_stage_asks_for_straight_lines_and_hands_on_its_best():
    optimizer = cbo_opt.make(
        "cem", np.zeros((9, 1)), 1, population=16, max_evals=64, stages=[{"knots": 2}, {"sigma": 1e-9}]
    )
    for _ in range(2):
        x = optimizer.ask()
        np.testing.assert_allclose(np.diff(x, 2, axis=1), 0, atol=1e-12)
        optimizer.tell(x, sphere(x))
    np.testing.assert_allclose(optimizer.ask(), [optimizer.best_x] * 16, atol=1e-7)


def test_a_stage_has_its_own_settings_and_hands_on_its_start_if_it_finds_nothing_better():
    stages = [{}, {"sigma": 1e3}, {"sigma": 1e-9}, {"sigma": 1e-9, "settings": {"sigma": 1e9}}]
    optimizer = cbo_opt.make("mppi", ZERO, 1, population=16, max_evals=4 * 32, stages=stages)
    batches = []
    for _ in range(8):
        batches.append(x := optimizer.ask())
        optimizer.tell(x, sphere(x))
    first = np.concatenate(batches[:2])
    np.testing.assert_allclose(batches[4], [first[sphere(first).argmin()]] * 16, atol=1e-7)
    assert batches[5].std(axis=0).max() < 1e-7
    assert batches[7].std(axis=0).min() > 0.3


@pytest.mark.parametrize(("diverse", "basins"), [(False, {1}), (True, {-1, 1})])
def test_a_diverse_stage_keeps_the_worse_basin_alive(diverse, basins):
    def two_wells(x):
        return np.minimum((x[:, 0] - 1) ** 2, (x[:, 0] + 1) ** 2 + 0.5)

    stages = [{"starts": 8, "scatter": 1, "sigma": 0.1}, {"starts": 2, "sigma": 1e-6, "diverse": diverse}]
    optimizer = cbo_opt.make("cem", [0.0], 1, population=16, max_evals=2 * 8 * 16 * 20, stages=stages)
    cbo_opt.run(optimizer, two_wells, max_iterations=20)
    assert set(optimizer.ask().round().ravel()) == basins


def test_a_rebound_takes_back_part_of_a_knot():
    np.testing.assert_allclose(cbo_opt.Stage(rebound=0.5).basis(3) @ [1, 0, 0], [1, -0.5, 0])


def test_wrapped_runs_resume_bit_for_bit_from_any_iteration():
    def make():
        stages = [{"knots": 2, "starts": 3, "scatter": 1}, {"sigma": 0.3, "rebound": 0.5}]
        return cbo_opt.make(
            "mppi-annealed", np.zeros((4, 1)), 1, population=8, max_evals=1000, stages=stages, **more
        )

    for more in ({}, {"restarts": 3}):  # noqa: B007
        whole, optimizer = cbo_opt.run(make(), sphere), make()
        for iterations in (7, 20, 21, 50):
            cbo_opt.run(optimizer, sphere, max_iterations=iterations)
            optimizer.save("run.npz")
            optimizer = cbo_opt.load("run.npz")
        np.testing.assert_array_equal(
            cbo_opt.run(optimizer, sphere).history["mean_cost"], whole.history["mean_cost"]
        )


def test_bad_checkpoints_are_refused_by_name(tmp_path):
    cbo_opt.make("cbo", ZERO, 1).save("good.npz")
    (tmp_path / "short.npz").write_bytes((tmp_path / "good.npz").read_bytes()[:900])
    np.savez("pickled.npz", document=np.array([print], object))
    np.savez("newer.npz", document=np.frombuffer(json.dumps({"format": 2}).encode(), np.uint8))
    for name, message in (("short", "damaged"), ("pickled", "damaged"), ("newer", "format 2")):
        with pytest.raises(ValueError, match=f"{name}.npz.*{message}"):
            cbo_opt.load(f"{name}.npz")
    with pytest.raises(ValueError, match="Schedule"):
        cbo_opt.make("cbo", ZERO, 1, sigma=lambda iteration: 0.5).save("good.npz")
    assert cbo_opt.load("good.npz").method == "cbo"


def test_misuse_of_tell_loses_nothing():
    optimizer = cbo_opt.make("cbo", ZERO, 1, population=4)
    with pytest.raises(RuntimeError, match="before ask"):
        optimizer.tell(np.zeros((4, 2)), np.zeros(4))
    x = optimizer.ask()
    with pytest.raises(ValueError, match=r"costs must have shape \(4,\)"):
        optimizer.tell(x, np.zeros(3))
    with pytest.raises(ValueError, match=r"x must have shape \(4, 2\)"):
        optimizer.tell(x[:3], np.zeros(3))
    optimizer.tell(x, sphere(x))
    assert optimizer.evaluations == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "cbo-adaptiv"}, "Did you mean 'cbo-adaptive'"),
        ({"method": "evosax:CMAES"}, "Did you mean 'CMA_ES'"),
        ({"method": "nevergrad:TwoPointDE"}, "Did you mean 'TwoPointsDE'"),
        ({"method": "pycma", "diagonl": True}, "Did you mean 'diagonal'"),
        ({"method": "evosax:SNES", "std_ini": 1}, "Did you mean 'std_init'"),
        ({"sigmaa": 1}, "Did you mean 'sigma'"),
        ({"noise": "isotropik"}, "Did you mean 'isotropic'"),
        ({"bounds": ([0, 1], [1, 0])}, "low is above high at coordinate 1"),
        ({"bounds": ([0, 0, 0], 1)}, "broadcast"),
        ({"sigma0": 0}, "sigma0 must be finite and above 0"),
        ({"x0": [np.nan]}, "x0 must"),
        ({"population": 2.5}, "population must be a whole number"),
        ({"rho": -1}, "rho must be at least 0"),
        ({"rho": "high"}, "rho must be a finite number"),
        ({"rho": 1, "ess": 2}, "not both"),
        ({"memory": "yes"}, "true or false"),
        ({"method": "cem", "population": 4, "elites": 5}, "more than the population"),
        ({"stages": [{}]}, "need max_evals"),
        ({"stages": [{}, {"settings": {"sigmaa": 1}}], "max_evals": 99}, "Did you mean 'sigma'"),
        ({"stages": [{"settings": 3}], "max_evals": 99}, "settings must be a dict"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        cbo_opt.make(**{"method": "cbo", "x0": ZERO, "sigma0": 1} | arguments)
