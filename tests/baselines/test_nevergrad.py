"""nevergrad as its documentation runs it, and ours beside it."""

import subprocess
import sys

import numpy as np
import pytest
from cbo_baselines.nevergrad import import_nevergrad

import cbo_opt


def derived_seed():
    """What a wrapper derives from seed 0."""
    return int(np.random.SeedSequence(0).generate_state(1)[0])


def valley(x):
    return (np.asarray(x) - 1) ** 2 @ np.logspace(0, 2, np.shape(x)[-1])


ZERO = np.zeros(2)


def test_sequential_solvers_in_nevergrad_never_hang():
    code = """
import numpy as np, cbo_opt
kept = []
for name, population in (("NGOptRW", 16), ("Powell", 16), ("Powell", 1), ("NGOptRW", 1)):
    try:
        optimizer = cbo_opt.make(f"nevergrad:{name}", np.ones(3), 1, population=population, max_evals=500)
        kept.append(optimizer)
        print(cbo_opt.run(optimizer, lambda x: (x**2).sum(axis=1), max_iterations=20).iterations)
    except ValueError as error:
        print("population=1" in str(error))
"""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120, check=True
    )
    assert done.stdout.split() in (["True", "True", "20", "20"], ["20", "True", "20", "20"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("bounds", "restarts"), [(None, False), ((-2, 1.5), True)])
@pytest.mark.parametrize("name", ["NGOpt", "TwoPointsDE", "PSO", "OnePlusOne"])
def test_it_takes_the_bare_librarys_steps(name, bounds, restarts):
    ng, workers = import_nevergrad(), 1 if restarts and name != "NGOpt" else 16
    np.random.seed(derived_seed())
    point = ng.p.Array(init=np.zeros(5))
    if bounds:
        point.set_bounds(*bounds)
    point.random_state = np.random.RandomState(derived_seed())
    bare, expected, seen = ng.optimizers.registry[name](point, 160, workers), [], []
    for _ in range(160 // workers):
        for candidate in [bare.ask() for _ in range(workers)]:
            bare.tell(candidate, float(valley(candidate.value)))
            expected.append(candidate.value)
    ours = cbo_opt.make(
        f"nevergrad:{name}",
        np.zeros(5),
        1,
        population=workers,
        max_evals=160,
        bounds=bounds,
        restarts=restarts,
    )
    for _ in range(160 // workers):
        ours.tell(x := ours.ask(), [valley(point) for point in x])  # rounded as for the bare one
        seen += list(x)
    np.testing.assert_allclose(seen, expected, atol=1e-6)


def test_only_a_long_stall_restarts_it():
    optimizer = cbo_opt.make("nevergrad:RandomSearch", [0.0], 1, population=20, restarts=True)
    for _ in range(205):  # one batch sets the best; 100 (40 + 1) evaluations then make a stall
        optimizer.tell(optimizer.ask(), np.ones(20))
    assert optimizer._engine._run == 0
    optimizer.tell(optimizer.ask(), np.ones(20))
    assert optimizer._engine._run == 1


def test_a_small_sigma0_keeps_the_search_near_x0():
    def first_batch(**settings):
        return cbo_opt.make(
            "nevergrad:TwoPointsDE", ZERO, 0.01, population=16, bounds=(-5, 5), **settings
        ).ask()

    assert np.abs(first_batch()).max() < 0.1 < 3 < np.abs(first_batch(full_range_sampling=True)).max()


@pytest.mark.parametrize("name", ["MilliCMA", "LargeCMA", "TinyLhsDE"])
def test_the_first_spread_is_sigma0_whatever_the_methods_scale(name):
    x = cbo_opt.make(f"nevergrad:{name}", np.zeros(6), 0.5, population=30).ask()
    assert x.std() == pytest.approx(0.5, rel=0.3)
