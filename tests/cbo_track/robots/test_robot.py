import mujoco
import numpy as np
import pytest

import cbo_track


def test_a_motor_becomes_a_servo_with_the_stated_gains_and_its_own_limit(dog):
    data, (kp, kd) = mujoco.MjData(dog.model), dog.servos["front_left_hip"]
    data.ctrl[:2], data.qvel[6], data.qpos[8] = [0.1, -0.2], 0.5, -2.4
    mujoco.mj_forward(dog.model, data)
    np.testing.assert_allclose(data.qfrc_actuator[6:8], [0.1 * kp - 0.5 * kd, 30])


def test_leaving_out_what_is_only_for_show_changes_no_step():
    robot = cbo_track.Robot("unitree_g1")
    given = cbo_track.Robot("unitree_g1", visuals=True).model
    assert (robot.servos, given.opt.iterations, robot.model.ngeom < given.ngeom) == ({}, 5, True)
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
