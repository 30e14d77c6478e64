"""The options of built-in tasks, whether a constructor reads them or passes them on."""

import pytest

import cbo_envs

DEFAULTS = {
    "horizon": 4.0,
    "num_knots": 40,
    "max_timestep": 0.01,
    "interpolation": "zero",
    "start_noise": 0.0,
}


def test_they_are_listed_kept_and_checked():
    assert cbo_envs.listings()["hopper-goal"].options == DEFAULTS | {"goal_distance": 2.0}
    task = cbo_envs.make_task("hopper-goal", num_knots=5).replace(goal_distance=1.0)
    assert task.options == DEFAULTS | {"num_knots": 5, "goal_distance": 1.0}
    assert (task.num_knots, task.horizon, task.goal_distance) == (5, 4.0, 1.0)
    with pytest.raises(ValueError, match="Did you mean 'horizon'"):
        task.replace(horison=1)
