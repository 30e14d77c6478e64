import jax
import mujoco
import numpy as np
import pytest

import cbo_envs

SLIDER = """<mujoco><worldbody><body name="cart"><joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/>
</body></worldbody><actuator><motor joint="x"/></actuator></mujoco>"""


def test_a_cost_with_a_numpy_constant_runs_in_both_precisions():
    goal = np.array([1 + 1e-9, 0, 0])
    task = cbo_envs.MujocoTask(
        mujoco.MjSpec.from_string(SLIDER),
        horizon=0.1,
        num_knots=1,
        terminal_cost=lambda state: {"miss": (goal - state.body("cart")).sum(), "also": 0.0},
    )
    for backend in ("simd32", "simd", "mujoco"):
        run = cbo_envs.make_problem(task, backend=backend).rollout([0])
        assert run.cost == pytest.approx(1 + 1e-9, abs=1e-7 if backend == "simd32" else 1e-14)


def test_dynamics_with_a_numpy_constant_run_in_both_precisions():
    drift = np.array([1 + 1e-9, 0])
    task = cbo_envs.JaxTask(
        lambda x, u, dt: x + drift, [0, 0], nu=1, horizon=1, num_knots=1, terminal_cost=sum
    )
    problem = cbo_envs.make_problem(task)
    with jax.enable_x64(False):
        assert problem.cost([[0]]) == 1
    with jax.enable_x64(True):
        assert problem.cost([[0]]) == 1 + 1e-9
