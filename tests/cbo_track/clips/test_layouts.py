"""One walk of the G1, written in many layouts and read back."""

import warnings

import mujoco
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import cbo_track

# As BeyondMimic's policies list them.
ISAAC = [
    0,
    6,
    12,
    1,
    7,
    13,
    2,
    8,
    14,
    3,
    9,
    15,
    22,
    4,
    10,
    16,
    23,
    5,
    11,
    17,
    24,
    18,
    25,
    19,
    26,
    20,
    27,
    21,
    28,
]
SPELLINGS = ["{}", "{} (rad)", "q_{}", "robot/{}", "{}.position", "dof_pos.{}"]
POSE_NAMES = [
    ("{}", "q{}"),
    ("root_pos_{}", "root_rot_{}"),
    ("Pelvis.{} [m]", "Pelvis.quat.{}"),
    ("p{}", "quat {}"),
]


@pytest.fixture(scope="module")
def walk():
    """It heads off the x axis, so that the base's orientation is not the same in either order of a quaternion."""
    clip = cbo_track.example_clip("unitree_g1", 1.5)
    qpos, turn = clip.qpos.copy(), Rotation.from_euler("z", 0.7)
    qpos[:, :3], qpos[:, 3:7] = turn.apply(qpos[:, :3]), turn.as_quat(scalar_first=True)
    return cbo_track.Clip(clip.robot, qpos, 50)


def in_a_world(places, turns, up, order):
    """From wxyz quaternions with z up."""
    tilt = Rotation.from_euler("x", {"z": 0, "y": -90, "-z": 180}[up], degrees=True)
    tilted = (
        (tilt * Rotation.from_quat(turns.reshape(-1, 4), scalar_first=True)).as_quat().reshape(turns.shape)
    )
    return places @ tilt.as_matrix().T, tilted[..., ["xyzw".index(axis) for axis in order]]


def assert_reads_back(file, walk):
    with warnings.catch_warnings(action="ignore"):
        clip = cbo_track.load_clip(file, walk.robot)
    assert clip.fps == 50
    np.testing.assert_allclose(walk.robot.places(clip.qpos), walk.robot.places(walk.qpos), atol=1e-6)
    np.testing.assert_allclose(clip.qpos[:, 7:], walk.qpos[:, 7:], atol=1e-6)


@settings(max_examples=25)
@given(
    spelling=st.none() | st.sampled_from(SPELLINGS),
    pose_names=st.sampled_from(POSE_NAMES),
    order=st.sampled_from(["xyzw", "wxyz"]),
    up=st.sampled_from(["z", "z", "y", "-z"]),
    clock=st.sampled_from(["name", "comment", "seconds", "milliseconds"]),
    is_reordered=st.booleans(),
    in_degrees=st.booleans(),
    seed=st.integers(0, 99),
)
def test_any_csv(
    walk, tmp_path_factory, spelling, pose_names, order, up, clock, is_reordered, in_degrees, seed
):
    rng, count = np.random.default_rng(seed), len(walk.qpos)
    joints = (rng.permutation(29) if spelling else ISAAC) if is_reordered else np.arange(29)
    angles = walk.qpos[:, 7:][:, joints] * (180 / np.pi if in_degrees else 1)
    table = np.hstack([*in_a_world(walk.qpos[:, :3], walk.qpos[:, 3:7], up, order), angles])
    header = [*map(pose_names[0].format, "xyz"), *map(pose_names[1].format, order)]
    if spelling:
        spelling = spelling.replace("rad", "deg" if in_degrees else "rad")
        header += [spelling.format(walk.robot.joint_names[joint]) for joint in joints]
        header, table = [*header, "left_contact"], np.c_[table, np.arange(count) % 2]
    if clock.endswith("seconds"):
        times = (1000 if clock == "milliseconds" else 1) * (
            7 + np.arange(count) / 50 + rng.uniform(0, 2e-3, count)
        )
        header, table = ["time", *header], np.c_[times, table]
    lines = ["# fps: 50"] * (clock == "comment") + [",".join(header)] * bool(spelling)
    file = tmp_path_factory.mktemp("clip") / ("walk_50hz.csv" if clock == "name" else "walk.csv")
    np.savetxt(file, table, delimiter=",", header="\n".join(lines), comments="")
    assert_reads_back(file, walk)


@settings(max_examples=20)
@given(
    layout=st.sampled_from(["bodies", "qpos", "quaternion first", "root"]),
    has_names=st.booleans(),
    order=st.sampled_from(["xyzw", "wxyz"]),
    up=st.sampled_from(["z", "z", "y"]),
    clock=st.sampled_from([{"fps": [50]}, {"frequency": 50.0}, {"dt": 0.02}]),
    is_reordered=st.booleans(),
    seed=st.integers(0, 99),
)
def test_any_npz(walk, tmp_path_factory, layout, has_names, order, up, clock, is_reordered, seed):
    rng, model = np.random.default_rng(seed), walk.robot.model
    data, poses = mujoco.MjData(model), []
    for data.qpos in walk.qpos:
        mujoco.mj_kinematics(model, data)
        poses.append(np.hstack([data.xpos, data.xquat]))
    places, turns = in_a_world(*np.split(np.array(poses), [3], axis=2), up, order)
    joints = (rng.permutation(29) if has_names else ISAAC) if is_reordered else np.arange(29)
    some = rng.permutation(np.arange(2, model.nbody))[:13]
    bodies, angles = some if has_names else [1, *some], walk.qpos[:, 7:][:, joints]
    arrays = {
        "bodies": {"joint_pos": angles, "body_pos_w": places[:, bodies], "body_quat_w": turns[:, bodies]},
        "qpos": {"qpos": np.hstack([places[:, 1], turns[:, 1], angles])},
        "quaternion first": {"qpos": np.hstack([turns[:, 1], places[:, 1], angles])},
        "root": {"dof_pos": angles, "root_pos": places[:, 1], "root_rot": turns[:, 1]},
    }[layout]
    if has_names:
        arrays["joint_names"] = np.array(walk.robot.joint_names)[joints]
        arrays["body_names"] = [model.body(body).name for body in bodies]
    file = tmp_path_factory.mktemp("clip") / "walk_120hz.npz"  # as it was named before it was converted
    np.savez(file, **arrays, **clock)
    assert_reads_back(file, walk)


def test_joints_that_a_file_lacks_stay_at_rest_unless_they_bear_weight(walk):
    names = np.array(walk.robot.joint_names)

    def load(is_kept):
        qpos = walk.qpos[:, np.r_[[True] * 7, is_kept]]
        np.savez("clip.npz", qpos=qpos, frequency=50, joint_names=["root", *names[is_kept]])
        return cbo_track.load_clip("clip.npz", walk.robot)

    is_elbow = np.char.count(names, "elbow") > 0
    with pytest.warns(UserWarning, match="stay at rest: left_elbow_joint, right_elbow_joint"):
        np.testing.assert_allclose(
            load(~is_elbow).qpos[:, 7:], np.where(is_elbow, 0, walk.qpos[:, 7:]), atol=1e-12
        )
    with pytest.raises(ValueError, match="lacks 1 of the robot's joints: left_knee_joint"):
        load(names != "left_knee_joint")
