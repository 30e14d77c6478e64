"""`Task.fingerprint` changes with all that decides a cost, and with nothing else."""

import json
import runpy
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbo_envs

MODEL = """<mujoco><option gravity="0 0 -9"/><asset><mesh name="m" file="m.obj"/></asset>
<worldbody><body name="puck"><joint name="x" type="slide"/><geom type="mesh" mesh="m"/></body></worldbody>
<actuator><position joint="x" kp="10"/></actuator><keyframe><key qpos="0.5" ctrl="0.3"/></keyframe></mujoco>"""
MESH = "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"
SCRIPT = """
import pathlib, jax, jax.numpy as jnp, numpy as np, cbo_envs
GOAL, SCALE, OFFSET, POWER = jnp.array([0.1, 0.2, 0.3]), jnp.array(0.7), np.array([0.4]), 2

@jax.jit
def miss(position):
    return 0.1 * SCALE * jnp.linalg.norm(jax.nn.relu(position - GOAL))

def on_the_host(control):
    return np.sum(control**POWER)

def effort(state, control):
    outside = jax.pure_callback(on_the_host, jax.ShapeDtypeStruct((), control.dtype), control)
    return {"effort": 1e-60 * jnp.sum(control + OFFSET) + outside + state.qvel[0]}

task = cbo_envs.MujocoTask(
    pathlib.Path(__file__).with_name("model.xml"), horizon=1, num_knots=2, sigma0=3, x0=0, keyframe=0,
    running_cost=effort, terminal_cost=lambda state: miss(state.body("puck")), success_cost=5,
)
point = cbo_envs.JaxTask(
    lambda x, u, dt: x + 6 * dt * u, jnp.array([0.9]), nu=1, horizon=2, num_knots=4, terminal_cost=jnp.sum
)
prints = task.fingerprint() | {"point " + name: value for name, value in point.fingerprint().items()}
"""


def prints_of(folder, old="", new=""):
    folder.mkdir()
    for name, text in {"model.xml": MODEL, "m.obj": MESH, "task.py": SCRIPT}.items():
        (folder / name).write_text(text.replace(old, new))
    return runpy.run_path(str(folder / "task.py"))["prints"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return prints_of(tmp_path_factory.mktemp("original") / "task")


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ('kp="10"', 'kp="11"', "model"),
        ("0 0 -9", "0 0 -8", "model"),
        ("v 0 0 1", "v 0 0 2", "model"),
        ('qpos="0.5"', 'qpos="0.6"', "model, start"),
        ("keyframe=0", "keyframe=0, start_noise=0.1", "start"),
        ("num_knots=2", "num_knots=2, interpolation='linear'", "time grid"),
        ("sigma0=3", "sigma0=4", "plan space"),
        ("0.2, 0.3", "0.2, 0.4", "terminal cost"),
        ("array(0.7)", "array(0.8)", "terminal cost"),
        ("relu", "softplus", "terminal cost"),
        ("[0.4]), 2", "[0.5]), 2", "running cost"),
        ("[0.4]), 2", "[0.4]), 4", "running cost"),
        ("1e-60", "2e-60", "running cost"),
        ("state.qvel", "state.qpos", "running cost"),
        ("success_cost=5", "success_cost=6", "success test"),
        ("6 * dt", "7 * dt", "point dynamics"),
        ("[0.9]", "[0.8]", "point start"),
        ("def miss(", "# A comment.\ndef miss(", ""),
        ("miss", "distance", ""),
    ],
)
def test_an_edit_changes_its_own_part(original, tmp_path, old, new, part):
    edited = prints_of(tmp_path / "task", old, new)
    assert ", ".join(name for name in original if edited[name] != original[name]) == part


def test_another_process_with_x64_agrees(original, tmp_path):
    prints_of(tmp_path / "task")
    code = """import jax, json, runpy
jax.config.update("jax_enable_x64", True)
import cbo_envs
built_in = [cbo_envs.make_task(name).fingerprint() for name in cbo_envs.available()]
print(json.dumps([runpy.run_path("task/task.py")["prints"], built_in]))"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert not jax.enable_x64.value
    built_in = [cbo_envs.make_task(name).fingerprint() for name in cbo_envs.available()]
    assert json.loads(done.stdout) == [original, built_in]


def test_a_constant_that_changes_under_a_task_is_compiled_again():
    goal = [1.0]
    task = cbo_envs.JaxTask(
        lambda x, u, dt: x, [0.0], nu=1, horizon=1, num_knots=1, terminal_cost=lambda x: jnp.sum(x + goal[0])
    )
    before, problem = task.fingerprint(), cbo_envs.make_problem(task)
    assert problem.cost(np.zeros((1, 1))) == 1
    goal[0] = 2.0
    assert task.fingerprint() != before
    assert problem.cost(np.zeros((1, 1))) == 2
