import gymnasium as gym
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
import cbo_opt
import cbo_plan
from cbo_bench.runs import recipes
from cbo_envs.envs.single import TaskEnv


@pytest.mark.parametrize("method", ["cbo", "cbo-adaptive", "mppi", "cem", "pycma"])
def test_a_shift_moves_the_whole_population_and_drops_the_old_best(method):
    optimizer = cbo_opt.make(method, np.array([[0.0], [10], [20]]), 0.01, population=200)
    optimizer.tell(optimizer.ask(), np.arange(200))
    optimizer.shift(cbo_envs.splines.shift(np.eye(3), 0.5, "linear"), noise_floor=20)
    x = optimizer.ask()
    np.testing.assert_allclose(
        [x.mean(axis=0).ravel(), x.std(axis=0).ravel()], [[5, 15, 20], [0.2] * 3], atol=0.06
    )
    assert optimizer.best_cost == np.inf


def test_the_cartpole_is_held_upright_for_ten_seconds_with_no_settings():
    options = recipes.for_control("double-cartpole").options
    model = cbo_envs.make_problem("double-cartpole", horizon=1.0, num_knots=8, **options)
    env = gym.make(
        "cbo/DoubleCartPole-v0",
        backend="mujoco",
        horizon=10,
        num_knots=250,
        **options | {"interpolation": "zero"},
    )
    episode = cbo_plan.run_episode(env, cbo_plan.Controller(model, 0.04))
    tilts = np.abs(episode.observations[:, 2:4] - [np.pi, 0])
    assert tilts[0, 0] > 0.04
    assert tilts.max() < 0.3


def test_an_environment_with_another_step_is_refused():
    with pytest.raises(ValueError, match=r"steps every 0\.25 s"):
        cbo_plan.run_episode(
            gym.make("cbo/Tunnel-v0"), cbo_plan.Controller(cbo_envs.make_problem("tunnel"), 0.6)
        )


SLIDER = """<mujoco><option timestep="0.01"/><worldbody><body name="goal" mocap="true" pos="1 0 0"/>
<body><joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/></body></worldbody>
<actuator><motor joint="x" ctrlrange="-50 50"/></actuator></mujoco>"""


@pytest.fixture(scope="module")
def slider():
    def cost(state, control):
        miss = state.qpos[0] - state.mocap_pos[0, 0]
        return {"goal": miss**2 + 0.003 * state.qvel[0] ** 2, "home": 0.001 * state.qpos[0] ** 2}

    task = cbo_envs.MujocoTask(mujoco.MjSpec.from_string(SLIDER), horizon=4, num_knots=40, running_cost=cost)
    return cbo_envs.make_problem(task)


def drive(controller, data, seconds=3.0):
    for _ in range(round(seconds / 0.1)):
        data.ctrl[:] = controller.act(data)
        mujoco.mj_step(data.model, data, 10)
    return data.qpos[0]


@pytest.mark.parametrize("is_tied_to_its_knots", [False, True])
def test_it_follows_the_goal_and_the_weights_of_a_plain_plant(slider, is_tied_to_its_knots):
    if is_tied_to_its_knots:  # by an x0 with a row for each. They last one and a half intervals
        slider = cbo_envs.make_problem(slider.task.replace(horizon=0.75, num_knots=5, x0=np.zeros((5, 1))))
    controller, data = cbo_plan.Controller(slider, 0.1), mujoco.MjData(slider.task.model)
    assert controller.model.shape == controller.plan.shape == (5 if is_tied_to_its_knots else 6, 1)
    assert drive(controller, data) == pytest.approx(1, abs=0.05)
    data.mocap_pos[0, 0] = -2
    assert drive(controller, data) == pytest.approx(-2, abs=0.05)
    controller.set_weights({"home": 1000})  # now as strong as the goal
    assert drive(controller, data) == pytest.approx(-1, abs=0.1)  # which costs 1% more


@pytest.mark.parametrize(("interval", "knots"), [(0.2, 5), (0.05, 10)])
def test_a_jax_task_is_controlled_with_the_step_that_its_dynamics_count_on(interval, knots):
    task = cbo_envs.JaxTask(
        lambda x, u, dt: x + 0.1 * u,
        [1.0],
        nu=1,
        horizon=1.0,
        num_knots=10,
        running_cost=lambda x, u: jnp.sum(x**2 + 0.01 * u**2),
        bounds=(-2, 2),
    )
    controller, x = cbo_plan.Controller(cbo_envs.make_problem(task), interval), np.ones(1)
    assert (controller.model.shape[0], controller.model.task.timestep) == (knots, pytest.approx(0.1))
    for _ in range(round(1.6 / interval)):
        x = x + interval * controller.act(x)
    assert abs(x[0]) < 0.03


