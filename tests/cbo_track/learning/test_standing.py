"""The steps before and after a clip."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cbo_track
from cbo_track.learning import standing
from cbo_track.robots import floor


@pytest.mark.parametrize("seed", range(5))
def test_any_part_of_a_walk_gets_a_smooth_way_from_and_to_rest(dog, seed):
    rng, walk = np.random.default_rng(seed), cbo_track.example_clip(dog, 3.0)
    first, turn = rng.integers(0, 60), Rotation.from_euler("z", rng.uniform(-np.pi, np.pi))
    qpos = walk.qpos[first : first + 25].copy()
    qpos[:, :3] = turn.apply(qpos[:, :3]) + np.r_[rng.normal(size=2), 0]
    qpos[:, 3:7] = (turn * Rotation.from_quat(qpos[:, 3:7], scalar_first=True)).as_quat(scalar_first=True)
    clip = dataclasses.replace(walk, qpos=qpos)

    whole, own = standing.from_standing_to_standing(clip)
    np.testing.assert_allclose(whole.qpos[own], clip.at(np.arange(own.stop - own.start) / 50), atol=1e-9)
    for still in (whole.qpos[:10], whole.qpos[-25:]):
        np.testing.assert_allclose(still[:, 7:], np.tile([0.7, -1.4], (len(still), 4)), atol=2e-3)
        assert np.ptp(still[:, :3], axis=0).max() < 1e-6
        assert abs(floor.clearance(dog, still[0])) < 1e-3
    assert np.abs(np.diff(whole.qpos[:, :3], 2, axis=0)).max() * 50**2 < 8
    assert np.abs(np.diff(whole.qpos[:, 7:], axis=0)).max() < 0.15
    for added in (whole.qpos[: own.start], whole.qpos[own.stop :]):
        footing = floor.footing_of(dog, added, 50)
        assert footing.heights.min() > floor.footing_of(dog, qpos, 30).heights.min() - 0.005
        assert np.median(footing.speeds) < 0.01
