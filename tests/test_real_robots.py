"""Other people's URDFs, and the manual's two walk-throughs. `make urdfs` installs the models and runs this."""

import os
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import imageio_ffmpeg
import mujoco
import numpy as np
import pytest

import cbo_envs

pytestmark = [
    pytest.mark.skipif("CBO_TEST_ROBOTS" not in os.environ, reason="needs the packages of `make urdfs`"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]

FOLDERS = {"example-robot-data": "cmeel.prefix/share/example-robot-data/robots", "pybullet": "pybullet_data"}
STANDING = {"floating_base": True, "floor": True}


def crouch(thigh, calf, names=("thigh_joint", "calf_joint")):
    legs = ("FL", "FR", "RL", "RR")
    return {f"{leg}_{name}": angle for leg in legs for name, angle in zip(names, (thigh, calf), strict=True)}


ROBOTS = [
    ("example-robot-data", "ur_description/urdf/ur5_robot.urdf", 6, {"floor": True}),
    ("example-robot-data", "panda_description/urdf/panda.urdf", 8, {}),
    ("example-robot-data", "xarm_description/urdf/xarm7.urdf", 7, {"actuators": "motors"}),
    ("example-robot-data", "allegro_hand_description/urdf/allegro_right_hand.urdf", 16, {}),
    ("example-robot-data", "go2_description/urdf/go2.urdf", 12, STANDING | {"pose": crouch(0.8, -1.6)}),
    ("example-robot-data", "solo_description/robots/solo12.urdf", 12, STANDING),
    ("example-robot-data", "g1_description/urdf/g1_29dof_rev_1_0.urdf", 29, STANDING),
    ("example-robot-data", "kinova_description/robots/kinova.urdf", 6, {}),
    ("pybullet", "kuka_iiwa/model.urdf", 7, {"floor": True}),
    ("pybullet", "franka_panda/panda.urdf", 8, {"pose": {"panda_joint4": -1.5, "panda_joint6": 1.5}}),
    ("pybullet", "xarm/xarm6_with_gripper.urdf", 7, {}),
    ("pybullet", "a1/a1.urdf", 12, STANDING | {"pose": crouch(0.8, -1.6, ("upper_joint", "lower_joint"))}),
    ("pybullet", "racecar/racecar.urdf", 6, STANDING),
    ("pybullet", "r2d2.urdf", 8, STANDING),
    ("pybullet", "cartpole.urdf", 1, {"actuators": "motors", "passive": ["cart_to_pole"]}),
]


def path_of(package, file):
    return metadata.distribution(package).locate_file(FOLDERS[package]) / file


@pytest.mark.parametrize(
    ("package", "file", "controls", "options"), ROBOTS, ids=[robot[1] for robot in ROBOTS]
)
def test_a_real_urdf_holds_its_pose_and_runs_on_simd(package, file, controls, options):
    spec = cbo_envs.load_urdf(path_of(package, file), **options)
    task = cbo_envs.MujocoTask(
        spec, horizon=0.2, num_knots=2, terminal_cost=lambda state: state.qpos @ state.qpos
    )
    model, data = task.model, mujoco.MjData(task.model)
    data.ctrl = task.x0[0]
    mujoco.mj_step(model, data, 250)
    assert task.nu == controls
    assert np.abs(data.qpos - model.qpos0).max() < 0.03

    problem = cbo_envs.make_problem(task)
    assert problem.backend == "simd", problem.backend_reason
    plans = task.x0 + 0.02 * task.sigma0 * np.random.default_rng(0).normal(size=(8, *task.shape))
    expected = cbo_envs.make_problem(task, backend="mujoco").cost(plans)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(problem.cost(plans), expected, rtol=1e-4)


def run_walkthrough(index):
    page = (Path(__file__).parents[1] / "docs/walkthrough.md").read_text()
    code = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[index]
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_manuals_quadruped_moves_forward_upright():
    run_walkthrough(0)
    motion = np.genfromtxt("go1.csv", delimiter=",", names=True, deletechars="")
    assert motion["qpos.trunk.x"][-1] > 0.5
    assert motion["qpos.trunk.z"].min() > 0.2
    assert motion["qpos.trunk.qw"].min() > 0.95
    assert imageio_ffmpeg.count_frames_and_secs("go1.mp4")[0] > 20


def test_the_manuals_arm_stops_at_its_goal():
    run_walkthrough(1)
    motion = np.load("xarm.npz")
    model = cbo_envs.load_urdf(path_of("example-robot-data", "xarm_description/urdf/xarm7.urdf")).compile()
    data = mujoco.MjData(model)
    data.qpos = motion["qpos"][-1]
    mujoco.mj_kinematics(model, data)
    assert data.body("link_eef").xpos == pytest.approx([0.3, 0.35, 0.5], abs=0.01)
    assert np.abs(motion["qvel"][-1]).max() < 0.05
    assert imageio_ffmpeg.count_frames_and_secs("xarm.mp4")[0] > 20
