import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs

SLIDER = """<mujoco><option timestep="0.05"/><worldbody><body><joint type="slide" axis="1 0 0"/>
<geom size=".1" mass="1"/></body></worldbody><actuator><motor joint="slide"/></actuator></mujoco>"""
TASK = cbo_envs.MujocoTask(
    mujoco.MjSpec.from_string(SLIDER.replace("<joint", '<joint name="slide"')),
    horizon=0.6,
    num_knots=6,
    running_cost=lambda state, u: {"track": (state.qpos[0] - state.time) ** 2},
    terminal_cost=lambda state: {"speed": jnp.sum(state.qvel**2)},
)
PLANS = np.random.default_rng(0).normal(size=(3, 6, 1))
PLANS[:, :2] = PLANS[0, :2]


@pytest.mark.parametrize("backend", ["simd", "mujoco"])
@pytest.mark.parametrize("robust", [None, {"samples": 3, "mass": 0.3, "reduce": "worst"}])
def test_a_window_costs_what_the_same_knots_cost_in_a_shorter_task(backend, robust):
    problem = cbo_envs.make_problem(TASK, backend=backend, robust=robust).with_weights({"track": 2})
    prefix = cbo_envs.Prefix.empty(problem).extended(problem, PLANS[0], 1).extended(problem, PLANS[0], 2)
    shorter = cbo_envs.make_problem(TASK, backend="mujoco", robust=robust, horizon=0.5, num_knots=5)
    expected = shorter.with_weights({"track": 2, "speed": 0.25}).cost(PLANS[:, :5])
    np.testing.assert_allclose(prefix.window_costs(problem, PLANS[0], PLANS[:, 2:5], 0.25), expected)


def test_a_jax_task_by_hand():
    task = cbo_envs.JaxTask(
        lambda x, u, dt: x + u,
        [0.0],
        nu=1,
        horizon=4,
        num_knots=4,
        running_cost=lambda x, u: x[0],
        terminal_cost=sum,
    )
    problem, plan = (
        cbo_envs.make_problem(task).with_weights({"running": 10}),
        np.array([[1.0], [2], [9], [9]]),
    )
    prefix = cbo_envs.Prefix.empty(problem).extended(problem, plan, 2)
    assert prefix.cost(problem) == 10 * (0 + 1)
    assert prefix.window_costs(problem, plan, np.array([[[5.0]]]), 0.5) == 10 * (0 + 1 + 3) + 0.5 * 8
