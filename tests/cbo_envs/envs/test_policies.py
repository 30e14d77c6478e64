"""Policies' costs against plain loops, and their files."""

import dataclasses

import gymnasium as gym
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
import cbo_plan
from cbo_envs.envs.single import TaskEnv

POLE = """<mujoco><option timestep="0.01"/><worldbody><body><joint name="tilt" axis="0 1 0"/>
<geom pos="0 0 .5" size=".05" mass="1"/></body></worldbody>
<actuator><motor joint="tilt" ctrlrange="-3 3"/></actuator></mujoco>"""


@pytest.fixture(scope="module")
def pole():
    """It earns 1 for each second in which it is up."""
    return cbo_envs.MujocoTask(
        mujoco.MjSpec.from_string(POLE),
        horizon=2,
        num_knots=50,
        running_cost=lambda state, control: state.qpos[0] ** 2 - 1,
        terminate=lambda state: jnp.abs(state.qpos[0]) > 0.5,
        termination_cost=0,
        observation=lambda state: jnp.concatenate([state.qpos, state.qvel]),
        start_noise=0.05,
    )


def plain_cost(problem, act):
    data, total = mujoco.MjData(problem.task.model), 0.0
    data.qpos, data.qvel = problem.start["qpos"], problem.start["qvel"]
    for step in range(200):
        if abs(data.qpos[0]) > 0.5:
            break
        if step % 4 == 0:
            data.ctrl = act(np.r_[data.qpos, data.qvel])
        total += 0.01 * (data.qpos[0] ** 2 - 1)
        mujoco.mj_step(problem.task.model, data)
    return total


def with_numpy(file):
    def act(observation):
        y = (observation - file["mean"]) / file["scale"]
        for layer in range(sum(key.startswith("weights_") for key in file)):
            y = file[f"weights_{layer}"] @ (np.tanh(y) if layer else y) + file[f"bias_{layer}"]
        return np.clip(file["center"] + file["reach"] * y, file["low"], file["high"])

    return act


@pytest.mark.parametrize(
    ("backend", "form"),
    [
        ("simd", "linear"),
        ("simd32", "mlp"),
        ("mujoco", "mlp"),
        pytest.param("mjx", "linear", marks=pytest.mark.features),
    ],
)
def test_costs_are_those_of_a_plain_loop_under_the_saved_file(pole, backend, form):
    problem = cbo_envs.make_problem(pole, backend=backend)
    search = cbo_envs.PolicyProblem(problem, form, starts=1)
    members = search.x0 + 2 * search.sigma0 * np.random.default_rng(0).normal(size=(40, len(search.x0)))
    steps, costs, expected = search.steps, search.cost(members), []
    for member in members:
        search.policy(member).save("policy.npz")
        expected.append(plain_cost(problem, with_numpy(dict(np.load("policy.npz")))))
    np.testing.assert_allclose(costs, expected, atol=2e-3)
    assert search.steps - steps < 0.8 * 40 * 50  # those that fell were not played on


def test_a_function_of_ones_own_is_a_policy(pole):
    problem = cbo_envs.make_problem(pole)
    search = cbo_envs.PolicyProblem(
        problem, lambda gains, seen: -(gains @ seen)[None], parameters=np.zeros(2), starts=1
    )
    expected = plain_cost(problem, lambda seen: -np.array([12, 2]) @ seen)
    assert search.cost([[12, 2]])[0] == pytest.approx(expected, abs=1e-4) == pytest.approx(-2, abs=0.01)


def test_find_policy_balances_the_pole_and_goes_on_from_its_file(pole):
    problem = cbo_envs.make_problem(pole, seed=7)
    found = cbo_plan.find_policy(problem, max_evals=1500)
    assert plain_cost(problem, found.act) < -1.9 < plain_cost(problem, lambda _: 0)
    assert found.record["episodes"] <= 1500
    found.save("policy.npz")
    later = cbo_plan.find_policy(problem, max_evals=400, resume=cbo_envs.load_policy("policy.npz"))
    assert later.record["episodes"] > found.record["episodes"]
    assert later.cost < -1.9


