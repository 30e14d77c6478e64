import mujoco
import numpy as np

import cbo_envs
from cbo_envs.closed_loop.trials import Trials

SLIDER = """
<mujoco>
  <option timestep="0.02"/>
  <worldbody><body><joint type="slide" name="x" axis="1 0 0"/><geom size="0.1" mass="1"/></body></worldbody>
  <actuator><motor joint="x"/></actuator>
</mujoco>
"""
STIFFNESSES = np.array([3.0, 20.0])


class LateSprings:
    """Measures at every fifth step, and acts on the measurement before."""

    candidates = len(STIFFNESSES)
    held = coming = np.zeros((2, 2, 1))

    def controls(self, step, share, states):
        if step % 5 == 0 and not share:
            self.held, self.coming = (
                self.coming,
                -STIFFNESSES[:, None, None] * states["qpos"].reshape(2, 2, 1),
            )
        return self.held


def by_hand(stiffness, substeps):
    x, v, held, coming, cost = 1.0, 0.0, 0.0, 0.0, 0.0
    for step in range(50):
        if step % 5 == 0:
            held, coming = coming, -stiffness * x
        cost += 0.02 * (x**2 + held**2)
        for _ in range(substeps):
            v += 0.02 / substeps * held
            x += 0.02 / substeps * v
    return cost


def test_a_pilot_may_hold_its_commands_and_give_them_late():
    task = cbo_envs.MujocoTask(
        mujoco.MjModel.from_xml_string(SLIDER),
        horizon=1,
        num_knots=2,
        qpos=[1],
        running_cost=lambda state, control: state.qpos[0] ** 2 + control[0] ** 2,
    )
    problem = cbo_envs.make_problem(task, backend="mujoco")
    trials = Trials(problem, problem.x0)
    plants = trials.draw(cbo_envs.Randomization(samples=2), [1, 3], np.random.default_rng(0))
    costs, _, _ = trials.score(LateSprings(), plants)
    np.testing.assert_allclose(costs, [[by_hand(k, substeps) for substeps in (1, 3)] for k in STIFFNESSES])
