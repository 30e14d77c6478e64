"""Delays, pushes, sensor noise and a moved centre of mass, against plain `mj_step`."""

import copy
import pickle

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
import cbo_plan
from cbo_envs.envs.single import TaskEnv
from cbo_envs.envs.vector import TaskVectorEnv

BACKENDS = ["mujoco", "simd", pytest.param("mjx", marks=pytest.mark.features)]
ROBOT = """<mujoco><option timestep="0.02" gravity="0 0 -.1"/><default><geom contype="0" conaffinity="0"/></default>
<worldbody><body name="trunk"><freejoint/><geom size=".3" mass="2"/><body pos=".3 0 0">
<joint name="arm" axis="0 1 0" damping=".1"/><geom size=".2" pos=".3 0 0" mass="1"/></body></body></worldbody>
<actuator><motor joint="arm"/></actuator><sensor>
<framepos objtype="body" objname="trunk"/><framepos objtype="xbody" objname="trunk" reftype="body" refname="trunk"/>
</sensor></mujoco>"""
SLIDER = """<mujoco><option timestep="0.02" gravity="0 0 0"/><worldbody><body><joint name="x" type="slide"/>
<geom size=".1" mass="1"/></body></worldbody><actuator><motor joint="x"/></actuator></mujoco>"""
ALL = {"mass": 0.1, "latency": 0.3, "push": 0.5, "sensor_noise": 1.0}  # a knot is 0.2 s, or 10 steps


def effort(state, control):
    return jnp.sum(state.qvel**2) + control[0] * state.qpos[-1]


def task_of(xml=ROBOT, **options):
    options = {"horizon": 4.0, "num_knots": 20, "running_cost": effort} | options
    return cbo_envs.MujocoTask(mujoco.MjSpec.from_string(xml), **options)


@pytest.fixture(scope="module")
def robot():
    return task_of(terminal_cost=lambda state: state.qpos[0])


PLAN = 0.3 * np.sin(np.arange(20.0))[:, None]


def plain_run(task, world, commands):
    """Each step's cost and the state before it, and the last data. `commands` has a row for each step."""
    model, own, costs, states = copy.copy(task.model), world["disturbances"], [], []
    for field, values in world["model"].items():
        getattr(model, field)[...] = values
    data, pushes = mujoco.MjData(model), dict(zip(own.push_steps.tolist(), own.pushes, strict=True))
    for step in range(len(commands)):
        data.ctrl = commands[step - own.delay] if step >= own.delay else 0
        costs.append(0.02 * (data.qvel @ data.qvel + data.ctrl[0] * data.qpos[-1]))
        states.append(np.concatenate([data.qpos, data.qvel]))
        mujoco.mj_step(model, data)
        data.qvel += pushes.get(step + 1, 0)
    return np.array(costs), np.array(states), data


def plain_cost(task, world, commands):
    costs, _, last = plain_run(task, world, commands)
    return costs.sum() + last.qpos[0]


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_world_has_its_own_delay_and_pushes(robot, backend):
    problem = cbo_envs.make_problem(robot, backend=backend, robust=ALL | {"samples": 3})
    worlds = cbo_envs.Prefix.empty(problem).worlds
    expected = [plain_cost(robot, world, PLAN.repeat(10, axis=0)) for world in worlds]
    costs = problem.sample_costs([PLAN, PLAN * np.nan, PLAN * 1e9])
    assert costs[0] == pytest.approx(expected, rel=1e-3 if backend == "mjx" else 1e-7)
    assert np.isinf(costs[1:]).all()
    assert len({int(world["disturbances"].delay) for world in worlds}) > 1
    prefix = cbo_envs.Prefix.empty(problem).extended(problem, PLAN, 7)
    assert prefix.window_costs(problem, PLAN, PLAN[None, 7:], 1.0) == pytest.approx(
        [costs[0].mean()], rel=1e-5
    )


def test_a_spline_comes_late_too(robot):
    problem = cbo_envs.make_problem(robot, robust=ALL | {"samples": 2}, interpolation="linear")
    commands = np.interp(np.arange(200) / 10, np.arange(20), PLAN[:, 0])[:, None]
    expected = [plain_cost(robot, world, commands) for world in cbo_envs.Prefix.empty(problem).worlds]
    assert problem.sample_costs([PLAN])[0] == pytest.approx(expected)