@pytest.fixture
def stored(pole):
    """The arrays in the file of an MLP."""
    space = cbo_envs.PolicyProblem(cbo_envs.make_problem(pole, backend="mujoco"), (3,))
    dataclasses.replace(space.policy(space.x0 + space.sigma0), cost=1.0).save("policy.npz")
    return dict(np.load("policy.npz"))


def test_a_loaded_policy_acts_by_every_documented_array(stored):
    assert cbo_envs.load_policy("policy.npz").cost == 1
    for name in ("mean", "scale", "center", "reach", "weights_0", "bias_0", "weights_1", "bias_1"):
        stored[name] = stored[name] + 0.05
        np.savez("policy.npz", **stored)
        hidden = stored["weights_0"] @ ((0.1 - stored["mean"]) / stored["scale"]) + stored["bias_0"]
        output = stored["weights_1"] @ np.tanh(hidden) + stored["bias_1"]
        policy = cbo_envs.load_policy("policy.npz")
        np.testing.assert_allclose(policy.act([0.1, 0.1]), stored["center"] + stored["reach"] * output)
    assert policy.cost is None


def test_arrays_that_make_no_policy_are_refused(stored):
    edits = {"weights_0": np.zeros((2, 3)), "bias_1": [np.nan], "scale": [0.0, 1.0], "weights_2": [[1.0]]}
    for name, value in edits.items():
        np.savez("policy.npz", **stored | {name: value})
        with pytest.raises(ValueError, match="not a policy that can be used"):
            cbo_envs.load_policy("policy.npz")


def test_a_file_that_is_no_policy_is_refused():
    np.savez("other.npz", format=1)
    with pytest.raises(ValueError, match="not a policy that can be used: it lacks 'mean'"):
        cbo_envs.load_policy("other.npz")


def test_an_episode_just_ends_and_the_time_limit_truncates(pole):
    for gains, ending in (((0, 0), (True, False)), ((12, 2), (False, True))):
        env = TaskEnv(pole)
        seen, over, rewards = env.reset(seed=0)[0], (False, False), []
        while not any(over):
            seen, reward, *over, _ = env.step(-np.dot(gains, seen)[None])
            rewards.append(reward)
        assert tuple(over) == ending
        assert 0 <= min(rewards) <= max(rewards) <= 0.04


def test_built_in_tasks_draw_starts_and_models_at_each_reset():
    options = {"start_noise": 0.01, "randomize": {"mass": 0.2}, "observation": lambda state: state.qvel}
    env = gym.make("cbo/HopperGoal-v0", **options).unwrapped
    draws = [(env.reset(seed=seed)[0], env.state["model"]["body_mass"]) for seed in (0, 1, 0)]
    assert draws[0][0].shape == (6,)
    for first, other, again in zip(*draws, strict=True):
        assert np.array_equal(first, again)
        assert not np.array_equal(first, other)


def test_a_network_is_trained_by_ppo_and_goes_on_in_its_own_form(pole):
    problem = cbo_envs.make_problem(pole, 3)
    found = cbo_plan.find_policy(problem, policy="mlp", max_evals=8000)
    assert found.form.hidden == (64, 64)
    assert plain_cost(problem, lambda seen: np.zeros(1)) > -1.5
    assert plain_cost(problem, found.act) < -1.98
    assert 7000 < found.record["episodes"] <= 8000
    small = cbo_plan.find_policy(problem, policy="mlp", max_evals=400, population=16)
    assert cbo_plan.find_policy(problem, policy="mlp", max_evals=400, resume=small).form.hidden == (16,)
    with pytest.raises(ValueError, match="takes no settings"):
        cbo_plan.find_policy(problem, "ppo", sigma0=0.1)


def test_an_output_of_one_asks_a_servo_for_its_whole_torque():
    servo = '<position joint="tilt" kp="40" ctrlrange="-2 2" forcerange="-10 10"/>'
    model = mujoco.MjSpec.from_string(POLE.replace("<motor", servo + "<motor"))
    task = cbo_envs.MujocoTask(model, horizon=0.1, num_knots=2, terminal_cost=lambda state: state.qpos[0])
    np.testing.assert_allclose(cbo_envs.PolicyProblem(cbo_envs.make_problem(task)).units.reach, [0.25, 3])
