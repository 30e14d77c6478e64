import mujoco
import numpy as np

import cbo_envs
from cbo_envs.closed_loop.trials import Trials
from cbo_plan.feedback.aim import find_aim

SLIDER = """
<mujoco>
  <worldbody><body><joint name="x" type="slide"/><geom size="0.1"/></body></worldbody>
  <actuator><motor joint="x"/></actuator>
</mujoco>
"""


def aim_of(**costs):
    task = cbo_envs.MujocoTask(mujoco.MjModel.from_xml_string(SLIDER), horizon=1, num_knots=1, **costs)
    problem = cbo_envs.make_problem(task, backend="mujoco")
    return find_aim(Trials(problem, problem.x0), problem.start, np.random.default_rng(0))


def test_the_aim_is_the_bottom_of_the_terminal_cost():
    aim = aim_of(terminal_cost=lambda state: 7 + 30 * (state.qpos[0] - 0.1) ** 2 + 10 * state.qvel[0] ** 2)
    # The floor adds a twentieth of the mean weight, 20, to both.
    np.testing.assert_allclose(aim.metric @ aim.metric.T, np.diag([31, 11]) / 21, atol=1e-6)
    np.testing.assert_allclose(aim.centre, [0.1 * 30 / 31, 0], atol=1e-6)


def test_without_a_terminal_cost_it_is_the_plans_end():
    aim = aim_of(running_cost=lambda state, control: state.qpos[0] ** 2)
    np.testing.assert_array_equal(aim.misses(np.array([1.0, 2.0])), [1, 2])
