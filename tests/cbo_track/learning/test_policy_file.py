"""The ONNX file: it acts as the network did in training, and any file of its layout is read and judged."""

import jax
import mujoco
import numpy as np
import onnx
import pytest

import cbo_track
from cbo_envs.closed_loop.turns import moved
from cbo_plan.learning.networks import Network
from cbo_track.learning import exporting, inputs, sensing
from cbo_track.learning.plants import Models
from cbo_track.learning.reference import Reference
from cbo_track.learning.standing import from_standing_to_standing, standing_pose
from cbo_track.learning.worlds import TrackingWorlds
from cbo_track.method.target import Target

NAMES = [f"{e}_{s}_{j}" for e in ("front", "back") for s in ("left", "right") for j in ("hip", "knee")]


@pytest.fixture(scope="module")
def reference(dog_xml):
    """Of a dog whose actuators are not in the joints' order, and whose anchor is a thigh."""
    motors = dog_xml[dog_xml.index("<motor") : dog_xml.index("</actuator>")]
    xml = dog_xml.replace(motors, "".join(f"{motor}>" for motor in motors.split(">")[-2::-1]))
    robot = cbo_track.Robot(mujoco.MjSpec.from_string(xml.replace("back_left_thigh", "torso_link")))
    target = Target.of(from_standing_to_standing(cbo_track.example_clip(robot, 1.0))[0])
    return Reference.of(
        target, target.qpos, target.qvel, target.feedforward()[:-1], np.zeros((target.commands, 8, 28))
    )


def state_at(reference, frame, qpos, qvel):
    model, data = reference.robot.model, mujoco.MjData(reference.robot.model)
    data.qpos = qpos
    mujoco.mj_kinematics(model, data)
    parts = (
        qpos,
        qvel,
        data.xpos[[reference.anchor, *reference.feet]],
        data.xmat[reference.anchor].reshape(3, 3),
    )
    return sensing.State(*(part[None].astype(np.float32) for part in parts), np.array([frame]))


def inputs_at(senses, state, last_action):
    """With no noise."""
    last, exact = last_action[None].astype(np.float32), np.full((1, senses.sensors), 0.5, np.float32)
    return senses(state, last, np.zeros(1, bool), state.frame, exact, 0 * last, 0 * last)[1]


@pytest.mark.parametrize("is_breadth_first", [False, True])
def test_the_file_acts_as_the_network_does_in_training(reference, is_breadth_first):
    rng, robot, senses = np.random.default_rng(0), reference.robot, sensing.Sensing(reference)
    network = Network.new(30 + 24, (16, 16), 8, inputs.first_codes(reference), rng)
    network.weights[-1] *= 50
    order = exporting.breadth_first(reference) if is_breadth_first else (np.arange(8), np.arange(9))
    content = exporting.to_onnx(reference, network, "test", *order)
    onnx.checker.check_model(content, full_check=True)
    policy = cbo_track.OnnxPolicy(content, robot, "test")
    listed = {one.key: one.value for one in onnx.load_from_string(content).metadata_props}["joint_names"]
    assert listed.split(",") == (NAMES[::2] + NAMES[1::2] if is_breadth_first else NAMES[::-1])

    action, largest = np.zeros(8), 0
    for step in range(len(reference.qpos) + 5):
        frame = min(step, len(reference.qpos) - 1)
        qpos = moved(robot.model, reference.qpos[frame], rng.normal(0, 0.05 * (step > 0), (1, 14)))[0]
        qvel = reference.qvel[frame] + rng.normal(0, 0.5, 14)
        state = state_at(reference, frame, qpos, qvel)
        action = np.array(network(inputs_at(senses, state, action), state.frame, jax.nn.relu))[0]
        wanted = reference.commands[frame] + inputs.CORRECTION * action
        np.testing.assert_allclose(policy.act({"qpos": qpos, "qvel": qvel}), wanted, atol=2e-4)
        largest = max(largest, np.abs(action).max())
    assert largest > 0.1


