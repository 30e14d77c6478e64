"""The option `stop_at`."""

import numpy as np
import pytest

import cbo_envs
from cbo_envs.tasks.stopping import pace


def test_the_pace_rises_and_falls():
    np.testing.assert_allclose(pace(np.array([0, 0.5, 1.2, 2.25, 2.5, 9]), 2.5), [0, 0.5, 1, 0.25, 0, 0])


@pytest.mark.parametrize(("name", "way"), [("humanoid-walk", 2.0), ("walker-run", 5.5)])
def test_a_lunge_passes_only_without_it(name, way):
    running, stopping = cbo_envs.make_task(name), cbo_envs.make_task(name, stop_at=2.5)
    state = running.start(np.random.default_rng(0))
    state["qpos"][0] = way
    assert stopping.ended_well(state)
    state["qvel"][0] = 2.0
    assert running.ended_well(state) and not stopping.ended_well(state)
    assert set(stopping.term_names) - set(running.term_names) == {"rest"}
    with pytest.raises(ValueError, match="stop_at must be at least 2 s"):
        cbo_envs.make_task(name, stop_at=1)