def test_a_push_in_the_data_is_not_taken_to_last(slider):
    controller, data = cbo_plan.Controller(slider, 0.1), mujoco.MjData(slider.task.model)
    unpushed = controller.act(data)
    controller.reset()
    data.xfrc_applied[2, 0], data.qfrc_applied[0] = 20, 10
    assert controller.act(data) == unpushed


def test_a_small_population_follows_a_circling_target():
    from examples.reacher import task

    controller = cbo_plan.Controller(cbo_envs.make_problem(task), 0.05, population=32, iterations=3)
    data, misses = mujoco.MjData(task.model), []
    for time in 0.05 * np.arange(60):
        data.mocap_pos[0] = [0.15 * np.cos(time + 1), 0.15 * np.sin(time + 1), 0.01]
        data.ctrl[:] = controller.act(data)
        mujoco.mj_step(task.model, data, task.steps_per_knot)
        misses.append(np.linalg.norm(data.body("fingertip").xpos - data.mocap_pos[0]))
    assert max(misses[20:]) < 0.02


def test_every_seed_settles_at_the_goal(slider):
    ends = [
        drive(cbo_plan.Controller(slider, 0.1, seed=s), mujoco.MjData(slider.task.model), 2) for s in range(8)
    ]
    np.testing.assert_allclose(ends, 1, atol=0.05)


def test_a_new_reference_begins_at_the_next_call(slider):
    task = slider.task.replace(
        reference=[0.0, 0.0], running_cost=lambda state, u: (state.qpos[0] - state.reference) ** 2
    )
    controller, data = cbo_plan.Controller(cbo_envs.make_problem(task), 0.1), mujoco.MjData(task.model)
    data.time = 100.0
    controller.set_reference([0.0, 2.0], 2.0)
    assert drive(controller, data, 1.0) == pytest.approx(1, abs=0.1)


def test_a_lookahead_in_the_wrong_unit_is_named(slider):
    with pytest.raises(ValueError, match="lookahead of 36000 s"):
        cbo_plan.Controller(slider, 0.1, lookahead=36000)


def test_reset_repeats_an_episode_from_positions_and_velocities_alone(slider):
    controller, state = cbo_plan.Controller(slider, 0.1), {"qpos": [0.2], "qvel": [0.0]}
    first = [controller.act(state) for _ in range(3)]
    controller.reset()
    np.testing.assert_array_equal([controller.act(state) for _ in range(3)], first)
    with pytest.raises(ValueError, match=r"qvel.*NaN"):
        controller.act({"qpos": [0.0], "qvel": [np.nan]})


def test_a_step_in_which_every_rollout_fails_goes_on_with_the_last_plan(slider):
    controller = cbo_plan.Controller(slider, 0.1)
    controller.act({"qpos": [0.0], "qvel": [0.0]})
    second = controller.plan[1]
    with pytest.warns(RuntimeWarning, match="Every rollout") as caught:
        assert controller.act({"qpos": [0.0], "qvel": [1e11]}) == second
    assert (controller.last_step_failed, len(caught)) == (True, 1)
    controller.act({"qpos": [0.0], "qvel": [0.0]})
    assert not controller.last_step_failed


def test_a_deadline_that_has_passed_leaves_one_batch(slider):
    controller = cbo_plan.Controller(slider, 0.1, deadline=1e-9, population=40)
    controller.act({"qpos": [0.0], "qvel": [0.0]})
    assert controller.rollouts == len(controller.samples) == 40


def test_predicting_the_delay_makes_up_for_it(slider):
    def settled_error(delay, predicted):
        env = TaskEnv(slider.task.replace(horizon=3, num_knots=60), "mujoco")
        episode = cbo_plan.run_episode(env, cbo_plan.Controller(slider, 0.1, delay=predicted), delay=delay)
        assert (episode.actions[: round(delay / 0.05)] == 0).all()
        return np.abs(episode.observations[40:, 1] - 1).max()

    assert settled_error(0.1, 0.1) < 0.02 < 0.1 < settled_error(0.1, 0.0)
