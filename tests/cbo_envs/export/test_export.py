"""Exported trajectories: their names and values, and a replay that uses nothing of ours."""

import csv
import dataclasses
import subprocess
import sys

import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
from cbo_envs.export import animation

ROBOT = """
<mujoco>
  <option timestep="0.01"/>
  <worldbody>
    <geom type="plane" size="5 5 1"/>
    <body name="pusher" mocap="true" pos="3 0 0"><geom size="0.1"/></body>
    <body name="trunk" pos="0 0 0.12">
      <freejoint/><geom size="0.1"/>
      <body><joint name='knée, "left"' axis="0 1 0" armature="0.1"/><geom size="0.05" pos="0.2 0 0"/></body>
      <body><joint armature="0.1"/><geom size="0.05" pos="0 0.2 0"/></body>
      <body><joint name="tail" armature="0.1"/><geom size="0.05" pos="0 -0.2 0"/></body>
    </body>
  </worldbody>
  <actuator>
    <intvelocity name="=bend" joint='knée, "left"' kp="5" actrange="-2 2"/>
    <pid joint="tail" kp="3" kv="0.1" delay="0.05" nsample="8"/>
  </actuator>
  <keyframe><key time="2" qpos="0 0 0.12 1 0 0 0 -0.3 0 0.4" qvel="1 0 0 0 0 3 0 0 0"/></keyframe>
</mujoco>"""

REPLAY = """
import csv, sys
import mujoco, numpy as np

model = mujoco.MjModel.from_xml_path("robot.xml")
with open("motion.csv", encoding="utf-8", newline="") as file:
    header, *rows = csv.reader(file)
channel_of = np.array([name.partition(".")[0] for name in header])
table = {name: np.array(rows, float)[:, channel_of == name] for name in channel_of}
archive = np.load("motion.npz")
for motion, controls in (table, table["ctrl"][:-1]), (archive, archive["step_ctrl"]):
    model.opt.timestep = np.ravel(motion["timestep"])[0]
    data = mujoco.MjData(model)
    data.time = np.ravel(motion["time"])[0]
    for field in ("qpos", "qvel", "act", "history", "mocap_pos", "mocap_quat"):
        getattr(data, field).flat = motion[field][0]
    for data.ctrl in controls:
        mujoco.mj_step(model, data)
    print(np.abs(data.qpos - motion["qpos"][-1]).max(), abs(data.time - np.ravel(motion["time"])[-1]))
assert "cbo_envs" not in sys.modules
"""


@pytest.fixture(scope="module")
def robot():
    task = cbo_envs.MujocoTask(
        mujoco.MjSpec.from_string(ROBOT),
        horizon=1,
        num_knots=6,
        interpolation="linear",
        keyframe=0,
        mocap={"pusher": (0.4, 0, 0.1)},
        start_noise=0.01,
        running_cost=lambda state, control: {"effort": control @ control},
        terminal_cost=lambda state: {"far": state.qpos[0]},
    )
    problem = cbo_envs.make_problem(task, backend="mujoco")
    return problem, np.random.default_rng(0).normal(size=problem.shape)


@pytest.fixture(scope="module")
def cart():
    """Moves at the speed of its control, and counts its steps."""
    task = cbo_envs.JaxTask(
        lambda state, control, dt: {"x": state["x"] + dt * control, "count": state["count"] + 1},
        {"x": np.zeros(1), "count": 0},
        nu=1,
        horizon=1,
        num_knots=2,
        max_timestep=0.25,
        running_cost=lambda state, control: {"effort": control[0] ** 2},
        terminal_cost=lambda state: {"miss": jnp.abs(state["x"][0]), "effort": 10.0},
    )
    return cbo_envs.make_problem(task), np.array([[2.0], [4.0]])


def test_a_plain_mujoco_script_replays_both_files(robot, tmp_path):
    (tmp_path / "robot.xml").write_text(ROBOT, encoding="utf-8")
    assert cbo_envs.export_trajectory(*robot, "motion.csv").timestep == pytest.approx(1 / 102)
    cbo_envs.export_trajectory(*robot, "motion.npz", rate=7.5)
    output = subprocess.run([sys.executable, "-c", REPLAY], capture_output=True, text=True, check=True).stdout
    assert np.array(output.split(), float) == pytest.approx(np.zeros(4), abs=1e-12)


