"""The ask-tell object, and its ranking under constraints."""

import numpy as np
import pytest

import cbo_opt

ZERO = np.zeros(2)


def sphere(x):
    return ((x - 1) ** 2).reshape(len(x), -1).sum(axis=1)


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


def test_misuse_of_tell_loses_nothing():
    optimizer = cbo_opt.make("cbo", ZERO, 1, population=4)
    with pytest.raises(RuntimeError, match="before ask"):
        optimizer.tell(np.zeros((4, 2)), np.zeros(4))
    x = optimizer.ask()
    with pytest.raises(ValueError, match=r"costs must have shape \(4,\)"):
        optimizer.tell(x, np.zeros(3))
    with pytest.raises(ValueError, match=r"x must have shape \(4, 2\)"):
        optimizer.tell(x[:3], np.zeros(3))
    with pytest.raises(ValueError, match="another order, with some of them changed, repeated"):
        optimizer.tell(x[[1, 2, 3, 3]], np.zeros(4))
    optimizer.tell(x, sphere(x))
    assert optimizer.evaluations == 4


class Listener(cbo_opt.Engine):
    population, told = 3, None

    def __init__(self, setup):
        Listener.told = []

    def ask(self):
        return np.zeros((3, 2))

    def tell(self, x, costs):
        Listener.told += costs.tolist()


class Spread(Listener):
    def ask(self):
        return np.array([[0.1, 1 / 3], [2 / 3, 0.2], [-1 / 7, 0.9]])


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (lambda x: x[[2, 0, 1]].astype(np.float32), [2, 3, 1]),
        (lambda x: x[[1, 0, 2]].round(4).tolist(), [2, 1, 3]),
        (lambda x: x[::-1] + 5, [1, 2, 3]),
        (lambda x: x[[2, 1, 2]], [1, 2, 3]),
    ],
)
def test_rounded_points_find_their_place_and_changed_ones_keep_theirs(edit, expected):
    optimizer = cbo_opt.make(Spread, ZERO, 1)
    optimizer.tell(edit(optimizer.ask()), [1, 2, 3])
    assert Listener.told == expected


@pytest.mark.parametrize(("cost", "violation"), [(1, 1), (1e50, 1), (1e-50, 1e-50), (1, 1e50)])
def test_constraints_rank_alike_at_any_scale_and_across_batches(cost, violation):
    optimizer = cbo_opt.make(Listener, ZERO, 1)
    optimizer.tell(optimizer.ask(), cost * np.array([1.0, 2, 3]), violation * np.array([3.0, 1, 2]))
    optimizer.tell(optimizer.ask(), cost * np.array([9.0, 8, 0]), violation * np.array([0.0, -1, 4]))
    assert np.argsort(Listener.told).tolist() == [4, 3, 1, 2, 0, 5]


def test_bounds_given_as_a_pair_for_each_coordinate_get_a_warning():
    with pytest.warns(UserWarning, match="not a pair for each"):
        cbo_opt.make(Listener, ZERO, 1, bounds=[(-5, 5), (-5, 5)])
