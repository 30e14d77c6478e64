"""Whatever is edited, and whenever, every way to play a task gives one value, or the edit is refused."""

import copy
import dataclasses
import functools
import pickle
import types

import gymnasium as gym
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs

PUCK = """<mujoco><option timestep="0.1" gravity="0 0 0"/><worldbody><body>
<joint name="z" type="slide"/><geom size=".1" mass="1"/><geom size=".1" mass="0" contype="0" conaffinity="0"/>
<site name="tip"/></body></worldbody><actuator><motor joint="z"/></actuator></mujoco>"""
PUSH = np.ones((1, 1))  # one step of it moves 1 kg by 0.01
GOAL = 1.0


def height(state):
    return state.site("tip")[2]


def task_of(cost=height, model=None, **options):
    model = model or mujoco.MjModel.from_xml_string(PUCK)
    return cbo_envs.MujocoTask(model, horizon=0.1, num_knots=1, terminal_cost=cost, **options)


def env_of(task, **options):
    env = gym.make("cbo/DoubleCartPole-v0", task=task, **options).unwrapped
    env.reset()
    return env


def everywhere(problem):
    env = env_of(problem.task, backend=problem.backend)
    others = [problem.on_backend("mujoco"), problem.with_knots(1, 0.1), pickle.loads(pickle.dumps(problem))]
    return [
        *(one.cost(PUSH[None])[0] for one in (problem, *others)),
        problem.rollout(PUSH).cost,
        cbo_envs.sample_trajectory(problem, PUSH)["cost"].sum(),
        -env.step(PUSH[0])[1],
    ]


@pytest.mark.parametrize("when", ["before the task", "before its use", "after its use"])
def test_an_edit_of_the_model_counts_everywhere(when):
    model = mujoco.MjModel.from_xml_string(PUCK)
    if when != "before the task":
        model = (task := task_of()).model
    if when == "after its use":
        problem = cbo_envs.make_problem(task)
        assert problem.cost(PUSH[None]) == pytest.approx(0.01)
    model.site_pos[0, 2], model.body_gravcomp[1], model.dof_armature[0] = 0.3, 0.5, 1
    model.opt.gravity[2] = -10
    if when != "after its use":
        problem = cbo_envs.make_problem(task_of(model=model) if when == "before the task" else task)
    np.testing.assert_allclose(everywhere(problem), 0.3 + 0.01 * (1 - 5) / 2)


def test_a_running_episode_and_robust_worlds_follow_the_model():
    task = task_of()
    env, robust = env_of(task), cbo_envs.make_problem(task, robust={"samples": 2})
    assert [-env.step(PUSH[0])[1], robust.cost(PUSH[None])[0]] == pytest.approx([0.01, 0.01])
    env.reset()
    task.model.body(1).mass.fill(4)
    assert [-env.step(PUSH[0])[1], robust.cost(PUSH[None])[0]] == pytest.approx([0.0025, 0.0025])


def test_edits_that_cannot_count_are_refused_and_undone():
    problem = cbo_envs.make_problem(task := task_of(), backend="mujoco")
    task.model.opt.timestep = 0.01
    with pytest.raises(ValueError, match="max_timestep"):
        problem.cost(PUSH[None])
    task.model.geom_contype[1] = 1
    with pytest.raises(ValueError, match=r"not compiled to collide.*undone"):
        problem.rollout(PUSH)
    with pytest.raises(AttributeError, match="replace"):
        task.horizon = 3
    assert problem.cost(PUSH[None]) == pytest.approx(0.01)


def test_an_edit_of_a_built_in_task_reaches_no_one_else():
    env = gym.make("cbo/DoubleCartPole-v0", backend="mujoco").unwrapped
    env.reset()
    env.task.model.opt.gravity[2] = 0
    with pytest.raises(ValueError, match=r"opt\.gravity was edited.*copy\.copy"):
        env.step([0])
    own, unused = copy.copy(env.task), cbo_envs.make_task("double-cartpole", gear=19)
    for task in (own, unused):
        task.model.opt.gravity[2] = -1
        assert cbo_envs.make_problem(task, backend="mujoco", horizon=1).task.model.opt.gravity[2] == -1
    assert (
        env.task.model.opt.gravity[2]
        == cbo_envs.make_task("double-cartpole", gear=19).model.opt.gravity[2]
        == -9.81
    )


def test_a_goal_that_a_cost_closes_over_counts_everywhere():
    goal = [1.0]
    problem = cbo_envs.make_problem(task_of(lambda state: (height(state) - goal[0]) ** 2))
    assert problem.cost(PUSH[None]) == pytest.approx(0.99**2)
    goal[0] = 3.0
    np.testing.assert_allclose(everywhere(problem), 2.99**2)


