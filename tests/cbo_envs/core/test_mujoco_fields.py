"""A state is all that MuJoCo's next step depends on, for `cost`, `rollout` and the environments alike."""

import pickle

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
from cbo_envs.envs.single import TaskEnv

WELDED = """<mujoco><option timestep=".01"/><size nuserdata="2"/><worldbody>
<body name="puck"><joint name="z" type="slide"/><geom size=".1" mass="1"/></body></worldbody>
<equality><weld body1="puck" active="false"/></equality><actuator><motor joint="z"/></actuator></mujoco>"""
RELEASED = [
    "time",
    "qpos",
    "qvel",
    "act",
    "ctrl",
    "qacc_warmstart",
    "history",
    "plugin_state",
    "mocap_pos",
    "mocap_quat",
]
ARM = """<mujoco><option timestep=".005" {option}/>{more}<worldbody><geom type="plane" size="1 1 1"/>
<body pos="2 0 1"><joint name="j" axis="0 1 0" {joint}/><geom size=".1" pos=".2 0 0"/></body>{world}</worldbody>
<actuator><motor joint="j" {motor}/></actuator></mujoco>"""
WITH_MEMORY = {
    "delay": {"motor": 'delay=".07" nsample="20"'},
    "plasticity": {"joint": 'stiffness="50" springyield="1"'},
    "sleep": {
        "option": 'sleep_tolerance="3"',
        "more": '<option><flag sleep="enable"/></option>',
        "world": '<body pos="0 0 5"><freejoint/><geom size=".1"/></body>',
    },
    "ipc": {
        "option": 'integrator="discrete"',
        "world": """<flexcomp name="f" type="grid" count="3 3 1" spacing=".1 .1 .1" pos="0 0 .02" euler="3 0 0"
            dim="2" radius=".001" mass=".1"><edge equality="true"/><contact ipc="true"/></flexcomp>""",
    },
}


class StartingFrom(cbo_envs.MujocoTask):
    def __init__(self, xml, changes):
        self._changes = changes
        super().__init__(
            mujoco.MjSpec.from_string(xml),
            horizon=0.3,
            num_knots=3,
            terminal_cost=lambda state: jnp.sum(state.qpos),
            approximate_mjx=True,
        )

    def start(self, rng):
        return super().start(rng) | self._changes


def plain_loop(task, plan, changes):
    data = mujoco.MjData(task.model)
    for field, value in changes.items():
        setattr(data, field, value)
    for data.ctrl in plan.repeat(task.steps_per_knot, axis=0):
        mujoco.mj_step(task.model, data)
    return data.qpos.sum()


def episode_cost(env, plan):
    return -sum(env.step(action)[1] for action in plan)


@pytest.fixture(scope="module")
def welded():
    return StartingFrom(WELDED, {})


def test_a_state_has_every_number_of_mujocos():
    for xml in (WELDED, *(arm(name) for name in WITH_MEMORY)):
        task = StartingFrom(xml, {})
        size = mujoco.mj_stateSize(task.model, mujoco.mjtState.mjSTATE_INTEGRATION)
        assert sum(value.size for value in task.start(None).values()) == size


@pytest.mark.parametrize("backend", ["mujoco", "simd", pytest.param("mjx", marks=pytest.mark.features)])
@pytest.mark.parametrize(
    ("changes", "height"),
    [
        ({"eq_active": [1], "userdata": [3, 4]}, 0),
        ({"qfrc_applied": [9.81 + 2]}, 2 * 0.3 * 0.31 / 2),
        ({"xfrc_applied": [[0] * 6, [0, 0, 9.81 - 4, 0, 0, 0]]}, -4 * 0.3 * 0.31 / 2),
    ],
)
def test_cost_rollout_and_an_environment_follow_the_state(welded, backend, changes, height, monkeypatch):
    plan, problem = np.zeros((3, 1)), cbo_envs.make_problem(welded, backend=backend)
    problem = problem.starting_at(problem.start | changes)
    expected, rollout = plain_loop(welded, plan, changes), problem.rollout(plan)
    assert expected == pytest.approx(height, abs=1e-3)
    monkeypatch.setattr(welded, "_changes", problem.start)
    env = TaskEnv(welded, backend)
    env.reset()
    found = [
        problem.cost(plan[None])[0],
        rollout.cost,
        env.rollout_cost(plan[None])[0],
        episode_cost(env, plan),
    ]
    assert found == pytest.approx([expected] * 4, abs=1e-6)
    for field, value in changes.items():
        np.testing.assert_allclose([rollout.states[field][-1], env.state[field]], [value] * 2, rtol=1e-6)


def arm(name):
    return ARM.format(**dict.fromkeys(("option", "more", "joint", "world", "motor"), "") | WITH_MEMORY[name])


@pytest.mark.parametrize("name", WITH_MEMORY)
def test_what_a_model_remembers_carries_over_the_knots(name):
    task, plan = StartingFrom(arm(name), {}), np.array([[1.0], [-3], [2]])
    problem, env = cbo_envs.make_problem(task), TaskEnv(task)
    env.reset()
    found = [problem.cost(plan[None])[0], problem.rollout(plan).cost, episode_cost(env, plan)]
    found += [problem.rollout(plan).cost, problem.cost(plan[None])[0]]
    assert found == pytest.approx([plain_loop(task, plan, {})] * 5, rel=1e-12)


@pytest.mark.parametrize("backend", ["mujoco", "simd"])
def test_states_and_snapshots_with_the_released_fields_still_work(welded, backend):
    plan, problem = np.ones((3, 1)), cbo_envs.make_problem(welded, backend=backend)
    expected = pytest.approx(plain_loop(welded, plan, {}))
    old = {field: problem.start[field] for field in RELEASED}
    assert problem.starting_at(old).cost(plan[None])[0] == expected
    assert cbo_envs.Problem(welded, backend, old).rollout(plan).cost == expected
    env = TaskEnv(welded, backend)
    env.reset()
    snapshot = env.snapshot()
    snapshot.episodes.states = {field: snapshot.episodes.states[field] for field in RELEASED}
    (past,) = vars(snapshot).pop("pasts")
    vars(snapshot).update(generators=(past.generator, past.seed), trails=[past.trail])
    env.restore(pickle.loads(pickle.dumps(snapshot)))
    assert episode_cost(env, plan) == expected
    env.reset()
    assert episode_cost(env, plan) == expected


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"qpos": [0], "qvel": [0], "eq_activ": [1]}, "Did you mean 'eq_active'"),
        ({"qpos": [0, 1], "qvel": [0]}, r"qpos \(1,\), got \(2,\)"),
        ({"qpos": [0]}, "at least qpos and qvel, got the keys qpos"),
        (np.zeros(2), "got ndarray"),
    ],
)
def test_a_bad_state_is_named(welded, state, message):
    with pytest.raises(ValueError, match=message):
        cbo_envs.make_problem(welded).starting_at(state)


def test_the_closed_form_cartpole_refuses_what_it_would_ignore():
    problem = cbo_envs.make_problem("double-cartpole")
    with pytest.raises(ValueError, match="jax backend has no qfrc_applied"):
        problem.starting_at(problem.start | {"qfrc_applied": [1, 0, 0]})
    env = cbo_envs.FunctionalEnv("double-cartpole")
    state = env.reset(0)[0]
    pushed = state._replace(physics=state.physics | {"xfrc_applied": jnp.ones((4, 6))})
    assert [jax.jit(env.step)(s, jnp.zeros(1))[4]["diverged"] for s in (state, pushed)] == [False, True]
