"""Exported gains, against plain `mj_step` loops."""

import copy
import csv
import re
from pathlib import Path

import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
import cbo_plan

MANUAL = Path(__file__).parents[3] / "docs" / "export.md"
# A ball joint and an activation, so that positions, velocities and errors all differ in size.
ARM = """
<mujoco>
  <option timestep="0.02"/>
  <worldbody>
    <body>
      <joint name="hip" type="ball"/><geom pos="0 0 -0.3" size="0.2" mass="1"/><site name="tip" pos="0 0 -1"/>
    </body>
  </worldbody>
  <actuator>
    <motor name="roll" joint="hip" gear="1 0 0" ctrlrange="-0.5 0.5"/>
    <general name="pitch" joint="hip" gear="0 1 0" dyntype="filter" dynprm="0.1"/>
  </actuator>
</mujoco>
"""
PLAN = np.array([[0.5, 1.0], [-0.2, 0.3], [0.4, -1.0]])


@pytest.fixture(scope="module")
def problem():
    task = cbo_envs.MujocoTask(
        mujoco.MjModel.from_xml_string(ARM),
        horizon=0.6,
        num_knots=3,
        running_cost=lambda state, control: state.site("tip")[0] ** 2 + jnp.sum(control**2),
        terminal_cost=lambda state: state.site("tip")[1] ** 2,
        success_cost=100,
        terminate=lambda state: jnp.abs(state.qvel[2]) > 5,
    )
    return cbo_envs.make_problem(task, backend="mujoco")


@pytest.fixture(scope="module")
def policy(problem):
    return cbo_plan.stabilize(problem, PLAN)


@pytest.mark.parametrize("rate", [None, 7])
def test_the_manuals_plain_script_gives_the_policys_controls(problem, policy, rate):
    cbo_envs.export_trajectory(problem, PLAN, "arm.npz", rate=rate, feedback=policy)
    script, namespace = (
        re.search(r"^def control\(.*?\n\n\n", MANUAL.read_text(), re.DOTALL | re.MULTILINE),
        {},
    )
    exec(f"import mujoco\nimport numpy as np\n{script[0]}", namespace)
    motion, model = dict(np.load("arm.npz")), copy.copy(problem.task.model)
    assert motion["feedback_gain"].shape == (31, 2, 7)
    assert motion["feedback_gain"].any()
    model.opt.timestep = 0.007
    data = mujoco.MjData(model)
    data.qvel = [1, -1, 0.3]
    while data.time < 0.7:
        data.ctrl = namespace["control"](motion, model, data)
        np.testing.assert_allclose(data.ctrl, policy.act(data), atol=1e-9)
        mujoco.mj_step(model, data)


def test_a_table_names_each_gain(problem, policy):
    cbo_envs.export_trajectory(problem, PLAN, "arm.csv", feedback=policy)
    rows = list(csv.DictReader(Path("arm.csv").read_text().splitlines()))
    for name, index in {
        "roll.pos.hip.wx": (0, 0),
        "pitch.vel.hip.wy": (1, 4),
        "pitch.act.pitch": (1, 6),
    }.items():
        assert float(rows[5][f"feedback_gain.{name}"]) == policy.feedback.gain[5][index]


def test_gains_that_do_not_fit_are_refused(problem, policy):
    with pytest.raises(ValueError, match="row for each physics step"):
        cbo_envs.export_trajectory(problem, PLAN, "arm.csv", rate=7, feedback=policy)
    with pytest.raises(ValueError, match="another plan"):
        cbo_envs.export_trajectory(problem, -PLAN, "arm.npz", feedback=policy)
    with pytest.raises(ValueError, match="stabilize"):
        cbo_envs.export_trajectory(problem, PLAN, "arm.npz", feedback=True)
    assert not list(Path().iterdir())
