"""The tasks on real robots: what passes for a gait, and what does not."""

import gymnasium as gym
import mujoco
import mujoco_menagerie
import numpy as np
import pytest

import cbo_envs

SCENES = {"go1-trot": ("unitree_go1", "scene"), "unitree-g1-walk": ("unitree_g1", "scene_mjx")}
LINK = 0.213  # the Go1's thigh, and its calf


def scripted_trot(task, step_height):
    """Joint targets from the geometry of a leg, with none of the task's costs."""
    times = (np.arange(task.num_knots) * task.knot_interval + 0.03)[:, None]  # ahead of the servos' lag
    phase = (times / 0.48 + [0, 0.5, 0.5, 0]) % 1
    swing = np.minimum(phase / 0.45, 1)
    stride = 1.3 * 0.48 * task.speed * np.minimum(times, 1)  # the servos fall short of their targets
    ahead = stride * ((1 - np.cos(np.pi * swing)) / 2 - phase - 0.275) - 0.01
    below = 0.275 - step_height * np.sin(np.pi * swing)
    bend = np.arccos(np.hypot(ahead, below) / (2 * LINK))
    return np.stack([0 * bend, bend - np.arctan2(ahead, below), -2 * bend], axis=-1).reshape(task.shape)


@pytest.fixture(scope="module")
def go1():
    return cbo_envs.make_problem("go1-trot", speed=0.4)


def last_state(rollout):
    return {field: values[-1].copy() for field, values in rollout.states.items()}


def test_a_trot_succeeds_and_a_shuffle_does_not(go1):
    trot, shuffle = (go1.rollout(scripted_trot(go1.task, height)) for height in (0.09, 0.02))
    assert trot.success, (trot.terms, last_state(trot))
    assert not shuffle.success and shuffle.cost > 2 * trot.cost
    assert shuffle.terms["slip"] > trot.terms["slip"]
    assert not go1.task.verdict(shuffle.terms, last_state(trot))  # even if it had come the whole way


def test_each_fault_alone_spoils_a_trot(go1):
    trot = go1.rollout(scripted_trot(go1.task, 0.09))
    for term, value in {"foot_height": 2.0, "slip": 0.2, "forbidden_contact": 0.01}.items():
        assert not go1.task.verdict(trot.terms | {term: value}, last_state(trot)), term
    for field, index, change in [("qpos", 0, -0.5), ("qpos", 2, -0.06), ("qpos", 5, 0.2), ("qvel", 0, 0.8)]:
        state = last_state(trot)
        state[field][index] += change
        assert not go1.task.verdict(trot.terms, state), (field, index)


def test_a_final_dive_fails(go1):
    plan = scripted_trot(go1.task, 0.09)
    plan[-4:] = [0, 1.6, -2.8] * 2 + [0, 1.2, -1.0] * 2
    dive = go1.rollout(plan)
    assert not dive.success and not go1.task.ended_well(last_state(dive))
    assert dive.terms["forbidden_contact"] > 0


def test_standing_still_pays_for_each_step_that_it_skips(go1):
    still = go1.rollout(go1.x0)
    assert not still.success and still.terms["forbidden_contact"] == 0
    assert still.terms["foot_height"] == pytest.approx(5 * 0.45 / 2 * 3.2, rel=0.03)  # sin² has the mean 1/2


def test_the_g1_neither_stands_nor_dives_to_success():
    problem = cbo_envs.make_problem("unitree-g1-walk", backend="mujoco")
    dive = problem.rollout(problem.x0)  # its soft ankles let it topple forwards
    assert last_state(dive)["qpos"][0] > 0.5 and dive.terms["forbidden_contact"] > 0
    assert not dive.success
    state = problem.task.start(np.random.default_rng(0)) | {"time": np.array(4.0)}
    assert not problem.task.ended_well(state)
    state["qpos"][0], state["qvel"][0] = 1.75, 0.5
    assert problem.task.ended_well(state)


@pytest.mark.parametrize("name", SCENES)
def test_the_environment_is_the_robot_as_it_ships(name):
    listing, model = cbo_envs.listings()[name], mujoco_menagerie.load(*SCENES[name])
    env, data = gym.make(listing.env_id), mujoco.MjData(model)
    task = env.unwrapped.task
    assert listing.shape_and_backends() == (task.shape, task.backends)
    data.qpos = env.reset(seed=0)[0][1 : 1 + model.nq]
    data.ctrl = task.x0[0] + 0.05
    mujoco.mj_step(model, data, round(task.knot_interval / model.opt.timestep))
    np.testing.assert_allclose(env.step(data.ctrl)[0][1 : 1 + model.nq], data.qpos, atol=1e-5)
