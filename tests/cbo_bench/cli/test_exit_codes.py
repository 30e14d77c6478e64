"""0 for all that was asked, 1 for less, 2 for bad input, and a traceback for a bug."""

import json
from pathlib import Path

import pytest

TASKS = """
import jax.numpy as jnp, mujoco, cbo_envs

model = mujoco.MjSpec.from_string('''<mujoco><option timestep="0.05"/><worldbody><body>
<joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/></body></worldbody>
<actuator><motor joint="x" ctrlrange="-5 5"/></actuator></mujoco>''')
free = cbo_envs.MujocoTask(model, horizon=0.2, num_knots=2, terminal_cost=lambda s: 1 + s.qpos[0] ** 2)
near = free.replace(terminal_constraints=lambda s: {"near": s.qpos[0] - 0.01})
rooted = free.replace(terminal_cost=lambda s: jnp.sqrt(0.01 - s.qpos[0]))
unsuccessful = free.replace(success_cost=0.5)

class Broken(cbo_envs.MujocoTask):
    def ended_well(self, states):
        return None + 1

broken = Broken(model, horizon=0.2, num_knots=2, terminal_cost=lambda s: s.qpos[0])
"""
ON_C = ("--backend", "mujoco")


@pytest.fixture(autouse=True)
def _tasks(_in_an_empty_folder):
    Path("rail.py").write_text(TASKS)
    Path("push.csv").write_text("u0\n5\n5\n")


@pytest.mark.parametrize(
    ("task", "code", "text"),
    [
        ("free", 0, "Cost"),
        ("near", 1, "NOT FEASIBLE"),
        ("rooted", 1, "NaN"),
        ("unsuccessful", 1, "not a success"),
    ],
)
def test_replay_says_whether_the_plan_does_what_was_asked(cbo, task, code, text):
    assert text in cbo("replay", "push.csv", "--task", f"rail.py:{task}", "--export", "a.csv", code=code)


@pytest.mark.parametrize(
    "command",
    [
        "solve {} --max-evals 20 --strategy whole --optimizer pycma",
        "mpc {} --optimizer pycma --population 8 --iterations 1",
        "policy {} --max-evals 400",
        "compare --task {} --optimizer pycma --seeds 0 --max-evals 20",
    ],
)
def test_failing_the_users_test_of_success_exits_with_1(cbo, command, no_figures):
    assert "succe" in cbo(*command.format("rail.py:unsuccessful").split(), *ON_C, code=1)


def test_a_robust_plan_must_be_feasible_in_every_world(cbo):
    robust = ("--set", "robust.start_noise=1", "--set", "robust.samples=4", "--strategy", "whole")
    cbo(
        "solve",
        "rail.py:near",
        *robust,
        "--optimizer",
        "pycma",
        "--max-evals",
        400,
        *ON_C,
        "--out",
        "run",
        code=1,
    )
    assert json.loads(Path("run/run.json").read_text())["violations"]["near"] > 0.1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check rail.py:broken", "rail.py, line 14: TypeError"),
        ("check rail.py:free --set model=1", "model must be a path"),
        ("mpc rail.py:free --setting seed=1", "'seed'"),
    ],
)
def test_a_users_type_error_gets_one_line(cbo, command, message):
    assert message in cbo(*command.split(), *ON_C, code=2)


@pytest.mark.parametrize("command", ["solve tunnel", "compare --task tunnel --optimizer cem"])
def test_our_own_type_error_keeps_its_traceback(cbo, command, monkeypatch):
    monkeypatch.setattr("cbo_bench.runs.request.Request._check_memory", lambda *_: None + 1)
    with pytest.raises(TypeError):
        cbo(*command.split(), "--setting", "population=8")