def test_the_draws_keep_to_their_ranges_and_to_the_plants_clock(robot):
    def drawn(problem):
        return [world["disturbances"] for world in cbo_envs.Prefix.empty(problem).worlds]

    problem = cbo_envs.make_problem(robot, robust=ALL | {"samples": 100})
    worlds = drawn(problem)
    assert {int(own.delay) for own in worlds} == set(range(16))
    gaps = np.concatenate([np.diff(own.push_steps[own.push_steps > 0], prepend=0) for own in worlds])
    assert (gaps.min(), gaps.max()) == (50, 150)
    largest = np.abs([own.pushes for own in worlds]).max(axis=(0, 1))
    assert largest == pytest.approx([0.5, 0.5, 0.2, 0.52, 0.52, 0.78, 0], rel=0.04)
    later = drawn(problem.with_knots(6, 0.2).starting_at(problem.start | {"time": 0.8}))
    for own, seen in zip(worlds, later, strict=True):
        assert (seen.delay, seen.push_steps[0]) == (
            own.delay,
            (own.push_steps[0] - 40) * (own.push_steps[0] < 100),
        )


def test_noise_changes_no_plans_cost_and_a_delay_no_model(robot):
    def costs(**more):
        spread = {"samples": 3, "mass": 0.1, "start_noise": 0.01} | more
        return cbo_envs.make_problem(robot, robust=spread).sample_costs([PLAN]).tolist()

    assert costs(sensor_noise=2.0, rate=50) == costs()
    assert costs(latency=0.001)[0] == pytest.approx(costs()[0], rel=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
def test_ends_weights_and_references_are_as_without_a_delay(backend):
    def track(state, control):
        return {"track": (state.qpos[0] - state.reference[0]) ** 2, "jerk": state.control_change[0] ** 2}

    task = task_of(
        SLIDER, running_cost=track, reference=[[0], [1]], terminate=lambda state: state.qpos[0] > 0.5
    )
    costs = [
        cbo_envs.make_problem(task, backend=backend, robust={"samples": 2, "mass": 0.1, "latency": latency})
        .with_weights({"jerk": 3})
        .sample_costs([PLAN, -PLAN, PLAN + 1])
        for latency in (0, 0.011)  # which leaves both worlds without a whole step of delay
    ]
    assert costs[0][1].max() < 100 < costs[0][2].min()
    np.testing.assert_allclose(*costs, rtol=1e-5)


def test_constraints_are_checked_in_the_late_motion():
    task = task_of(
        SLIDER, horizon=0.4, num_knots=2, terminal_constraints=lambda s: {"speed": 0.4 - s.qvel[0]}
    )
    problem = cbo_envs.make_problem(task, robust={"samples": 3, "latency": 0.1})
    delay = max(world["disturbances"].delay for world in cbo_envs.Prefix.empty(problem).worlds)
    assert delay > 0
    assert problem.violations([[1.0], [1.0]]) == pytest.approx({"speed": 0.02 * delay})


def test_a_controller_plans_for_the_delay():
    """Only the speed after 0.4 s costs. A force that comes late must be the larger."""
    task = task_of(
        SLIDER, horizon=0.4, num_knots=1, running_cost=None, terminal_cost=lambda s: (s.qvel[0] - 0.4) ** 2
    )
    problem = cbo_envs.make_problem(task, robust={"samples": 1, "latency": 0.3})
    (world,) = cbo_envs.Prefix.empty(problem).worlds
    force = 20 / (20 - world["disturbances"].delay)
    assert force > 1.2
    controller = cbo_plan.Controller(problem, 0.4, population=32, iterations=12)
    assert controller.act(problem.start)[0] == pytest.approx(force, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"observation": lambda state: jnp.append(state.qpos, state.qvel)}])
def test_an_episode_is_late_pushed_and_seen_through_noise(robot, options):
    env = TaskEnv(robot, randomize=ALL, **options)
    seen, rewards = [env.reset(seed=1)[0]], []
    costs, states, last = plain_run(robot, env.state, PLAN.repeat(10, axis=0))
    for knot, action in enumerate(PLAN):
        if knot == 3:
            snapshot, to_go = pickle.loads(pickle.dumps(env.snapshot())), env.rollout_cost([PLAN])[0]
        observation, reward, *_ = env.step(action)
        seen.append(observation)
        rewards.append(reward)
    costs[-1] += last.qpos[0]
    assert np.negative(rewards) == pytest.approx(costs.reshape(20, 10).sum(axis=1))
    assert to_go == pytest.approx(costs[30:].sum())
    errors = np.abs(np.array(seen)[:-1, -15:] - states[::10])[:, [0, 1, 2, *range(7, 15)]].max(axis=0)
    limits = np.array([0.01] * 3 + [0.02] + [0.1] * 3 + [0.2] * 3 + [0.5])
    assert (errors < limits + 1e-6).all()
    assert (errors > 0.4 * limits).all()
    env.reset(seed=2)
    env.restore(snapshot)
    assert np.array_equal([env.step(action)[0] for action in PLAN[3:]], seen[4:])
    assert cbo_envs.make_problem(robot).starting_at(env.state).start["time"] == pytest.approx(4)


