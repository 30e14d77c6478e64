import dataclasses

import numpy as np
import pytest

import cbo_track
from cbo_track.method import stretches
from cbo_track.outputs.verdict import judge


def test_a_walk_with_sliding_feet_becomes_one_that_executes(dog, walk, motion):
    verdict = motion.verdict
    distances = np.linalg.norm(dog.places(motion.qpos[::5]) - dog.places(walk.qpos[::3]), axis=2)
    assert verdict.success
    assert verdict.body_error == pytest.approx(distances.mean(), rel=0.1)
    assert verdict.body_error < 0.02


def test_the_verdict_on_a_motion_that_drifts_off_at_a_known_speed(walk):
    times = np.arange(101) / 50
    qpos = walk.at(times)
    qpos[:, 1] += 0.19 * times
    qpos[:, 7] += 0.08
    verdict = judge(walk, qpos, executes=1.0)
    assert verdict.lost_at == pytest.approx(40 / 30)  # the first frame after 0.25 / 0.19 s
    assert verdict.joint_error == pytest.approx(0.08 / np.sqrt(8), rel=0.02)
    assert (verdict.success, verdict.executes, verdict.outcome) == (False, 0, "lost at 1.33 s")


def test_a_clip_that_flies_away_is_lost(walk):
    qpos = walk.qpos[:31].copy()
    qpos[:, 2] += 8 * np.maximum(walk.times[:31] - 0.5, 0)
    verdict = cbo_track.track(dataclasses.replace(walk, qpos=qpos), effort=0.05).verdict
    assert 0.5 < verdict.lost_at < 0.9
    assert not verdict.success


def test_a_clip_in_the_floor_is_lifted_and_a_long_one_resumes_in_the_middle(walk, monkeypatch):
    monkeypatch.setattr(stretches, "SECONDS", 1.0)
    sunk = dataclasses.replace(walk, qpos=walk.qpos - 0.2 * np.eye(15)[2])
    whole = cbo_track.track(sunk, effort=0.1, checkpoints="kept")
    assert whole.verdict.tracked
    assert whole.verdict.floor_shift == pytest.approx(0.2, abs=0.02)  # the soft feet of the clip sink by 1 cm

    firsts, real = [], stretches.track_stretch
    monkeypatch.setattr(stretches, "track_stretch", lambda *given: firsts.append(given[1]) or real(*given))
    with open("kept/stretch-1.npz", "r+b") as file:
        file.truncate(100)
    np.testing.assert_array_equal(cbo_track.track(sunk, effort=0.1, checkpoints="kept").qpos, whole.qpos)
    assert firsts == [50]
