import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cbo_envs
import cbo_sim
from cbo_envs.backends.selection import get_simulator
from cbo_envs.closed_loop.turns import moved, position_change

ARM = """<mujoco><option timestep="0.01"/><worldbody><body><joint name="a" axis="0 1 0"/><geom pos=".3 0 0" size=".05"/>
<body pos=".3 0 0"><joint name="b" axis="0 1 0"/><geom pos=".3 0 0" size=".05"/></body></body></worldbody>
<actuator><motor joint="a"/><general joint="b" dyntype="filter" dynprm=".05"/></actuator></mujoco>"""
TURNING = mujoco.MjModel.from_xml_string(
    """<mujoco><worldbody><body><freejoint/><geom size=".1"/><body><joint/><geom size=".1"/>
    <body><joint type="ball"/><geom size=".1"/><body><joint type="slide"/><geom size=".1"/></body></body></body></body>
    </worldbody></mujoco>"""
)


@pytest.mark.parametrize("backend", ["simd", "mujoco"])
def test_feedback_inside_a_batch_is_that_of_a_plain_loop(backend):
    model, rng = mujoco.MjModel.from_xml_string(ARM), np.random.default_rng(0)
    task = cbo_envs.MujocoTask(
        model, horizon=0.3, num_knots=6, terminal_cost=lambda state: jnp.sum(state.qpos**2)
    )
    bound = np.full((6, 2), 0.8)
    feedback = cbo_sim.Feedback(rng.normal(0, 0.1, (6, 5)), rng.normal(0, 0.3, (6, 2, 5)), -bound, bound)
    plans, expected = rng.normal(0, 0.5, (5, 6, 2)), []
    for plan in plans:
        data = mujoco.MjData(model)
        for knot, wanted, gain in zip(plan, feedback.states, feedback.gains, strict=True):
            data.ctrl = np.clip(knot - gain @ (np.r_[data.qpos, data.qvel, data.act] - wanted), -0.8, 0.8)
            mujoco.mj_step(model, data, 5)
        expected.append(data.qpos @ data.qpos)
    costs = get_simulator(task, backend).cost(task.start(rng) | {"feedback": feedback}, plans)
    np.testing.assert_allclose(costs, expected, rtol=1e-9)


@given(st.integers(0, 1000), st.sampled_from([3, 50]))
def test_a_batch_of_turns_is_mujocos(seed, count):
    rng, origin = np.random.default_rng(seed), TURNING.qpos0.copy()
    mujoco.mj_integratePos(TURNING, origin, rng.normal(size=TURNING.nv), 2)
    moves, expected = rng.uniform(-1.5, 1.5, (count, TURNING.nv)), np.tile(origin, (count, 1))
    for qpos, move in zip(expected, moves, strict=True):
        mujoco.mj_integratePos(TURNING, qpos, move, 1)
    np.testing.assert_allclose(moved(TURNING, origin, moves), expected, atol=1e-12)
    np.testing.assert_allclose(position_change(TURNING, origin, expected), moves, atol=1e-9)
