"""MPPI and predictive sampling against hand-worked steps."""

import numpy as np
import pytest

import cbo_opt

ZERO = np.zeros(2)


def sphere(x):
    return ((x - 1) ** 2).reshape(len(x), -1).sum(axis=1)


def test_mppi_by_hand(step):
    state = step(cbo_opt.MPPI, rho=1, learning_rate=0.5, sigma=2, horizon_decay=0.25)
    np.testing.assert_allclose([state.mean, state.candidates[0]], [[0.5, 1], [1, 3]], rtol=1e-6)
    annealed = step(cbo_opt.AnnealedMPPI, rho=1, sigma=cbo_opt.Schedule(1, 0.01, iterations=2))
    np.testing.assert_allclose(annealed.candidates[0], [1.1, 2.1], rtol=1e-6)


def test_predictive_sampling_by_hand(step):
    np.testing.assert_allclose(step(cbo_opt.PredictiveSampling, sigma=3).candidates[:2], [[0, 0], [3, 3]])


def test_predictive_sampling_keeps_a_good_start_and_forgets_a_lucky_score():
    optimizer = cbo_opt.make("predictive-sampling", [1.0, 1.0], 1, population=16)
    for _ in range(2):
        optimizer.tell(x := optimizer.ask(), sphere(x))
    assert optimizer.mean.tolist() == [1, 1]
    optimizer.tell(x := optimizer.ask(), np.where(np.arange(16) == 5, 7, 9))
    np.testing.assert_array_equal(optimizer.mean, x[5])


@pytest.mark.parametrize("method", ["mppi", "predictive-sampling", "cem", "icem", "cma"])
def test_clipped_points_do_not_keep_a_method_from_a_corner(method):
    result = cbo_opt.minimize(
        lambda x: (x + 5) @ [1, 10],
        ZERO,
        2,
        method,
        population=16,
        bounds=(-5, 5),
        max_evals=1000,
        **({"noise_floor": 0.3} if method == "icem" else {}),  # its deviation collapses on a slope
    )
    assert result.cost < 1e-6
