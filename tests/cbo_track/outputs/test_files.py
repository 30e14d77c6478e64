"""The files of a tracked motion, read with NumPy and played by a plain `mj_step` loop."""

import copy
import dataclasses
import json
import re
from pathlib import Path

import mujoco
import numpy as np
import pytest

import cbo_track


@pytest.fixture(scope="module")
def folder(motion, tmp_path_factory):
    folder = tmp_path_factory.mktemp("motion")
    motion.save(folder)
    return folder


def test_the_trajectory_is_a_run_of_mj_step_under_commands_held_for_20_ms(dog, folder):
    file, data = dict(np.load(folder / "trajectory.npz")), mujoco.MjData(dog.model)
    data.qpos, data.qvel = file["qpos"][0], file["qvel"][0]
    for control, qpos in zip(file["step_ctrl"], file["qpos"][1:], strict=True):
        data.ctrl = control
        mujoco.mj_step(dog.model, data)
        np.testing.assert_array_equal(data.qpos, qpos)
    assert not np.ptp(file["step_ctrl"].reshape(-1, 4, 8), axis=1).any()


def from_the_manual(page, function):
    text, namespace = (Path(__file__).parents[3] / "docs" / page).read_text(), {"mujoco": mujoco, "np": np}
    exec(re.search(rf"^def {function}\(.*?\n\n\n", text, re.DOTALL | re.MULTILINE)[0], namespace)
    return namespace[function]


def test_the_manuals_replay_gives_the_scenes_own_model_the_servos(dog_xml, folder):
    file, model = dict(np.load(folder / "trajectory.npz")), mujoco.MjModel.from_xml_string(dog_xml)
    np.testing.assert_array_equal(from_the_manual("export.md", "replay")(file, model).qpos, file["qpos"][-1])


def test_a_g1_that_stands_stays_up_long_after_the_end():
    robot, control = cbo_track.Robot("unitree_g1"), from_the_manual("export.md", "control")
    motion = cbo_track.track(
        cbo_track.Clip(robot, np.tile(robot.model.key_qpos[0], (10, 1)), 30), effort=0.05
    )
    motion.trajectory.save("stand.npz")
    file, data = dict(np.load("stand.npz")), mujoco.MjData(robot.model)
    data.qpos = file["qpos"][0]
    while data.time < 8:
        data.ctrl = control(file, robot.model, data)
        mujoco.mj_step(robot.model, data, robot.hold)
    assert motion.policy.holds_the_end
    assert data.qpos[2] > 0.75


def test_its_gains_keep_a_heavier_plant_nearer_to_the_motion(dog, folder):
    file, model, misses = dict(np.load(folder / "trajectory.npz")), copy.copy(dog.model), []
    model.body_mass[1] *= 1.3
    for share in (0, 1):
        data, error = mujoco.MjData(model), np.zeros(model.nv)
        data.qpos, data.qvel = file["qpos"][0], file["qvel"][0]
        for row in range(0, len(file["step_ctrl"]), 4):
            mujoco.mj_differentiatePos(model, error, 1, file["qpos"][row], data.qpos)
            errors = np.concatenate([error, data.qvel - file["qvel"][row]])
            data.ctrl = file["ctrl"][row] - share * file["feedback_gain"][row] @ errors
            mujoco.mj_step(model, data, 4)
        misses.append(np.linalg.norm(data.qpos[:3] - file["qpos"][-1, :3]))
    assert misses[1] < min(0.05, misses[0] / 4)


def test_mjlabs_layout_has_mujocos_poses_and_velocities(dog, motion, folder):
    file, data, velocity = np.load(folder / "motion.npz"), mujoco.MjData(dog.model), np.zeros(6)
    data.qpos, data.qvel = motion.qpos[40], motion.qvel[40]
    mujoco.mj_forward(dog.model, data)
    mujoco.mj_objectVelocity(dog.model, data, mujoco.mjtObj.mjOBJ_XBODY, 3, velocity, 0)
    assert (file["fps"].tolist(), file["body_names"][2]) == ([50], "front_left_shin")
    found = [file[f"body_{part}_w"][40, 2] for part in ("pos", "quat", "ang_vel", "lin_vel")]
    np.testing.assert_allclose(np.concatenate(found), [*data.xpos[3], *data.xquat[3], *velocity], atol=1e-5)
    np.testing.assert_allclose(file["joint_vel"][40], data.qvel[6:], atol=1e-5)


@pytest.mark.parametrize("name", ["trajectory.npz", "motion.npz", "motion.csv"])
def test_each_file_is_a_clip_again(dog, motion, folder, name):
    clip = cbo_track.load_clip(folder / name, dog)
    np.testing.assert_allclose(clip.at(np.array([0.0, 1.0, 2.0])), motion.qpos[::50], atol=1e-5)


def test_a_clips_name_stays_text_on_the_page(motion):
    named = dataclasses.replace(motion, clip=dataclasses.replace(motion.clip, name="<script>alert(1)"))
    named.save("out")
    page = Path("out/report.html").read_text()
    assert "&lt;script&gt;alert(1)" in page
    assert "<script>alert" not in page


def test_the_page_states_its_test_and_plots_the_errors_of_its_verdict(motion, folder):
    page = (folder / "report.html").read_text()
    assert f"the base must stay within {17.8 * motion.clip.robot.size:.0f} cm and 0.8 rad" in page
    (_, bodies), (_, joints) = json.loads(re.search("const scene = (.*);", page)[1])["errors"]
    assert np.mean(bodies) == pytest.approx(100 * motion.verdict.body_error, rel=0.05)
    assert np.sqrt(np.mean(np.square(joints))) == pytest.approx(motion.verdict.joint_error, rel=0.05)
