"""Through contacts. Every plant here is a plain `mj_step` loop."""

import copy

import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
import cbo_plan

# A finger that must push a puck to x = 0.4.
PUSHER = """<mujoco><option timestep="0.01" integrator="implicitfast"/><worldbody>
<body><joint name="finger" type="slide" axis="1 0 0"/><geom size=".05" mass="1"/></body>
<body pos=".2 0 0"><joint name="puck" type="slide" axis="1 0 0" damping="20"/><geom size=".05" mass="1"/></body>
</worldbody><actuator><motor joint="finger" ctrlrange="-30 30"/></actuator></mujoco>"""


@pytest.fixture(scope="module")
def problem():
    task = cbo_envs.MujocoTask(
        mujoco.MjSpec.from_string(PUSHER),
        horizon=1.2,
        num_knots=12,
        running_cost=lambda state, control: 1e-5 * jnp.sum(control**2),
        terminal_cost=lambda state: 100 * (state.qpos[1] - 0.2) ** 2 + jnp.sum(state.qvel**2),
    )
    return cbo_envs.make_problem(task)


@pytest.fixture(scope="module")
def plan(problem):
    return cbo_plan.plan(problem, max_evals=2000, population=16).x


def miss(problem, act):
    """On a plant whose puck is much harder to push."""
    model = copy.copy(problem.task.model)
    model.dof_damping[1] *= 1.6
    model.opt.timestep /= 2
    data = mujoco.MjData(model)
    for _ in range(240):
        data.ctrl = act(data)
        mujoco.mj_step(model, data)
    return abs(data.qpos[1] - 0.2)


def test_a_follower_gets_the_puck_there_and_starts_afresh_when_time_goes_back(problem, plan):
    follower = cbo_plan.follow(problem, plan)
    first = miss(problem, follower.act)
    assert first < 0.015 < 0.04 < miss(problem, lambda data: plan[int(data.time / 0.1 + 1e-9)])
    assert miss(problem, follower.act) == first
    with pytest.raises(ValueError, match="qvel must be finite"):
        follower.act({"time": 0, "qpos": [0, 0], "qvel": [np.nan, 0]})


def test_a_policy_reports_how_it_fares(problem, plan):
    worlds = cbo_envs.Randomization(samples=4, gain=0.6, start_noise=0.2)
    robustness = cbo_plan.stabilize(problem, plan, worlds=worlds).robustness
    assert robustness.plants == 20
    assert robustness.without_feedback < robustness.with_feedback
    assert f"and {round(20 * robustness.with_feedback)} with it" in str(robustness)


@pytest.mark.parametrize(
    ("timing", "cause"),
    [
        ({"rate": 101}, "above that of the physics"),
        ({"latency": 20}, "no second command"),
        ({"rate": -1}, "rate"),
    ],
)
def test_a_timing_that_cannot_be_is_refused(problem, plan, timing, cause):
    with pytest.raises(ValueError, match=cause):
        cbo_plan.stabilize(problem, plan, **timing)


@pytest.mark.long
def test_the_real_go1_trots_on_late_commands_and_then_stands():
    problem = cbo_envs.make_problem("go1-trot", horizon=1.6, num_knots=20, speed=0.4)
    for seed in range(3):  # about one plan in ten ends where it cannot be held, and its policy says so
        plan = cbo_plan.plan(problem, max_evals=2000, seed=seed).x
        policy = cbo_plan.stabilize(
            problem, plan, rate=50, latency=0.02, worlds=cbo_envs.Randomization(4, mass=0.05)
        )
        if policy.holds_the_end:
            break
    model = copy.copy(problem.task.model)
    model.body_mass[1] *= 1.1
    data = mujoco.MjData(model)
    data.qpos, data.ctrl = problem.start["qpos"], plan[0]
    for step in range(200):
        command = policy.act(data)
        mujoco.mj_step(model, data, 10)
        data.ctrl = command
        if step == 79:
            np.testing.assert_allclose(data.qpos[:3], policy.law.qpos[-2, :3], atol=0.05)
    assert policy.holds_the_end
    assert data.qpos[2] > 0.2
    assert np.abs(data.qvel).max() < 0.1