def test_the_balance_inputs_are_the_feet_from_the_centre_of_mass(reference):
    model, frame, senses = reference.robot.model, 90, sensing.Sensing(reference)
    data, change = mujoco.MjData(model), np.random.default_rng(0).normal(0, 1e-3, 14)

    def feet(qpos):
        data.qpos = qpos
        mujoco.mj_forward(model, data)
        return data.xpos[reference.feet] - data.subtree_com[1]

    qpos, qvel = reference.qpos[frame], reference.qvel[frame]
    other = moved(model, qpos, change[None])[0]
    seen = inputs_at(senses, state_at(reference, frame, other, qvel + change), np.zeros(8))[0, 30:].reshape(
        4, 2, 3
    )
    np.testing.assert_allclose(seen[:, 0] * inputs.FOOT_PLACE, feet(other) - feet(qpos), atol=5e-6)
    np.testing.assert_allclose(seen[:, 1] * inputs.FOOT_SPEED, feet(other) - feet(qpos), atol=5e-6)


def test_worlds_end_episodes_that_fall_and_no_others(reference):
    rng, senses = np.random.default_rng(0), sensing.Sensing(reference)
    models = Models(reference, rng, quick=True)
    for action, falls in [(0.0, False), (6.0, True)]:
        worlds = TrackingWorlds(senses, models, 64, rng, whole_runs=True)
        worlds.push = 0
        outcomes = [worlds.step(np.full((64, 8), action, np.float32)) for _ in range(18 + 30 * falls)]
        rewards, fell, _ = map(np.array, zip(*outcomes, strict=True))
        assert fell.any(axis=0).mean() == falls
        assert (rewards[-1].mean() > 4.5) != falls


def foreign_file(path, dog, kp=60.0, first=0, obs=49, metadata=()):
    """It stands for a second, and its actions are a thousandth of eight of its inputs from the `first`."""
    pose = standing_pose(dog)
    tables = {
        "joint_pos": pose[7:],
        "joint_vel": np.zeros(8),
        "body_pos_w": pose[None, :3],
        "body_quat_w": pose[None, 3:7],
    }
    outputs = ", ".join(f"float{[1, *value.shape]} {name}" for name, value in tables.items())
    model = onnx.parser.parse_model(
        f"""<ir_version: 8, opset_import: ["": 13]>
        other (float[1, {obs}] obs, float[1, 1] time_step) => (float[1, 8] actions, {outputs})
        {{ actions = MatMul(obs, picks) {" ".join(f"{name} = Identity(the_{name})" for name in tables)} }}"""
    )
    constants = {f"the_{name}": value[None] for name, value in tables.items()} | {
        "picks": np.eye(obs, 8, -first) / 1000
    }
    model.graph.initializer.extend(
        onnx.numpy_helper.from_array(np.float32(v), k) for k, v in constants.items()
    )
    stated = {
        "joint_names": ",".join(NAMES),
        "joint_stiffness": str(kp),
        "joint_damping": ", ".join(["2.000"] * 8),
    }
    stated |= {
        "default_joint_pos": ",".join(["0.7,-1.4"] * 4),
        "action_scale": "1",
        "anchor_body_name": "trunk",
    }
    stated |= {"body_names": "trunk"} | dict(metadata)
    onnx.helper.set_model_props(model, {key: value for key, value in stated.items() if value is not None})
    onnx.save(model, path)
    return path


def test_the_observation_by_hand(dog, tmp_path):
    qpos, qvel = standing_pose(dog), np.arange(14.0)
    facing_y, tipped = np.array([0.5**0.5, 0, 0, 0.5**0.5]), np.zeros(4)
    mujoco.mju_mulQuat(tipped, facing_y, np.array([np.cos(0.15), 0, np.sin(0.15), 0]))
    seen = []
    for first in range(0, 48, 8):
        policy = cbo_track.load_onnx(foreign_file(tmp_path / "p.onnx", dog, first=first), dog)
        policy.act({"qpos": np.r_[qpos[:3], facing_y, qpos[7:]], "qvel": 0 * qvel})
        seen += [
            *1000 * (policy.act({"qpos": np.r_[1, 2, 3, tipped, qpos[7:] + 0.1], "qvel": qvel}) - qpos[7:])
        ]
    turn = [np.cos(0.3), 0, 0, 1, np.sin(0.3), 0]
    np.testing.assert_allclose(
        seen[:41], [*qpos[7:], *[0] * 8, *turn, 3, 4, 5, *[0.1] * 8, *range(6, 14)], atol=1e-4
    )


