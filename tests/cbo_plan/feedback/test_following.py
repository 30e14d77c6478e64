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


@pytest.fixture(scope="module")
def policy(problem, plan):
    return cbo_plan.stabilize(problem, plan, worlds=cbo_envs.Randomization(4, mass=0.05))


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


def test_a_follower_is_a_controller_that_evaluate_calls_at_the_plants_rate(problem, policy):
    follower = cbo_plan.follow(problem, policy)
    report = cbo_plan.evaluate(problem, follower, cbo_envs.Randomization(2, mass=0.1, rate=50))
    assert isinstance(follower, cbo_plan.Controller)
    assert (report.conditions.rate, report.successes) == (50, 2)


def test_a_follower_keeps_a_constraint_that_its_plan_breaks(problem):
    push = np.array([6.0, 28, 4, 6, -10, -5, 0, 0, 0, 0, 0, 0])[:, None]
    policy = cbo_plan.stabilize(problem, push, worlds=cbo_envs.Randomization(4, mass=0.05))

    def top_speed(problem):
        follower, data = cbo_plan.follow(problem, policy), mujoco.MjData(problem.task.model)
        speeds = []
        for _ in range(120):
            data.ctrl = follower.act(data)
            mujoco.mj_step(data.model, data)
            speeds.append(data.qvel[0])
        return max(speeds)

    limit = 0.7 * policy.feedback.qvel[:, 0].max()
    task = problem.task.replace(constraints=lambda state, _: {"speed": state.qvel[0] - limit})
    assert top_speed(cbo_envs.make_problem(task)) < 1.15 * limit < 1.3 * limit < top_speed(problem)


def test_a_follower_meets_a_terminal_constraint_that_its_plan_breaks(problem, policy):
    back = policy.feedback.qpos[-1, 0] - 0.1
    task = problem.task.replace(terminal_constraints=lambda state: {"back": state.qpos[0] - back})
    follower, data = cbo_plan.follow(cbo_envs.make_problem(task), policy), mujoco.MjData(task.model)
    for _ in range(120):
        data.ctrl = follower.act(data)
        mujoco.mj_step(data.model, data)
    assert data.qpos[0] < back + 0.005


def test_a_policy_reports_how_it_fares(problem, plan):
    worlds = cbo_envs.Randomization(samples=4, gain=0.6, start_noise=0.2)
    robustness = cbo_plan.stabilize(problem, plan, worlds=worlds).robustness
    assert robustness.report.trials == 40
    assert robustness.bare.share < robustness.report.share
    assert f"With feedback, {robustness.report.successes} of 40" in str(robustness)


@pytest.mark.parametrize(
    ("timing", "cause"),
    [
        ({"rate": 101}, "above that of the physics"),
        ({"rate": 2, "latency": 0.8}, "no second command"),
        ({"rate": -1}, "rate"),
    ],
)
def test_a_timing_that_cannot_be_is_refused(problem, plan, timing, cause):
    with pytest.raises(ValueError, match=cause):
        cbo_plan.stabilize(problem, plan, **timing)


@pytest.mark.long
def test_the_real_go1_trots_on_late_commands_and_then_stands():
    problem = cbo_envs.make_problem("go1-trot", horizon=1.6, num_knots=20, speed=0.4)
    plan = cbo_plan.plan(problem, max_evals=2000).x
    policy = cbo_plan.stabilize(
        problem, plan, rate=50, latency=0.02, worlds=cbo_envs.Randomization(4, mass=0.05)
    )
    model = copy.copy(problem.task.model)
    model.body_mass[1] *= 1.1
    data = mujoco.MjData(model)
    data.qpos, data.ctrl = problem.start["qpos"], plan[0]
    for step in range(200):
        command = policy.act(data)
        mujoco.mj_step(model, data, 10)
        data.ctrl = command
        if step == 79:
            np.testing.assert_allclose(data.qpos[:3], policy.feedback.qpos[-2, :3], atol=0.05)
    assert policy.holds_the_end
    assert data.qpos[2] > 0.2
    assert np.abs(data.qvel).max() < 0.1