@dataclasses.dataclass(slots=True)
class Slotted:
    value: float = 1.0

    @property
    def goal(self):
        return self.value

    def __call__(self, state):
        return state[0] + self.goal


def places(monkeypatch):
    """Costs that add 1, each with a way to make it add 3."""
    array, nested, space, slotted, cell = (
        np.ones(1),
        {"a": [1.0]},
        types.SimpleNamespace(goal=1.0),
        Slotted(),
        1.0,
    )
    model, given = mujoco.MjModel.from_xml_string(PUCK), np.ones(1)
    jitted = jax.jit(lambda x: x[0] + GOAL)

    def rebind():
        nonlocal cell
        cell = 3.0

    def set_global():
        monkeypatch.setitem(globals(), "GOAL", 3.0)

    return {
        "global": (lambda x: x[0] + GOAL, set_global),
        "jitted": (lambda x: jitted(x), set_global),
        "cell": (lambda x: x[0] + cell, rebind),
        "array": (lambda x: (x + array)[0], lambda: array.fill(3)),
        "nested": (lambda x: x[0] + nested["a"][0], lambda: nested["a"].insert(0, 3.0)),
        "attribute": (lambda x: x[0] + space.goal, lambda: setattr(space, "goal", 3.0)),
        "object": (slotted, lambda: setattr(slotted, "value", 3.0)),
        "partial": (functools.partial(lambda goal, x: x[0] + goal[0], given), lambda: given.fill(3)),
        "model": (lambda x: x[0] + model.body_mass[1], lambda: model.body_mass.fill(3)),
    }


@pytest.mark.parametrize("place", places(None))
def test_wherever_a_cost_reads_it(place, monkeypatch):
    cost, edit = places(monkeypatch)[place]
    task = cbo_envs.JaxTask(lambda x, u, dt: x, [0.0], nu=1, horizon=1, num_knots=1, terminal_cost=cost)
    problem = cbo_envs.make_problem(task)
    assert problem.cost(PUSH[None]) == 1
    edit()
    assert (problem.cost(PUSH[None])[0], problem.rollout(PUSH).cost) == (3, 3)


def test_dynamics_and_terminate_follow_too():
    limits = {"speed": 1.0, "height": 1.0}
    point = cbo_envs.JaxTask(
        lambda x, u, dt: x + limits["speed"] * u, [0.0], nu=1, horizon=1, num_knots=1, terminal_cost=jnp.sum
    )
    env = cbo_envs.FunctionalEnv(point)
    puck = cbo_envs.make_problem(task_of(terminate=lambda state: height(state) > limits["height"]))
    assert (env.step(env.reset(0)[0], [1])[2], puck.rollout(PUSH).terminated) == (-1, False)
    limits.update(speed=2.0, height=0.0)
    assert (env.step(env.reset(0)[0], [1])[2], puck.rollout(PUSH).terminated) == (-2, True)


def test_options_are_copied():
    qpos, bounds = {"z": np.array([0.5])}, [-np.ones(1), np.ones(1)]
    task = task_of(qpos=qpos, bounds=bounds)
    qpos["z"][0], bounds[1][0] = 9, 9
    for same in (task, task.replace(name="twin"), pickle.loads(pickle.dumps(task))):
        assert same.fingerprint() == task_of(qpos=[0.5], bounds=(-1, 1)).fingerprint()


def test_an_attribute_that_a_variant_would_lose_is_refused_there():
    class Own(cbo_envs.MujocoTask):
        def __init__(self, horizon=0.1):
            self.offset = 1.0
            super().__init__(
                mujoco.MjSpec.from_string(PUCK), horizon=horizon, num_knots=1, terminal_cost=self.cost
            )

        def cost(self, state):
            return height(state) + self.offset

    problem = cbo_envs.make_problem(task := Own(), backend="mujoco")
    assert problem.cost(PUSH[None]) == pytest.approx(1.01)
    task.offset = 3.0
    assert problem.cost(PUSH[None]) == pytest.approx(3.01)
    with pytest.raises(ValueError, match="attribute of the task"):
        task.replace(horizon=0.2)


def test_a_variant_can_do_without_the_terminate_of_a_subclass():
    class Own(cbo_envs.MujocoTask):
        def __init__(self):
            timing = {"horizon": 0.1, "num_knots": 1}
            model = mujoco.MjSpec.from_string(PUCK)
            super().__init__(model, terminal_cost=height, terminate=lambda state: height(state) > 0, **timing)

    ending, endless = (
        cbo_envs.make_problem(Own(), backend="mujoco", **own) for own in ({}, {"terminate": None})
    )
    assert ending.rollout(PUSH).terminated
    assert endless.rollout(PUSH).cost == pytest.approx(0.01)
