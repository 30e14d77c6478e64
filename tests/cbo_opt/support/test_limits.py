"""Oversized input is refused before it is allocated."""

import jax
import numpy as np
import pytest

import cbo_opt

ZERO = np.zeros(2)


LONG, MANY = np.zeros(20_000), {"max_evals": 10**15}


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        *((method, {"population": 1e9}) for method in cbo_opt.available()),
        *(
            (method, {"x0": LONG})
            for method in ("cma", "pycma", "evosax:CMA_ES", "evosax:xNES", "nevergrad:CMA")
        ),
        *((method, {"population": 20_000}) for method in ("cbo-polarized", "evosax:DifferentialEvolution")),
        ("cem", {"x0": np.broadcast_to(0.0, 10**10)}),
        ("cem", {"x0": range(10**10)}),
        ("cem", {"x0": LONG, "population": 10_000}),
        ("cem", {"initial_population": np.broadcast_to(0.0, (10**9, 2))}),
        ("cbo", {"x0": LONG, "noise": "covariance"}),
        ("cbo-adaptive", {"x0": LONG, "covariance": "full"}),
        ("pycma", {"options": {"popsize": 1e9}}),
        ("pycma", {"options": {"popsize_factor": 1e9}}),
        ("nevergrad:PSO", {"population": 500_000}),
        ("cem", {"stages": [{}] * 101} | MANY),
        ("cem", {"stages": [{"starts": 1e9}]} | MANY),
        ("cem", {"stages": [{"population": 1e9}]} | MANY),
        ("cem", {"stages": [{"starts": 50_000}, {"starts": 9000, "diverse": True}]} | MANY),
        ("cem", {"x0": LONG, "stages": [{"knots": 1e9, "rebound": 0.5}]} | MANY),
        ("cma", {"x0": np.zeros(2000), "stages": [{"starts": 100, "population": 16}]} | MANY),
    ],
)
def test_oversized_input_is_refused(method, arguments):
    with pytest.raises(ValueError, match=r"the limit (for nevergrad )?is [\d,]+"):
        cbo_opt.make(method, **{"x0": ZERO, "sigma0": 1} | arguments)


def test_the_pure_interface_has_the_same_limits():
    with pytest.raises(ValueError, match="population is 1,000,000,000, and the limit is 1,000,000"):
        cbo_opt.CBO(population=1e9).init(jax.random.key(0), ZERO, 1.0)


def test_starts_and_knots_beyond_the_budget_and_the_plan_are_cut_to_fit():
    stages = [{"starts": 1e9, "knots": 1e9}]
    assert cbo_opt.make("cem", ZERO, 1, population=16, max_evals=640, stages=stages).ask().shape == (32, 2)
