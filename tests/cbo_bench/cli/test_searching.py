"""`cbo policy`, `cbo solve --count` and constraints on the command line."""

import json
from pathlib import Path

import numpy as np
import pytest

import cbo_bench
import cbo_envs
from cbo_bench.cli import view

# A mass that may end on either side.
TASKS = """
import jax.numpy as jnp, mujoco, cbo_envs

model = mujoco.MjSpec.from_string('''<mujoco><option timestep="0.02"/><worldbody><body>
<joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/></body></worldbody>
<actuator><motor joint="x" ctrlrange="-5 5"/></actuator></mujoco>''')
two = cbo_envs.MujocoTask(
    model, horizon=1, num_knots=2, running_cost=lambda s, u: 0.01 * u @ u,
    terminal_cost=lambda s: 10 * (jnp.abs(s.qpos[0]) - 0.5) ** 2 - 0.1 * s.qpos[0],
)
impossible = two.replace(terminal_constraints=lambda s: {"far": 4 - s.qpos[0]})
homing = two.replace(num_knots=10, start_noise=0.3, terminal_cost=lambda s: s.qpos[0] ** 2 + s.qvel[0] ** 2)
policies = cbo_envs.PolicyProblem(cbo_envs.make_problem(homing))
"""


@pytest.fixture(autouse=True)
def _tasks(_in_an_empty_folder):
    Path("rail.py").write_text(TASKS)


def test_an_infeasible_task_exits_with_1(cbo):
    output = cbo("solve", "rail.py:impossible", "--max-evals", 1000, "--out", "run", code=1)
    assert "NOT FEASIBLE" in output
    record = json.loads(Path("run/run.json").read_text())
    assert record["success"] is False
    assert record["violations"]["far"] == pytest.approx(4 - 2.55, abs=0.05)


@pytest.mark.filterwarnings("ignore:No GL")
def test_several_motions_are_stored_as_runs_and_shown_together(cbo):
    command = ("solve", "rail.py:two", "--count", 6, "--max-evals", 9000, "--out", "both")
    assert "No more were found" in cbo(*command)
    right, left = (cbo_bench.read_plan(f"both/motion-{number}/plan.csv", (2, 1)) for number in (1, 2))
    assert right[0, 0] > 1 > -1 > left[0, 0]
    assert Path("both/motions.png").stat().st_size > 1000
    assert "motion-2" in cbo(*command)
    assert "Cost" in cbo("replay", "both/motion-2", "--export", "left.csv")
    assert "differs in count" in cbo(*command[:3], 2, *command[4:], code=2)
    assert view.several_page(Path("both"), None).title == "mujoco-task"


def test_a_policy_is_stored_searched_on_and_played(cbo):
    command = ("policy", "rail.py:homing", "--max-evals", 1500, "--out", "home")
    cbo(*command)
    first = cbo_envs.load_policy("home/policy.npz")
    assert first.act([0.5, 0.3, 0.3]) < 0 < first.act([0.5, -0.3, -0.3])
    cbo(*command)
    assert cbo_envs.load_policy("home/policy.npz").record["episodes"] > first.record["episodes"]
    assert view.policy_page(Path("home"), None, 0).title == "mujoco-task"
    assert "differs in form" in cbo(*command, "--form", "mlp", code=2)
    assert "differs in search.optimizer" in cbo(*command, "--optimizer", "cem", code=2)
    assert "holds a policy" in cbo("replay", "home", code=2)


@pytest.mark.filterwarnings("ignore:No GL")
def test_a_study_compares_optimizers_on_a_policy():
    study = cbo_bench.Study(tasks=["rail.py:policies"], optimizers=["ars", "cem"], seeds=[0], max_evals=600)
    results = cbo_bench.compare(study, "study")
    for cell in results.cells:
        (run,) = cell.runs
        assert run.best_cost < 0.7 * run.history["best_cost"][0]
        np.testing.assert_allclose(run.record["replay"]["cost"], run.best_cost)