def test_a_file_acts_on_an_mjdata_and_refuses_a_broken_reading(dog, tmp_path):
    policy = cbo_track.load_onnx(foreign_file(tmp_path / "p.onnx", dog, first=33), dog)  # it gives the speeds
    data = mujoco.MjData(policy.model)
    data.qvel = np.arange(14.0)
    np.testing.assert_allclose(1000 * (policy.act(data) - standing_pose(dog)[7:]), range(6, 14), atol=1e-4)
    data.qvel[3] = np.nan
    with pytest.raises(ValueError, match="qvel"):
        policy.act(data)


@pytest.mark.parametrize(("kp", "holds"), [(60.0, True), (0.1, False)])
def test_a_file_is_judged_with_its_own_servos(dog, tmp_path, kp, holds):
    policy = cbo_track.load_onnx(foreign_file(tmp_path / "p.onnx", dog, kp), dog)
    verdict = cbo_track.judge_policy(policy, changes={"samples": 3})
    assert (verdict.success, verdict.calm.successes, verdict.calm.needs_whole_state) == (
        holds,
        3 * holds,
        False,
    )
    assert (verdict.calm.conditions.push, verdict.pushed.conditions.push) == (0, 0.5)
    assert len(verdict.run) > 150
    if holds:
        assert verdict.joint_error == pytest.approx(
            np.sqrt(np.mean((verdict.run - verdict.wanted)[1, 7:] ** 2)), abs=0.01
        )
    else:
        assert "'height' is broken" in verdict.calm.why()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"obs": 55}, "its inputs are {'obs': 55"),
        ({"metadata": {"observation_names": "command,base_lin_vel"}}, "base_lin_vel"),
        ({"metadata": {"joint_names": "front_left_hip"}}, "its 1 joint_names are not those"),
        ({"metadata": {"joint_names": "elbow"}}, "elbow"),
        ({"metadata": {"joint_damping": None}}, "lacks joint_damping"),
        ({"metadata": {"action_scale": "1,2"}}, "action_scale is not 8 numbers"),
        ({"metadata": {"action_scale": "nan"}}, "action_scale"),
        ({"metadata": {"body_names": "trunk,head"}}, r"body_pos_w of shape \(1, 2, 3\)"),
        ({"metadata": {"anchor_body_name": "head"}}, "the anchor, head"),
    ],
)
def test_a_file_of_another_layout_is_refused_with_the_cause(dog, tmp_path, changes, message):
    with pytest.raises(ValueError, match=f"p.onnx is not a policy for this robot: .*{message}"):
        cbo_track.load_onnx(foreign_file(tmp_path / "p.onnx", dog, **changes), dog)


@pytest.mark.parametrize("share", [0, 0.5])
def test_a_cut_off_file_is_refused(dog, tmp_path, share):
    file = foreign_file(tmp_path / "p.onnx", dog)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(ValueError, match="onnxruntime cannot load it"):
        cbo_track.load_onnx(file, dog)


def test_the_g1s_file_has_the_fields_figures_and_isaacs_order():
    target = Target.of(from_standing_to_standing(cbo_track.example_clip("unitree_g1", 0.5))[0])
    reference = Reference.of(
        target, target.qpos, target.qvel, target.qpos[:-1, 7:], np.zeros((target.commands, 29, 70))
    )
    network = Network.new(93 + 12, (8, 8), 29, inputs.first_codes(reference), np.random.default_rng(0))
    model = onnx.load_from_string(
        exporting.to_onnx(reference, network, "test", *exporting.breadth_first(reference))
    )
    shapes = {
        one.name: [dim.dim_value for dim in one.type.tensor_type.shape.dim] for one in model.graph.input
    }
    assert shapes == {"obs": [1, 154], "time_step": [1, 1]}
    lists = {one.key: one.value.split(",") for one in model.metadata_props}
    assert lists["body_names"][0::9][:2] == ["pelvis", *lists["anchor_body_name"]] == ["pelvis", "torso_link"]
    names = [name.removesuffix("_joint") for name in lists["joint_names"]]
    assert names[:3] == ["left_hip_pitch", "right_hip_pitch", "waist_yaw"]
    assert names[9:14] == [
        "left_knee",
        "right_knee",
        "left_shoulder_pitch",
        "right_shoulder_pitch",
        "left_ankle_pitch",
    ]
    knee = [
        float(lists[key][9])
        for key in ("joint_stiffness", "joint_damping", "action_scale", "default_joint_pos")
    ]
    np.testing.assert_allclose(knee, [99.098, 6.309, 0.3507, 0.669], rtol=1e-3)
