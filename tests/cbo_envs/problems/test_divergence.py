import re

import jax.numpy as jnp
import mujoco
import numpy as np

import cbo_envs

STIFF = """<mujoco><worldbody><body><joint name="x" type="slide" stiffness="1e6" springref=".01"/>
<geom size=".1" mass="1"/></body></worldbody><actuator><motor joint="x"/></actuator></mujoco>"""


def stiff(**options):
    options = {"terminal_cost": lambda state: state.qpos[0] ** 2} | options
    task = cbo_envs.MujocoTask(mujoco.MjSpec.from_string(STIFF), horizon=1, num_knots=2, **options)
    return cbo_envs.make_problem(task, backend="mujoco")


def test_it_quotes_mujoco_and_suggests_a_step_that_works(tmp_path, capfd):
    plan = np.zeros((2, 1))
    reason = stiff(max_timestep=0.01).why_diverged(plan)
    assert "Nan, Inf or huge value in QACC at DOF 0" in reason
    step = float(re.search(r"max_timestep=([\d.]+\d)", reason)[1])
    assert step == 0.00125  # the first halving below 2 / ω, where Euler's step is stable
    assert stiff(max_timestep=step).why_diverged(plan) is None
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


def test_it_tells_a_bad_plan_and_a_bad_cost_from_bad_physics():
    problem = stiff(max_timestep=0.001, terminal_cost=lambda state: {"root": jnp.sqrt(-1 - state.time)})
    assert "cost term 'root' is NaN" in problem.why_diverged([0, 0])
    assert "plan holds a NaN" in problem.why_diverged([0, np.nan])
    task = cbo_envs.JaxTask(
        lambda x, u, dt: 1e4 * x, [1.0], nu=1, horizon=4, num_knots=4, terminal_cost=jnp.sum
    )
    assert "Within 3 s the state" in cbo_envs.make_problem(task).why_diverged(np.zeros(4))
