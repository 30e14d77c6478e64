"""When a run starts again."""

import numpy as np

import cbo_opt


def test_restarts_leave_a_local_minimum():
    def rastrigin(x):
        return (x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(axis=1)

    def costs(**more):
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
                max_evals=6000,
                **more,
            )
            for s in range(5)
        )
        return np.array([run.cost for run in runs])

    restarted = costs(restarts=5)
    assert np.median(restarted) < 2.5  # from 8
    assert (costs() - restarted).max() > 0.9  # local minima are 1 apart


def restarts_during(batches, restarts=True):
    runs = []

    class Still(cbo_opt.Engine):
        population = 3

        def __init__(self, setup):
            runs.append(setup.restart)

        def ask(self):
            return np.zeros((3, 1))

        def tell(self, x, costs):
            pass

    optimizer = cbo_opt.make(Still, [0.0], 1, restarts=restarts)
    for costs in batches:
        optimizer.tell(optimizer.ask(), costs)
    return runs[-1]


def test_a_stall_is_no_gain_in_the_best_or_the_median():
    assert restarts_during([[1, 2, 3]] * 50) == 0
    assert restarts_during([[1, 2, 3]] * 51) == 1  # the patience is 40 + 30 / 3
    one_lucky_sample = [[0, 999, 999]] + [[900 - step] * 3 for step in range(60)]
    assert restarts_during(one_lucky_sample) == 0
    assert restarts_during(one_lucky_sample, restarts=50) == 1


def test_gains_under_a_large_offset_count():
    assert restarts_during([[1e9 - 1e-5 * step] * 3 for step in range(20)], restarts=5) == 0
