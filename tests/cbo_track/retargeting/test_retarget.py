"""Clips are measured here by the robots' names and plain MuJoCo, which the retargeting does not use."""

import functools
import itertools

import mujoco
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.spatial.transform import Rotation

import cbo_track
from tests.cbo_track.bvh_writer import SIDES, STYLES, Style, X, Y, Z, about, fall, stance, walk, write_bvh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# The joints at the hip, knee, ankle, shoulder and elbow.
JOINTS = {
    "unitree_g1": "{}_hip_roll_joint {}_knee_joint {}_ankle_pitch_joint {}_shoulder_roll_joint {}_elbow_joint",
    "unitree_h1": "{}_hip_pitch {}_knee {}_ankle {}_shoulder_roll {}_elbow",
    "booster_t1": "{}_Hip_Pitch {}_Knee_Pitch {}_Ankle_Pitch {}_Shoulder_Roll {}_Elbow_Yaw",
}
named_robot = functools.cache(cbo_track.Robot)


@functools.cache
def doll(heading=0, extra=""):
    """A humanoid whose joints meet in points, and whose links collide only with the floor."""

    def body(name, pos, axes, end, inner="", size=0.035, ranges=("-2.8 2.8", "-2.8 2.8", "-2.8 2.8")):
        joints = "".join(
            f'<joint name="{name}_{axis}" axis="{" ".join(str(int(axis == a)) for a in "xyz")}" range="{span}"/>'
            for axis, span in zip(axes, ranges, strict=False)
        )
        return f'<body name="{name}" pos="{pos}">{joints}<geom fromto="0 0 0 {end}" size="{size}"/>{inner}</body>'

    legs = arms = ""
    for side, y in SIDES.items():
        sole = '<geom type="box" pos=".04 0 -.04" size=".1 .04 .01"/>'
        foot = body(f"{side}_ankle", "0 0 -.3", "yx", "0 0 -.01", sole, 0.01)
        shin = body(f"{side}_knee", "0 0 -.35", "y", "0 0 -.24", foot, ranges=["0 2.6"])
        legs += body(f"{side}_hip", f"0 {0.1 * y} 0", "yxz", "0 0 -.3", shin)
        hand = body(f"{side}_wrist", "0 0 -.22", "zyx", "0 0 -.08")
        forearm = body(f"{side}_elbow", "0 0 -.24", "y", "0 0 -.18", hand, ranges=["-2.6 0"])
        arms += body(f"{side}_shoulder", f"0 {0.19 * y} .3", "yxz", "0 0 -.2", forearm)
    chest = body("chest", "0 0 .1", "zyx", "0 0 .25", arms + body("head", "0 0 .45", "zy", "0 0 .05"), 0.11)
    xml = f"""<mujoco><compiler angle="radian"/><default><geom type="capsule" conaffinity="0"/></default>
    <worldbody><geom name="floor" type="plane" size="1 1 1" conaffinity="1"/>
    <body name="pelvis" pos="0 0 .9" euler="0 0 {heading}"><freejoint/><geom type="sphere" size=".05"/>{legs}{chest}
    </body></worldbody><actuator><motor joint="head_z" ctrlrange="-1 1"/></actuator>{extra}</mujoco>"""
    return cbo_track.Robot(mujoco.MjSpec.from_string(xml))


def retargeted(motion, robot, **options):
    return cbo_track.load_clip(write_bvh("clip.bvh", motion), robot, **options)


def states(clip):
    data = mujoco.MjData(clip.robot.model)
    for data.qpos in clip.qpos:
        mujoco.mj_fwdPosition(clip.robot.model, data)
        yield data


def degrees(first, second):
    cosines = (
        np.sum(first * second, axis=-1) / np.linalg.norm(first, axis=-1) / np.linalg.norm(second, axis=-1)
    )
    return np.degrees(np.arccos(cosines.clip(-1, 1)))


def off(clip, motion, joint, axis=Z):
    """The angle of that axis of one of the doll's bodies from the person's, in each frame."""
    own = np.array([data.body(joint).xmat.reshape(3, 3) @ axis for data in states(clip)])
    return degrees(own, motion.turn(joint).apply(axis))


def nearest(clip, first, second):
    """The least distance of the geoms of some bodies from those of others, in each frame."""
    model = clip.robot.model
    geoms = (np.flatnonzero(np.isin(model.geom_bodyid, bodies)) for bodies in (first, second))
    pairs = list(itertools.product(*geoms))
    return np.array(
        [min(mujoco.mj_geomDistance(model, data, *pair, 1, None) for pair in pairs) for data in states(clip)]
    )


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return cbo_track.load_clip(
        write_bvh(tmp_path_factory.mktemp("bvh") / "walk.bvh", walk(1)), named_robot("unitree_g1")
    )


