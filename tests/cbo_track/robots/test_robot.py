import os
from pathlib import Path

import mujoco
import numpy as np
import pytest

import cbo_track


def test_a_motor_becomes_a_servo_with_the_stated_gains_and_its_own_limit(dog):
    data, (kp, kd) = mujoco.MjData(dog.model), dog.servos["front_left_hip"]
    data.ctrl[:2], data.qvel[6], data.qpos[8] = [0.1, -0.2], 0.5, -2.4
    mujoco.mj_forward(dog.model, data)
    np.testing.assert_allclose(data.qfrc_actuator[6:8], [0.1 * kp - 0.5 * kd, 30])


def test_the_g1_has_the_fields_gains_and_its_whole_torque_at_any_angle():
    robot = cbo_track.Robot("unitree_g1")
    assert robot.servos["left_knee_joint"] == pytest.approx((99.098, 6.309), abs=1e-3)  # as BeyondMimic's
    assert robot.servos["right_elbow_joint"] == pytest.approx((14.251, 0.907), abs=1e-3)
    data = mujoco.MjData(robot.model)
    data.ctrl[:] = -100
    mujoco.mj_forward(robot.model, data)
    np.testing.assert_array_equal(data.qfrc_actuator[6:12], [-88, -139, -88, -139, -50, -50])


def test_a_named_robots_servos_are_damped_and_those_in_a_users_file_stay():
    named = cbo_track.Robot("unitree_go1")
    own = cbo_track.Robot(Path(os.environ["MENAGERIE_ROOT"], "unitree_go1", "scene.xml"))
    assert (named.servos["FR_calf_joint"], named.model.actuator_ctrllimited.any()) == ((36, 1.08), False)
    assert (own.servos["FR_calf_joint"], own.model.actuator_ctrllimited.all()) == ((100, 0), True)


def test_leaving_out_what_is_only_for_show_changes_no_step():
    robot = cbo_track.Robot("unitree_g1")
    given = cbo_track.Robot("unitree_g1", visuals=True).model
    assert (given.opt.iterations, robot.model.ngeom < given.ngeom) == (5, True)
    ends = []
    for model in (robot.model, given):
        data = mujoco.MjData(model)
        mujoco.mj_resetDataKeyframe(model, data, 0)
        data.ctrl += 0.3
        mujoco.mj_step(model, data, 300)
        ends.append(data.qpos)
    np.testing.assert_array_equal(*ends)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('timestep="0.005"', 'timestep="0.003"', "does not divide"),
        ('size="5 5 .1" conaffinity="1"', 'size="5 5 .1"', "floor"),
        ("<motor ", '<general dyntype="filter" ', "no activations"),
    ],
)
def test_a_model_that_cannot_track_is_refused(dog_xml, old, new, cause):
    with pytest.raises(ValueError, match=cause):
        cbo_track.Robot(mujoco.MjSpec.from_string(dog_xml.replace(old, new)))
