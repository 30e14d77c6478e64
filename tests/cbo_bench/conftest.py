import sys

import pytest

from cbo_bench.cli import main

# A point on a line: quick to compile and to draw.
TOY = """
import jax.numpy as jnp
import cbo_envs

task = cbo_envs.JaxTask(
    lambda x, u, dt: x + dt * u,
    lambda rng: rng.normal(size=1),
    nu=1,
    horizon=0.3,
    num_knots=3,
    running_cost=lambda x, u: jnp.sum(x**2 + 0.01 * u**2),
    terminal_cost=lambda x: jnp.sum(x**2),
    success_cost=0.5,
    sigma0=3.0,
)
"""

# A mass on a rail, in three files.
SLIDER = {
    "slider.xml": """
<mujoco>
  <option timestep="0.01" gravity="0 0 -9"/>
  <worldbody>
    <camera name="above" pos="0 0 3"/>
    <body name="cart"><joint name="x" type="slide" axis="1 0 0"/><geom size="0.1" mass="1"/></body>
  </worldbody>
  <actuator><position joint="x" kp="20" ctrlrange="-1 1"/></actuator>
</mujoco>
""",
    "slider_goal.py": "GOAL = 0.3\n",
    "slider.py": """
from pathlib import Path

import cbo_envs
from slider_goal import GOAL

task = cbo_envs.MujocoTask(
    Path(__file__).with_name("slider.xml"),
    horizon=0.3,
    num_knots=3,
    terminal_cost=lambda state: (state.qpos[0] - GOAL) ** 2,
)
""",
}


@pytest.fixture(autouse=True)
def _without_earlier_tests_modules():
    yield
    for name in ("slider", "slider_goal", "stored_slider"):
        sys.modules.pop(name, None)
    if one_clip := sys.modules.get("cbo_bench.tracking.one_clip"):
        one_clip.Settings.load_robot.cache_clear()


@pytest.fixture
def slider(tmp_path):
    for name, text in SLIDER.items():
        (tmp_path / name).write_text(text)
    return "slider.py:task"


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy.py").write_text(TOY)
    return "toy.py:task"


@pytest.fixture
def cbo(monkeypatch, capsys):
    """The command line, in this process: returns its output, and checks its exit code."""

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["cbo", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        output = "".join(capsys.readouterr()) + str(stop.value.code)
        assert (1 if isinstance(stop.value.code, str) else stop.value.code) == code, output
        return output

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """For tests of what is stored, not of how it looks."""
    monkeypatch.setattr("cbo_bench.report.page._Section.add_figures", lambda *_: None)