@pytest.mark.filterwarnings("ignore:other. it hardly shows")  # as with x up, and a path along y = 0
@settings(max_examples=10)
@given(style=STYLES)
def test_one_motion_gives_one_clip_on_any_skeleton(plain, style):
    clip = cbo_track.load_clip(write_bvh("other.BVH", walk(1), style), plain.robot)
    np.testing.assert_allclose(clip.qpos, plain.qpos, atol=0.01)


@pytest.mark.parametrize("name", JOINTS)
def test_a_walk_on_real_robots(name):
    motion, robot = walk(1.4), named_robot(name)
    motion.path[:, 0] *= 1.2  # the person's planted feet slide at 12 cm/s
    clip, misses = retargeted(motion, robot), []
    for side in SIDES:
        names = JOINTS[name].replace("{}", side.title() if name == "booster_t1" else side).split()
        anchors = np.array([[data.joint(joint).xanchor.copy() for joint in names] for data in states(clip)])
        for bone, joint in [(0, "hip"), (1, "knee"), (3, "shoulder")]:
            misses.append(
                degrees(anchors[:, bone + 1] - anchors[:, bone], motion.turn(f"{side}_{joint}").apply(-Z))
            )
        stands, ankle = stance(clip.times, side), robot.model.joint(names[2]).bodyid[0]
        speeds = 30 * np.linalg.norm(np.diff(anchors[:, 2], axis=0), axis=1)
        assert speeds[stands[1:] & stands[:-1]].mean() < 0.03
        heights = nearest(clip, [0], [ankle, *np.flatnonzero(robot.model.body_parentid == ankle)])
        assert -0.005 < heights.min() <= heights[stands].max() < 0.01 < 0.04 < heights.max()
    assert np.mean(misses) < 4
    assert np.abs(np.diff(clip.qpos[:, 7:], axis=0)).max() < 0.5
    low, high = robot.joint_limits.T
    assert (clip.qpos[:, 7:] > low - 1e-5).all() and (clip.qpos[:, 7:] < high + 1e-5).all()


@pytest.mark.parametrize("heading", [0, 1.57, 3.14])
def test_the_trunk_head_and_wrists_of_a_robot_that_faces_any_way(heading):
    motion = walk(np.pi / 2)  # the head turns both ways equally
    clip = retargeted(motion, doll(heading))
    for joint, axis in [
        ("pelvis", X),
        ("chest", X),
        ("head", X),
        ("left_wrist", Z),
        ("right_wrist", Z),
        ("left_knee", Z),
    ]:
        assert off(clip, motion, joint, axis).mean() < 4, joint


def test_a_body_that_falls_stays_out_of_the_floor_and_lies_on_it():
    clip = retargeted(fall(1.5, 0.8), doll())
    assert nearest(clip, [0], clip.robot.bodies).min() > -0.002
    assert nearest(clip, [0], [clip.robot.model.body("chest").id])[-1] < 0.01


def test_arms_stay_out_of_the_trunk_and_each_other_though_the_model_lets_them_in():
    motion, model = walk(1), doll().model
    for side, y in SIDES.items():
        motion.turns[f"{side}_shoulder"] = arm = about(Z, -y * np.linspace(0, 1.6, 31)) * about(Y, [-0.2])
        motion.turns[f"{side}_elbow"] = motion.turns[f"{side}_wrist"] = arm * about(Y, [-1.4])
    clip = retargeted(motion, doll())
    left, right = ([model.body(f"{side}_{joint}").id for joint in ("elbow", "wrist")] for side in SIDES)
    assert -0.003 < nearest(clip, left + right, [model.body("chest").id]).min() < 0.01
    assert nearest(clip, left, right).min() > -0.003


def test_a_foot_that_the_person_drags_forward_is_lifted():
    motion = walk(lift=0.005)
    clip = retargeted(motion, doll())
    heights = nearest(clip, [0], [doll().model.body("left_ankle").id])
    assert heights.max() > 0.015


