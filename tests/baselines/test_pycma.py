"""pycma as its documentation runs it, and ours beside it."""

import cma
import ioh
import numpy as np
import pytest

import cbo_opt


def derived_seed():
    """What a wrapper derives from seed 0."""
    return int(np.random.SeedSequence(0).generate_state(1)[0])


def valley(x):
    return (np.asarray(x) - 1) ** 2 @ np.logspace(0, 2, np.shape(x)[-1])


ZERO = np.zeros(2)


def test_pycma_runs_long_after_converging_and_in_one_dimension():
    for dimension in (1, 3):
        result = cbo_opt.minimize(
            lambda x: (x**2).sum(axis=1), np.ones(dimension), 1, "pycma", bounds=(-2, 2), max_evals=6000
        )
        assert result.cost < 1e-15


@pytest.mark.parametrize("bounds", [None, (-2, 0.5)])
@pytest.mark.parametrize("diagonal", [False, True])
def test_it_takes_the_bare_librarys_steps(diagonal, bounds):
    options = {"seed": derived_seed(), "verbose": -9, "verb_log": 0, "CMA_diagonal": diagonal}
    bare = cma.CMAEvolutionStrategy(np.zeros(5), 1, options | ({"bounds": list(bounds)} if bounds else {}))
    for _ in range(20):
        x = bare.ask()
        bare.tell(x, valley(x).tolist())
    ours = cbo_opt.minimize(
        valley, np.zeros(5), 1, "pycma", diagonal=diagonal, bounds=bounds, max_iterations=20
    )
    assert ours.cost == pytest.approx(bare.result.fbest, rel=1e-6)


def batch_sizes(result):
    return np.diff(result.history["evaluations"])[:-1].tolist()


@pytest.mark.parametrize("scale", [1, 1e-50, 1e50])
def test_it_restarts_when_fmin2_does_and_doubles_its_population(scale):
    sizes, options = [], {"seed": derived_seed(), "verbose": -9, "verb_log": 0, "bounds": [-5, 5]}
    cma.fmin2(valley, ZERO, 1, options, restarts=2, callback=lambda es: sizes.append(es.popsize))
    ours = cbo_opt.minimize(
        lambda x: scale * valley(x), ZERO, 1, "pycma", bounds=(-5, 5), restarts=True, max_evals=sum(sizes)
    )
    assert sorted(set(batch_sizes(ours)))[:2] == sorted(set(sizes))[:2] == [6, 12]
    assert batch_sizes(ours).count(6) == sizes.count(6) or scale != 1
    assert ours.cost / scale < 1e-11


def test_it_is_not_restarted_while_it_converges_on_the_discus():
    problem = ioh.get_problem(11, instance=1, dimension=40)
    result = cbo_opt.minimize(
        lambda x: np.array(problem(x)) - problem.optimum.y,
        np.zeros(40),
        2,
        "pycma",
        bounds=(-5, 5),
        seed=1,
        restarts=True,
        max_evals=60_000,
        target_cost=1e-8,
    )
    assert (result.stop_reason, set(batch_sizes(result))) == ("target_cost", {15})


def test_a_wide_sigma0_costs_no_precision_and_fixed_coordinates_no_evaluations():
    assert cbo_opt.minimize(valley, ZERO, 1e9, "pycma", max_evals=2000).cost < 1e-11
    limit = np.array([5, 5] + [0] * 30)
    padded = cbo_opt.minimize(
        lambda x: valley(x[:, :2]), 0.0 * limit, 1, "pycma", bounds=(-limit, limit), max_evals=200
    )
    assert padded.cost == cbo_opt.minimize(valley, ZERO, 1, "pycma", bounds=(-5, 5), max_evals=200).cost


def test_the_runs_of_a_stage_grow_apart_and_a_shift_returns_to_the_first_population():
    result = cbo_opt.minimize(
        valley,
        ZERO,
        1,
        "pycma",
        restarts=True,
        stages=[{"starts": 2, "knots": 2, "rebound": 0.5}],
        max_evals=2600,
    )
    assert {12, 24} <= set(batch_sizes(result))  # two runs of 6, then of 12
    assert result.cost < 1e-11
    optimizer = cbo_opt.make("pycma", ZERO, 1, restarts=True)
    cbo_opt.run(optimizer, valley, callback=lambda optimizer: optimizer.population == 12)
    optimizer.shift(np.eye(2))
    assert len(optimizer.ask()) == optimizer.population == 6
