"""`evaluate` against values that are worked by hand, and against plain `mj_step` loops."""

import copy
import dataclasses
import pickle

import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
import cbo_plan
from cbo_envs import Randomization
from cbo_envs.closed_loop.plants import Plants
from cbo_envs.closed_loop.reference import open_loop

SLIDER = """<mujoco><option timestep="0.01" gravity="0 0 0"/><worldbody>
<body><joint name="x" type="slide" axis="1 0 0"/>
<geom size="0.1" mass="1"/></body></worldbody><actuator>{}</actuator></mujoco>"""
POLE = """<mujoco><option timestep="0.01"/><worldbody><body><joint name="tilt" axis="0 1 0"/>
<geom pos="0 0 0.5" size="0.05" mass="1"/></body></worldbody>
<actuator><motor joint="tilt" ctrlrange="-3 3"/></actuator></mujoco>"""
EXACT = Randomization(samples=1)


def problem_of(xml, **options):
    defaults = {"horizon": 1, "num_knots": 2, "terminal_cost": lambda state: jnp.sum(state.qpos**2)}
    task = cbo_envs.MujocoTask(mujoco.MjModel.from_xml_string(xml), **defaults | options)
    return cbo_envs.make_problem(task, backend="mujoco")


def slider(actuator='<motor joint="x"/>', **options):
    return problem_of(SLIDER.format(actuator), **options)


class Spring:
    """It remembers what it saw on each plant."""

    def __init__(self, stiffness=20.0):
        self.stiffness, self.seen = stiffness, []

    def reset(self):
        self.seen.append([])

    def act(self, state):
        self.seen[-1].append([state.time, *state.qpos, *state["qvel"]])
        return np.full(1, -self.stiffness * state.qpos[0])


@pytest.fixture(scope="module")
def dog(dog_xml):
    xml = dog_xml.replace('iterations="5"', "").replace(
        "<motor ", '<position kp="40" kv="1" forcerange="-6 6" '
    )
    return problem_of(xml, keyframe=0, horizon=0.5, running_cost=lambda state, _: state.com()[2] ** 2)