def test_a_vector_environment_equals_single_ones_through_resets(robot):
    options = {
        "randomize": ALL,
        "constraints": lambda state, control: {"slow": state.qvel[0]},
        "horizon": 2.0,
    }
    options["num_knots"] = 4
    batch, singles = TaskVectorEnv(robot, 3, **options), [TaskEnv(robot, **options) for _ in range(3)]
    assert np.array_equal(
        batch.reset(seed=5)[0], [env.reset(seed=5 + row)[0] for row, env in enumerate(singles)]
    )
    for step, action in enumerate(PLAN[:8]):
        seen, *_, info = batch.step([action] * 3)
        results = [env.reset() if step == 4 else env.step(action) for env in singles]
        np.testing.assert_allclose(seen, [result[0] for result in results], atol=1e-6)
    assert info["violations"]["slow"] == pytest.approx(
        [result[-1]["violations"]["slow"] for result in results]
    )


def test_a_policy_acts_on_noisy_sensors_and_its_actions_come_late():
    task = task_of(SLIDER, horizon=1.0, num_knots=5, qvel=[1.0])
    problem = cbo_envs.make_problem(task, robust={"samples": 1, "latency": 0.3})

    def cost(problem):
        search = cbo_envs.PolicyProblem(problem, lambda gain, seen: -gain * seen[2:3], parameters=np.ones(1))
        return search.cost([[2.0], [2.0]])

    (world,) = cbo_envs.Prefix.empty(problem).worlds
    data, commands, expected = mujoco.MjData(task.model), [0.0] * int(world["disturbances"].delay), 0
    data.qvel = 1
    for step in range(50):
        commands.append(commands[-1] if step % 10 else -2 * data.qvel[0])
        data.ctrl = commands.pop(0) if len(commands) > 1 else commands[0]
        expected += 0.02 * (data.qvel[0] ** 2 + data.ctrl[0] * data.qpos[0])
        mujoco.mj_step(task.model, data)
    assert cost(problem) == pytest.approx([expected] * 2, rel=1e-5)
    noisy = cost(cbo_envs.make_problem(task, robust={"samples": 1, "latency": 0.3, "sensor_noise": 1}))
    assert noisy[0] == noisy[1] != pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("backend", [*BACKENDS, pytest.param("warp", marks=pytest.mark.features)])
@pytest.mark.parametrize("reads_sensor", [False, True])
def test_the_trunks_centre_of_mass_moves(backend, reads_sensor):
    if backend == "warp":
        pytest.importorskip("warp")
    cost = (
        (lambda state: state.sensordata[0] + state.sensordata[4])
        if reads_sensor
        else (lambda state: state.com()[0] + state.qpos[5])
    )
    task = task_of(horizon=0.2, num_knots=1, running_cost=None, terminal_cost=cost)
    problem = cbo_envs.make_problem(task, backend=backend, robust={"samples": 3, "center_of_mass": 0.1})
    expected = []
    for world in cbo_envs.Prefix.empty(problem).worlds:
        spec = mujoco.MjSpec.from_string(ROBOT)
        trunk = spec.body("trunk")
        trunk.explicitinertial, trunk.mass, trunk.inertia = True, 2, task.model.body_inertia[1]
        trunk.ipos = world["model"]["body_ipos"][1]
        model = spec.compile()
        data = mujoco.MjData(model)
        data.ctrl = 1
        mujoco.mj_step(model, data, 10)
        mujoco.mj_forward(model, data)
        expected.append(
            data.xipos[1, 0] - trunk.ipos[1] if reads_sensor else data.subtree_com[1, 0] + data.qpos[5]
        )
    assert np.ptp(expected) > 0.01
    assert problem.sample_costs([[[1.0]]])[0] == pytest.approx(expected, abs=1e-5)
    assert problem.rescored == 0


def test_a_robots_conditions_serve_everywhere_and_what_cannot_is_refused(robot):
    conditions = cbo_envs.Randomization.of_a_robot(robot.model, 2, pushes=True)
    problem = cbo_envs.make_problem(robot, robust=conditions)
    assert np.isfinite(problem.cost([PLAN])).all()
    assert np.isfinite(TaskEnv(robot, randomize=conditions).reset(seed=0)[0]).all()
    with pytest.raises(TypeError, match="latency or push"):
        jax.jit(problem.cost)(PLAN[None])
    with pytest.raises(ValueError, match=r"randomize takes no substeps.*max_timestep"):
        TaskEnv(robot, randomize={"substeps": 2})
    drone = """<mujoco><worldbody><body name="drone"><freejoint/><geom size=".1"/><site name="rotor"/></body>
    </worldbody><actuator><motor site="rotor" gear="0 0 1 0 0 0"/></actuator></mujoco>"""
    with pytest.raises(ValueError, match=r"'drone'.*simple=.false"):
        cbo_envs.make_problem(task_of(drone), robust={"center_of_mass": 0.01})
