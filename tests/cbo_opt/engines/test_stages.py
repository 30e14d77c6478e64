"""Many starts, and coarse-to-fine knots."""

import numpy as np
import pytest

import cbo_opt

ZERO = np.zeros(2)


def sphere(x):
    return ((x - 1) ** 2).reshape(len(x), -1).sum(axis=1)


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


def test_a_stage_may_be_another_optimizers_and_gets_none_of_the_runs_settings():
    stages = [{}, {"method": "mppi", "settings": {"sigma": 1e-9}}]
    optimizer = cbo_opt.make("cem", ZERO, 1, population=16, max_evals=64, stages=stages, elites=4)
    cbo_opt.run(optimizer, sphere, max_iterations=3)
    assert optimizer.ask().std(axis=0).max() < 1e-7  # cem would still have most of its spread
    optimizer.save("staged.npz")
    np.testing.assert_array_equal(cbo_opt.load("staged.npz").ask(), optimizer.ask())


def test_a_run_with_a_library_in_any_stage_says_from_the_start_that_it_cannot_be_saved():
    optimizer = cbo_opt.make("cem", ZERO, 1, population=16, max_evals=64, stages=[{}, {"method": "pycma"}])
    with pytest.raises(ValueError, match="cem with pycma cannot be saved"):
        optimizer.save("staged.npz")


@pytest.mark.parametrize(
    ("method", "message"), [("cme", "Stage 2: Unknown optimizer"), (3, "Stage 2: .* name")]
)
def test_a_stages_bad_method_is_refused_at_once(method, message):
    with pytest.raises(ValueError, match=message):
        cbo_opt.make("cem", ZERO, 1, max_evals=64, stages=[{}, {"method": method}])


@pytest.mark.parametrize(("diverse", "basins"), [(False, {1}), (True, {-1, 1})])
def test_a_diverse_stage_keeps_the_worse_basin_alive(diverse, basins):
    def two_wells(x):
        return np.minimum((x[:, 0] - 1) ** 2, (x[:, 0] + 1) ** 2 + 0.5)

    stages = [{"starts": 16, "scatter": 1, "sigma": 0.1}, {"starts": 4, "sigma": 1e-6, "diverse": diverse}]
    optimizer = cbo_opt.make("cem", [0.25], 1, population=16, max_evals=2 * 16 * 16 * 20, stages=stages)
    cbo_opt.run(optimizer, two_wells, max_iterations=20)
    assert set(optimizer.ask().round().ravel()) == basins


def test_a_rebound_takes_back_part_of_a_knot():
    np.testing.assert_allclose(cbo_opt.Stage(rebound=0.5).basis(3) @ [1, 0, 0], [1, -0.5, 0])


def test_a_long_wide_plan_is_expanded_without_a_square_matrix():
    x = cbo_opt.make(
        "pycma", np.zeros((400, 40)), 1, diagonal=True, population=4, max_evals=99, stages=[{"knots": 2}]
    ).ask()
    np.testing.assert_allclose(x, np.linspace(x[:, 0], x[:, -1], 400, axis=1), atol=1e-12)
    assert x.std() > 0.5