def test_columns_have_the_models_names_and_costs_add_up(robot):
    problem, plan = robot
    motion = cbo_envs.export_trajectory(problem, plan.ravel(), "deep/motion.CSV", rate=30)
    with open("deep/motion.CSV", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert motion.names["qpos"][5:] == ["trunk.qy", "trunk.qz", 'knée, "left"', "joint2", "tail"]
    assert motion.names["ctrl"] == ["=bend", "actuator1.pos", "actuator1.vel"]
    assert {"qvel.trunk.wz", "act.=bend", "mocap_pos.pusher.x"} < rows[0].keys()
    assert (len(rows), rows[0]["format"]) == (31, "1")
    assert [float(row['qpos.knée, "left"']) for row in rows] == motion["qpos"][:, 7].tolist()
    np.testing.assert_allclose(motion.time, 2 + np.arange(31) / 30)
    np.testing.assert_allclose(np.linalg.norm(motion["qpos"][:, 3:7], axis=1), 1, atol=1e-12)
    rollout = problem.rollout(plan)
    np.testing.assert_allclose(motion["qpos"][::5], rollout.states["qpos"], atol=1e-12)
    assert {name: motion[f"cost.{name}"].sum() for name in rollout.terms} == pytest.approx(rollout.terms)


def test_rows_between_physics_steps_lie_on_the_way():
    xml = """<mujoco><option timestep="0.1" gravity="0 0 0"/>
      <worldbody><body><joint name="spin" type="ball"/><geom size="1"/></body></worldbody>
      <actuator><motor joint="spin"/></actuator><keyframe><key qvel="0 0 2"/></keyframe></mujoco>"""
    task = cbo_envs.MujocoTask(
        mujoco.MjSpec.from_string(xml), horizon=1, num_knots=1, keyframe=0, terminal_cost=lambda s: s.time
    )
    motion = cbo_envs.sample_trajectory(cbo_envs.make_problem(task, backend="mujoco"), [[0.0]], rate=33)
    np.testing.assert_allclose(motion["qpos.spin.qz"], np.sin(np.arange(34) / 33), atol=1e-12)


@pytest.mark.parametrize(
    ("rate", "time", "x", "count", "ctrl", "effort"),
    [
        (
            None,
            [0, 0.25, 0.5, 0.75, 1],
            [0, 0.5, 1, 2, 3],
            [0, 1, 2, 3, 4],
            [2, 2, 4, 4, 4],
            [1, 1, 4, 4, 10],
        ),
        (2.5, [0, 0.4, 0.8, 1], [0, 0.8, 2.2, 3], [0, 1, 3, 4], [2, 2, 4, 4], [1.6, 5.2, 3.2, 10]),
        (1e-320, [0, 1], [0, 3], [0, 4], [2, 4], [10, 10]),
    ],
)
def test_a_jax_task_by_hand(cart, rate, time, x, count, ctrl, effort):
    columns = cbo_envs.sample_trajectory(*cart, rate=rate).columns()
    expected = {"time": time, "state.count": count, "state.x.0": x, "ctrl.u0": ctrl, "cost.effort": effort}
    expected["cost.miss"] = [0] * (len(time) - 1) + [3]
    assert list(columns) == list(expected)
    np.testing.assert_allclose(list(columns.values()), list(expected.values()), rtol=1e-6)


@pytest.mark.parametrize(("wall", "last_step"), [(0.25, 3), (0.45, 5), (0.95, 10), (9, 10)])
def test_an_early_end_a_reference_and_weights_count_as_in_a_rollout(wall, last_step):
    xml = """<mujoco><option timestep="0.1" gravity="0 0 0"/>
      <worldbody><body><joint name="x" type="slide"/><geom size="1" mass="1e9"/></body></worldbody>
      <actuator><motor joint="x"/></actuator></mujoco>"""
    task = cbo_envs.MujocoTask(
        mujoco.MjSpec.from_string(xml),
        horizon=1,
        num_knots=2,
        qvel=[1],
        reference=[[0.0], [3.0]],
        running_cost=lambda state, _: {"track": state.reference[0], "jerk": state.control_change[0] ** 2},
        terminate=lambda state: state.qpos[0] > wall,
        termination_cost=100,
    )
    problem, plan = cbo_envs.make_problem(task, backend="mujoco").with_weights({"track": 2}), [[1.0], [3.0]]
    motion = cbo_envs.sample_trajectory(problem, plan)
    steps = np.arange(last_step + 1)
    np.testing.assert_allclose([motion.time, motion["qpos.x"]], [0.1 * steps] * 2, atol=1e-6)
    np.testing.assert_allclose(motion["cost.track"][:-1], 2 * 0.1 * 0.3 * steps[:-1])
    assert not motion["cost.termination"][:-1].any()
    rollout = problem.rollout(plan)
    assert {name: motion[f"cost.{name}"].sum() for name in rollout.terms} == pytest.approx(rollout.terms)
    assert motion.extras["terminated"] == (wall < 1)
    assert animation.states_at(problem, plan, fps=10)[-1]["qpos"] == pytest.approx([0.1 * last_step])


def test_further_arrays_reach_the_archive(cart):
    motion = cbo_envs.sample_trajectory(*cart)
    dataclasses.replace(motion, extras=motion.extras | {"gains": np.eye(2)}).save("motion.npz")
    archive = np.load("motion.npz")
    assert (archive["format"], archive["task"], archive["gains"].trace()) == (1, "jax-task", 2)
    assert archive["state_names"].tolist() == ["count", "x.0"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"path": "motion.txt"}, r"\.csv, \.npz"),
        ({"rate": 1e9}, "limit for this task is 200,000"),
        ({"rate": 1e308}, "limit for this task"),
        ({"rate": 0}, "rate must be above 0"),
        ({"plan": [[np.nan], [0]]}, "plan must be finite"),
        ({"plan": [[1e20], [0]]}, "diverges"),
        ({"plan": [[0]]}, r"shape \(2, 1\)"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(cart, tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        cbo_envs.export_trajectory(cart[0], **{"plan": cart[1], "path": "motion.csv"} | arguments)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(cart, tmp_path, monkeypatch):
    def fill_the_disk(path, **_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "motion.npz").write_text("old")
    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(OSError, match=r"No space.*'motion\.npz'"):
        cbo_envs.export_trajectory(*cart, "motion.npz")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