def by_hand(delay, substeps):
    x, v, commands, cost = 1.0, 0.0, [], 0.0
    for step in range(100 * substeps):
        if step % (5 * substeps) == 0:
            commands.append(-20 * x)
        held = commands[(step - delay) // (5 * substeps)] if step >= delay else 0.0
        cost += 0.01 * (x**2 + held**2) * (step % substeps == 0)
        v += 0.01 / substeps * held
        x += 0.01 / substeps * v
    return cost + x**2


@pytest.mark.parametrize("substeps", [1, 3])
def test_commands_are_held_and_each_plant_gets_them_late_by_its_own_delay(substeps):
    problem = slider(qpos=[1], running_cost=lambda state, control: state.qpos[0] ** 2 + control[0] ** 2)
    plants = Randomization(samples=12, rate=20, latency=0.07, substeps=substeps)
    possible = np.array([by_hand(delay, substeps) for delay in range(7 * substeps + 1)])
    misses = np.abs(cbo_plan.evaluate(problem, Spring(), plants).costs[:, None] - possible)
    assert misses.min(axis=1).max() < 1e-9
    assert np.ptp(misses.argmin(axis=1)) >= 5 * substeps


def test_sensors_err_by_up_to_a_robots_noise_and_the_plant_does_not_feel_it(dog):
    class Still(Spring):
        def act(self, state):
            super().act(state)
            return dog.x0[0]

    exact, noisy, plants = Still(), Still(), Randomization(samples=6, sensor_noise=1)
    reports = [cbo_plan.evaluate(dog, *given) for given in ((exact, EXACT), (noisy, plants))]
    errors = np.abs(np.subtract(noisy.seen, exact.seen)).max(axis=(0, 1))[1:]
    wanted = np.repeat(
        [0.01, 0, 0.025, 0.02, 0.1, 0.2, 0.5], [3, 1, 3, 8, 3, 3, 8]
    )  # a quaternion has half the angle
    np.testing.assert_allclose(errors, wanted, rtol=0.3, atol=0.002)
    assert (reports[1].costs == reports[0].costs).all()


def test_pushes_come_every_one_to_three_seconds():
    idle = Spring(0.0)
    cbo_plan.evaluate(slider(horizon=8), idle, Randomization(samples=5, push=0.5, rate=50))
    for times, _, speeds in np.swapaxes(idle.seen, 1, 2):
        pushed = np.flatnonzero(np.diff(speeds)) + 1
        pauses = np.diff(times[pushed], prepend=0)
        assert len(pushed) >= 2
        assert 0.98 <= pauses.min() <= pauses.max() <= 3.02
        assert np.abs(np.diff(speeds)).max() <= 0.5


def test_plants_in_lanes_move_and_pay_as_under_plain_mj_step(dog):
    motion = open_loop(dog.task, dog.rollout(dog.x0 + 0.1))
    gains = np.broadcast_to(np.random.default_rng(0).normal(0, 0.05, (8, 28)), motion.gain.shape)
    policy = cbo_plan.Policy(dog, dog.x0 + 0.1, dataclasses.replace(motion, gain=gains), "random gains")
    plants = Randomization.of_a_robot(dog.task.model, samples=10)
    assert Plants(dog.task, plants, [0]).fit_into_lanes(dog.start)
    in_lanes, plain = (cbo_plan.evaluate(dog, policy, plants, in_lanes=flag) for flag in (True, False))
    np.testing.assert_allclose(in_lanes.costs, plain.costs, rtol=1e-5)
    assert np.ptp(plain.costs) > 1e-3

    model, run, cost = copy.copy(dog.task.model), in_lanes.first_run, 0.0
    for field, values in Plants(dog.task, plants, [0, 3]).models[0].items():
        getattr(model, field)[...] = values
    data = mujoco.MjData(model)
    data.qpos = dog.start["qpos"]
    for data.ctrl in run["ctrl"][:100]:
        mujoco.mj_step(model, data)
        cost += 0.005 * data.subtree_com[1, 2] ** 2
    np.testing.assert_allclose(run["qpos"][100], data.qpos, atol=1e-6)
    assert in_lanes.costs[0] == pytest.approx(cost + data.qpos @ data.qpos, rel=1e-6)
    assert model.body_ipos[1].any()


@pytest.mark.parametrize(
    ("options", "time", "reason"),
    [
        ({"constraints": lambda state, _: {"speed": state.qvel - 0.305}}, 0.31, "constraint 'speed'"),
        ({"constraints": lambda state, _: {"wall": -jnp.sqrt(0.5 - state.qpos)}}, 1.0, "constraint 'wall'"),
        ({"terminal_constraints": lambda state: {"stop": state.qvel}}, 1.0, "constraint 'stop'"),
        ({"terminate": lambda state: state.qvel[0] > 0.605}, 0.61, "terminate"),
        ({"success_cost": 0.2}, 1.0, "costs fail"),
        ({"running_cost": lambda state, _: jnp.log(0.5 - state.qvel[0])}, 1.0, "not finite"),
    ],
)
def test_a_failure_says_when_and_why(options, time, reason):
    report = cbo_plan.evaluate(slider(**options), np.ones((2, 1)), EXACT)
    assert (report.successes, report.trials) == (0, 1)
    assert report.failures[0].time == pytest.approx(time)
    assert reason in report.failures[0].reason
    assert reason in str(report)


def test_a_command_that_is_not_a_number_fails_its_plant():
    (failure,) = cbo_plan.evaluate(slider(qpos=[1]), Spring(np.nan), EXACT).failures
    assert (failure.time, failure.reason) == (0.01, "the simulation blows up")


def test_a_motion_that_ends_at_rest_must_still_be_up_three_seconds_later():
    problem, plants = problem_of(POLE, horizon=0.2, success_cost=0.1), Randomization(start_noise=0.01)
    bare = cbo_plan.evaluate(problem, np.zeros((2, 1)), plants)
    assert {failure.reason for failure in bare.failures} == {"it falls after the end"}
    assert (bare.successes, bare.needs_whole_state) == (0, False)
    policy = pickle.loads(pickle.dumps(cbo_plan.stabilize(problem, np.zeros((2, 1)))))
    report = cbo_plan.evaluate(problem, policy, plants)
    assert (report.successes, report.needs_whole_state) == (8, True)
    assert "40 of 40 plants succeed and are up 3 s later, with masses ±10%" in str(policy.robustness)


def test_the_joints_report_has_the_torque_that_was_asked():
    problem = slider('<position joint="x" kp="100" forcerange="-2 2"/>', bounds=None)
    joint = cbo_plan.evaluate(problem, np.array([[0.0], [3.0]]), EXACT).joints["x"]
    assert joint == pytest.approx((300, 2, 0.5, 1, 3))  # 2 N on 1 kg for half a second


def test_a_robots_conditions_are_scaled_down_for_an_arm(dog):
    legged = Randomization(
        40, 0.1, (0.5, 1.2), 0.1, latency=0.02, sensor_noise=1, center_of_mass=0.025, rate=50
    )
    assert Randomization.of_a_robot(dog.task.model, pushes=True) == dataclasses.replace(legged, push=0.5)
    arm = dataclasses.replace(legged, friction=0, sensor_noise=0.2, center_of_mass=0)
    assert cbo_plan.evaluate(problem_of(POLE), np.zeros((2, 1))).conditions == arm


def test_a_learned_policy_gets_its_environments_observations():
    problem = slider(qpos=[1], num_knots=10)
    space = cbo_envs.PolicyProblem(problem)
    parameters = np.random.default_rng(0).normal(size=space.x0.shape)
    report = cbo_plan.evaluate(problem, space.policy(parameters), EXACT)
    assert report.costs == pytest.approx(space.cost(parameters[None]), rel=1e-4)


@pytest.mark.parametrize(
    ("plants", "cause"),
    [
        ({"push": 0.5}, "base is fixed"),
        ({"latency": 20}, "latency, in seconds"),
        ({"friction": (1.2, 0.5)}, "greatest factor"),
        ({"samples": 5000}, "limit is 1,000"),
        ({"noise": 1}, "sensor_noise"),
    ],
)
def test_bad_plants_are_refused_by_name(plants, cause):
    with pytest.raises(ValueError, match=cause):
        cbo_plan.evaluate(problem_of(POLE), np.zeros((2, 1)), plants)
