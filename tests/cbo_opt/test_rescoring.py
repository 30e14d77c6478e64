"""Noisy costs."""

import numpy as np
import pytest

import cbo_opt

ZERO = np.zeros(2)


def sphere(x):
    return ((x - 1) ** 2).reshape(len(x), -1).sum(axis=1)


def noisy_run(seed, **arguments):
    rng, calls = np.random.default_rng(seed), []

    def cost(x):
        calls.append(len(x))
        return sphere(x) + rng.normal(size=len(x))

    result = cbo_opt.minimize(cost, np.zeros(10), 1, seed=seed, max_evals=3000, **arguments)
    assert sum(calls) == result.evaluations == result.history["evaluations"][-1] == 3000
    assert result.history["best_cost"][-1] == result.cost
    return result, sphere(result.x[None])[0]


def test_the_reported_mean_is_unbiased():
    plain, rescored = ([noisy_run(seed, rescore=rescore) for seed in range(10)] for rescore in (False, True))
    assert all(result.cost < true - 2 and result.standard_error is None for result, true in plain)
    errors = [result.cost - true for result, true in rescored]
    assert abs(np.mean(errors)) < 0.13  # 100 fresh draws each, so 4 standard errors
    assert np.mean([result.standard_error for result, _ in rescored]) == pytest.approx(0.1, rel=0.2)


def test_where_the_samples_stay_wide_its_point_is_better():
    plain, rescored = (
        np.mean([noisy_run(seed, method="mppi", rescore=rescore)[1] for seed in range(10)])
        for rescore in (False, True)
    )
    assert rescored < plain


@pytest.mark.parametrize("rescore", [2, 25, 37, 200])
def test_an_exact_cost_keeps_its_value_and_a_feasible_winner(rescore):
    arguments = {"population": 16, "max_evals": 600, "constraints": lambda x: x[:, 0] - 0.5}
    result = cbo_opt.minimize(sphere, ZERO, 1, rescore=rescore, **arguments)
    assert (result.evaluations, result.feasible, result.x[0] <= 0.5) == (600, True, True)
    assert (result.cost, result.standard_error) == pytest.approx((sphere(result.x[None])[0], 0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rescore": 1}, "at least 2"),
        ({"rescore": 50, "max_evals": 50}, "no search"),
        ({"rescore": True, "max_iterations": 3}, "Give max_evals"),
    ],
)
def test_bad_reserves_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        cbo_opt.minimize(sphere, ZERO, 1, population=16, **arguments)
