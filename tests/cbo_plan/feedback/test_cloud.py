import jax.numpy as jnp
import mujoco
import numpy as np

import cbo_envs
from cbo_plan.feedback.cloud import Cloud
from cbo_plan.feedback.linear import Models
from cbo_plan.feedback.lqr import Prices, late_gains
from cbo_plan.feedback.motion import open_loop

SLIDER = """<mujoco><option timestep="0.1"/><worldbody><body><joint name="x" type="slide" axis="1 0 0"/>
<geom size="0.1" mass="2"/></body></worldbody><actuator><motor joint="x"/></actuator></mujoco>"""
BY_STATE, BY_CONTROL = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.05]])  # of semi-implicit Euler


def test_a_cloud_finds_the_model_of_a_mass():
    model = mujoco.MjModel.from_xml_string(SLIDER)
    task = cbo_envs.MujocoTask(
        model, horizon=0.3, num_knots=3, terminal_cost=lambda state: jnp.sum(state.qpos)
    )
    problem = cbo_envs.make_problem(task)
    law, _ = open_loop(task, problem.rollout(np.ones((3, 1))))
    models = Cloud(task, problem.start, np.ones(1), np.random.default_rng(0)).fit(law, np.arange(4))
    np.testing.assert_allclose(models.by_state, [BY_STATE] * 3, atol=1e-3)
    np.testing.assert_allclose(models.by_control, [BY_CONTROL] * 3, atol=1e-4)


def test_gains_for_late_commands_are_stable_where_those_for_prompt_ones_are_not():
    models = Models(np.tile(BY_STATE, (100, 1, 1)), np.tile(BY_CONTROL, (100, 1, 1)), np.zeros((100, 2)))
    prices = Prices(np.array([1, 0.01]), np.array([1e-6]), np.ones(2))

    def growth(lag):
        gain = late_gains(models, prices, lag, np.array([0.001, 0.01]))[50]
        return np.abs(np.linalg.eigvals(np.block([[BY_STATE, BY_CONTROL], [-gain, np.zeros((1, 1))]]))).max()

    assert growth(1) < 1 < growth(0)
