import dataclasses

import numpy as np
import pytest

import cbo_track
from cbo_track.method import stretches
from cbo_track.method.execution import player_of
from cbo_track.method.feedforward import feedforward
from cbo_track.method.polish import TrackingCost, polish
from cbo_track.method.search import quick_fitter, tracking_problem
from cbo_track.method.target import Target, on_the_floor
from cbo_track.outputs.verdict import judge


def test_a_walk_with_sliding_feet_becomes_one_that_executes(dog, walk, motion):
    verdict = motion.verdict
    distances = np.linalg.norm(dog.places(motion.qpos[::5]) - dog.places(walk.qpos[::3]), axis=2)
    assert verdict.success
    assert verdict.executes == motion.report.share >= 0.8
    assert "20 ms late, sensor noise ×1. The controller needs the whole state" in verdict.execution
    assert verdict.body_error == pytest.approx(distances.mean(), rel=0.1)
    assert verdict.body_error < 0.02


def test_the_verdict_on_a_motion_that_drifts_off_at_a_known_speed(dog, walk):
    times = np.arange(101) / 50
    qpos = walk.at(times)
    qpos[:, 1] += 0.178 * dog.size * times / 1.32
    qpos[:, 7] += 0.08
    verdict = judge(walk, qpos)
    assert verdict.lost_at == pytest.approx(40 / 30)  # the first frame after 1.32 s
    assert verdict.joint_error == pytest.approx(0.08 / np.sqrt(8), rel=0.02)
    assert (verdict.success, verdict.executes) == (False, 0)
    assert verdict.outcome == "lost at 1.33 s: the base's place is too far off"


@pytest.mark.parametrize(
    ("columns", "change", "rows", "cause"),
    [
        (np.s_[3:7], [-0.1, 0, 0, 0.45], np.s_[-3:], "the base's orientation"),
        (8, 1.0, np.s_[-3:], "front_left_knee"),
        (8, 1.0, np.s_[40:60], "front_left_knee"),
        (8, 1.0, np.s_[40:45], "tracked"),
        (15, 0.2, np.s_[-3:], "the object's place"),
        (np.s_[18:22], [-1, 1, 0, 0], np.s_[-3:], "the object's orientation"),
        (15, 0.06, np.s_[:], "the object was not kept"),
        (9, np.nan, np.s_[-1:], "blows up"),
    ],
)
def test_success_means_all_of_the_clip_to_its_last_state(dog_file, walk, columns, change, rows, cause):
    robot = cbo_track.Robot(dog_file, cbo_track.Box((0.1, 0.1, 0.1)))
    box = np.tile([2, 0, 0.1, 1, 0, 0, 0], (len(walk.qpos), 1))
    clip = cbo_track.Clip(robot, np.hstack([walk.qpos, box]), walk.fps, has_object=True)
    qpos = clip.at(np.arange(101) / 50)
    qpos[rows, columns] += change
    verdict = judge(clip, qpos)
    assert cause in verdict.outcome
    assert verdict.success == verdict.tracked == (cause == "tracked")


def test_a_still_clip_has_a_modest_roughness(dog, walk):
    still = dataclasses.replace(walk, qpos=np.tile(walk.qpos[0], (31, 1)))
    qpos = np.tile(walk.qpos[0], (51, 1))
    qpos[:, 7:] += 0.25 * (np.arange(51)[:, None] / 50) ** 2  # at 0.5 rad/s²
    assert judge(still, qpos).roughness == pytest.approx(0.5)


@pytest.mark.parametrize("floating", [0, 0.3])
def test_the_floor_of_a_jump_is_where_it_takes_off(dog, walk, floating):
    flight, qpos = np.clip(np.arange(25) / 30 - 0.07, 0, 0.66), np.tile(walk.qpos[0], (25, 1))
    qpos[:, 2] += floating + 9.81 * flight * (0.66 - flight) / 2
    assert on_the_floor(cbo_track.Clip(dog, qpos, 30))[1] == pytest.approx(-floating, abs=0.04)


def test_the_polish_lowers_the_cost_of_a_noisy_run(dog, walk, motion):
    target = Target.of(walk).part(0, 25)
    player, cost = player_of(dog, target.start()), TrackingCost(target).cost
    noisy = player.play(motion.commands[:25] + np.random.default_rng(0).normal(0, 0.15, (25, 8)))
    polished = polish(target, player, quick_fitter(tracking_problem(target, target.start()), 0), noisy, 0.5)
    assert polished.cost == cost(player.play(polished.run.commands)) < cost(noisy) / 2


def test_a_clip_that_flies_away_is_lost(walk):
    qpos = walk.qpos[:31].copy()
    qpos[:, 2] += 8 * np.maximum(walk.times[:31] - 0.5, 0)
    verdict = cbo_track.track(dataclasses.replace(walk, qpos=qpos), effort=0.05).verdict
    assert 0.4 < verdict.lost_at < 0.9  # the search sees the launch coming, and may leave the clip first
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


def test_hands_squeeze_a_box_while_it_is_off_the_floor():
    robot = cbo_track.Robot("unitree_g1", cbo_track.Box((0.1, 0.12, 0.1), mass=0.5))
    qpos = np.tile(robot.model.key_qpos[0], (80, 1))
    qpos[:, robot.item[:3]] = 0.1, 0, 0.1
    qpos[40:, robot.item[2]] = 0.65  # between the hands
    still, shoulders = np.zeros((80, robot.model.nv)), [16, 23]  # their rolls, left and right
    squeeze = np.subtract(*(feedforward(robot, qpos, still, 0, has_object=flag) for flag in (True, False)))
    assert not squeeze[:10].any()
    # 20 N, about 0.35 m under each shoulder, from servos of 14 N m/rad.
    np.testing.assert_allclose(squeeze[70, shoulders], [-0.49, 0.49], rtol=0.25)