def test_a_foot_that_would_land_on_the_other_lands_beside_it():
    motion, share = walk(1), np.minimum(np.arange(31) / 18, 1)
    motion.path[:] = 0.9 * Z
    for side, lean, lift in [
        ("left", -0.16 * share, 0.6 * np.sin(np.pi * share)),
        ("right", [0.16], 0 * share),
    ]:
        motion.turns[f"{side}_hip"] = about(X, lean) * about(Y, -0.15 - lift)
        motion.turns[f"{side}_knee"] = about(X, lean) * about(Y, 0.15 + lift)
    clip = retargeted(motion, doll())
    left, right = ([doll().model.body(f"{side}_ankle").id] for side in SIDES)
    assert nearest(clip, [0], left)[-5:].max() < 0.003 and nearest(clip, left, right).min() > -0.003


def test_an_arm_that_circles_past_the_shoulders_limit_comes_back():
    motion = walk(3)
    arm = about(Y, -2 * np.pi * np.minimum(np.arange(91) / 30, 1)) * about(X, [0.3])
    motion.turns |= {"left_shoulder": arm} | dict.fromkeys(
        ["left_elbow", "left_wrist"], arm * about(Y, [-0.5])
    )
    clip = retargeted(motion, doll())
    assert off(clip, motion, "left_shoulder")[-10:].max() < 3
    assert np.abs(np.diff(clip.qpos[:, 7:], axis=0)).max() < 0.5


def test_coupled_joints_stay_coupled():
    robot = doll(extra='<equality><joint joint1="left_elbow_y" joint2="right_elbow_y"/></equality>')
    for data in states(retargeted(walk(0.5), robot)):
        assert data.joint("left_elbow_y").qpos == pytest.approx(data.joint("right_elbow_y").qpos, abs=0.01)


def test_a_part_starts_at_the_origin_and_faces_x():
    motion = walk()
    turn = Rotation.from_rotvec([0, 0, 2])
    motion.path, motion.turns = (
        turn.apply(motion.path),
        {joint: turn * own for joint, own in motion.turns.items()},
    )
    clip = retargeted(motion, doll(), start=0.5, end=1.0)
    np.testing.assert_allclose(clip.qpos[[0, -1], :2], [[0, 0], [0.3 * 0.65 / 0.85, 0]], atol=0.02)


def test_the_robots_limbs_may_be_named():
    ends = "left_ankle, right_ankle, left_wrist, right_wrist"
    np.testing.assert_array_equal(
        retargeted(walk(0.3), doll(), robot_limbs=ends).qpos, retargeted(walk(0.3), doll()).qpos
    )
    with pytest.raises(ValueError, match="takes 4 bodies"):
        retargeted(walk(0.3), doll(), robot_limbs=["left_ankle"])


def test_what_cannot_be_retargeted_is_refused(dog):
    with pytest.raises(ValueError, match=r"dog\.xml: a limb of it has 2 joints"):
        retargeted(walk(0.3), dog)
    with pytest.raises(ValueError, match="shoulders are not above its hips"):
        retargeted(walk(0.3), "unitree_go1")
    with pytest.raises(ValueError, match=r"clip\.bvh: --joint-order does not apply"):
        retargeted(walk(0.3), doll(), joint_order="isaac")
    with pytest.raises(ValueError, match=r"A clip must last from 0\.2"):
        retargeted(walk(0), doll())
    cut = walk(1)
    cut.path[20:] += X
    with pytest.raises(ValueError, match=r"jumps by .* after frame 19"):
        retargeted(cut, doll())


def test_a_poor_result_comes_with_a_warning():
    treadmill = walk(1)
    treadmill.path[:, 0] = -0.5 * np.arange(31) / 30
    with pytest.warns(UserWarning, match="no foot is ever planted"):
        retargeted(treadmill, doll())
    with pytest.warns(UserWarning, match="clip: it hardly shows which axis is up.*give --up [yz]"):
        cbo_track.load_clip(
            write_bvh("clip.bvh", fall(), Style(up="z", heading=-np.pi / 2)), doll(), start=1.7
        )
    stairs = walk(2.5)
    stairs.path[:, 2] += np.clip(np.arange(76) / 30 - 0.7, 0, 0.3)
    with pytest.warns(UserWarning, match="as on stairs"):
        retargeted(stairs, doll())
    stiff = "".join(f'<joint joint1="{side}_elbow_y" polycoef="-2.5 0 0 0 0"/>' for side in SIDES)
    with pytest.warns(UserWarning, match=r"limbs are \d\d° from the person's"):
        retargeted(walk(0.3), doll(extra=f"<equality>{stiff}</equality>"))


@pytest.mark.long
def test_a_retargeted_walk_is_tracked():
    assert cbo_track.track(retargeted(walk(), named_robot("unitree_g1"))).verdict.tracked
