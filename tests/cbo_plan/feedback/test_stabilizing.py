"""Every plant here is a plain `mj_step` loop."""

import copy
from pathlib import Path

import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
import cbo_plan
from cbo_envs.closed_loop.plants import Plants
from cbo_envs.closed_loop.reference import open_loop
from cbo_plan.evaluation.trial import Trial
from cbo_plan.feedback import choosing, stabilizing
from cbo_plan.feedback.balance import find_balance
from cbo_plan.feedback.fitting import EXACT, ModelFitter

POLE = """
<mujoco>
  <option timestep="0.02" integrator="{integrator}"/>
  <worldbody><body><joint name="x" axis="0 1 0"/><geom pos="0 0 0.5" size="0.05" mass="1"/></body></worldbody>
  <actuator><general joint="x" ctrlrange="-3 3" {actuator}/></actuator>
</mujoco>
"""
# A body in space, with a thruster and a wheel for each axis.
PROBE = """
<mujoco>
  <option timestep="0.02" gravity="0 0 0"/>
  <worldbody>
    <body><freejoint/><geom type="box" size="0.3 0.4 0.5" mass="1"/><site name="s"/></body>
  </worldbody>
  <actuator>{}</actuator>
</mujoco>
""".format("".join(f'<motor site="s" ctrlrange="-3 3" gear="{" ".join(map(str, g))}"/>' for g in np.eye(6)))
FEW = cbo_envs.Randomization(samples=3, mass=0.04, start_noise=0.02)


def problem_of(xml, **options):
    defaults = {"horizon": 1.2, "num_knots": 4, "terminal_cost": lambda state: jnp.sum(state.qvel**2)}
    task = cbo_envs.MujocoTask(mujoco.MjModel.from_xml_string(xml), **defaults | options)
    return cbo_envs.make_problem(task, backend="mujoco")


def pole(integrator="Euler", actuator="", **options):
    """It starts upright, where any error grows by e in a quarter of a second."""
    return problem_of(POLE.format(integrator=integrator, actuator=actuator), **options)


SWAY = np.array([[0.02], [-0.08], [0.0], [0.05]])


def play(problem, act, *, noise=0.0, mass=1.0, step=1.0, seconds=None):
    """The final data, and all controls."""
    model = copy.copy(problem.task.model)
    model.opt.timestep *= step
    model.body_mass[:] *= mass
    data, controls = mujoco.MjData(model), []
    mujoco.mj_setConst(model, data)
    data.time, data.qpos, data.qvel = (problem.start[field] for field in ("time", "qpos", "qvel"))
    mujoco.mj_integratePos(model, data.qpos, np.ones(model.nv), noise)
    for _ in range(round((seconds or problem.task.horizon) / model.opt.timestep)):
        data.ctrl = act(data)
        controls.append(data.ctrl.copy())
        mujoco.mj_step(model, data)
    return data, np.array(controls)


def miss(problem, plan, data):
    change = np.zeros(problem.task.model.nv)
    mujoco.mj_differentiatePos(
        problem.task.model, change, 1, problem.rollout(plan).states["qpos"][-1], data.qpos
    )
    return np.abs(change).max()


@pytest.fixture(scope="module")
def problem():
    return pole()


@pytest.fixture(scope="module")
def policy(problem):
    return cbo_plan.stabilize(problem, SWAY)


def test_in_its_own_model_the_policy_is_the_plan(problem, policy):
    np.testing.assert_allclose(play(problem, policy.act)[1], SWAY.repeat(15, axis=0), atol=1e-12)


@pytest.mark.parametrize("step", [1, 0.5, 0.3, 2])
def test_it_follows_the_plan_on_a_heavier_plant_with_any_time_step(problem, policy, step):
    plant = {"noise": 0.03, "mass": 1.05, "step": step}
    blind, _ = play(problem, lambda data: SWAY[int(data.time / 0.3 + 1e-9)], **plant)
    assert miss(problem, SWAY, blind) > 1
    assert miss(problem, SWAY, play(problem, policy.act, **plant)[0]) < 0.01


def test_between_steps_the_state_is_expected_on_its_way(policy):
    law = policy.feedback
    halfway = {"time": 0.81, "qpos": law.qpos[40:42].mean(axis=0), "qvel": law.qvel[40:42].mean(axis=0)}
    np.testing.assert_allclose(policy.act(halfway), SWAY[2], atol=1e-12)
    assert abs(policy.act(halfway | {"time": 0.8}) - SWAY[2]) > 1e-4


def test_after_the_plan_it_comes_to_rest_near_the_end(problem, policy):
    data, _ = play(problem, policy.act, seconds=6)
    assert abs(data.qvel[0]) < 1e-3
    assert miss(problem, SWAY, data) < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"actuator": 'dyntype="filter" dynprm="0.05"'},
        {"integrator": "RK4"},
        {"interpolation": "cubic"},
    ],
    ids=str,
)
def test_activations_rk4_and_splines(options):
    problem = pole(**options)
    policy = cbo_plan.stabilize(problem, SWAY, worlds=FEW)
    expected = cbo_envs.splines.interpolate(SWAY, np.arange(60) / 15, problem.task.interpolation)
    np.testing.assert_allclose(play(problem, policy.act)[1], expected, atol=1e-9)
    assert miss(problem, SWAY, play(problem, policy.act, noise=0.03, step=0.5)[0]) < 0.01


def test_a_free_body_that_tumbles_from_a_later_start():
    problem = problem_of(PROBE, horizon=2.0, qvel=[0, 0, 0, 1, 3, 0.5])
    problem = problem.starting_at(problem.start | {"time": np.array(7.0)})
    plan = np.random.default_rng(0).normal(0, 0.1, problem.shape)
    policy = cbo_plan.stabilize(problem, plan, worlds=FEW)

    def with_the_other_quaternion(data):
        return policy.act(
            {"time": data.time, "qpos": data.qpos * [1, 1, 1, -1, -1, -1, -1], "qvel": data.qvel}
        )

    for act in (policy.act, with_the_other_quaternion):
        assert miss(problem, plan, play(problem, act, noise=0.1, step=0.5)[0]) < 0.01
    with pytest.raises(ValueError, match="time is 0 s, but the plan begins at 7 s"):
        policy.act(mujoco.MjData(problem.task.model))


def test_controls_stay_within_the_bounds_of_each_knot_and_of_the_model():
    high = np.array([[0.1], [0.2], [9.0], [9.0]])
    problem = pole(bounds=(-high, high))
    policy = cbo_plan.stabilize(problem, SWAY, worlds=FEW)
    for side in (-1, 1):
        states = [{"time": 0.3 * knot, "qpos": [-100.0 * side], "qvel": [0.0]} for knot in range(5)]
        assert [side * policy.act(state)[0] for state in states] == [0.1, 0.2, 3, 3, 3]


def test_without_any_effect_there_is_no_feedback():
    policy = cbo_plan.stabilize(pole(actuator='gainprm="0"'), SWAY, worlds=FEW)
    assert policy.method.startswith("no feedback")
    assert not policy.feedback.gain.any()


def test_where_all_fall_after_the_end_the_gains_that_get_there_win(problem):
    motion = open_loop(problem.task, problem.rollout(np.zeros(problem.shape)))
    gains = choosing.with_gains(motion, np.array([[[10.0, 1.0]]]), np.array([0, motion.steps]))
    trial = Trial(problem, Plants(problem.task, FEW, [0]), motion)
    best = choosing.race({"bare": motion, "gains, but no balance": gains}, [trial])
    assert (best.method, best.share) == ("gains, but no balance", choosing.ARRIVAL)
    assert best.error < 1e-3  # the fall is no part of it


def test_easing_saves_a_plan_that_ends_at_its_bounds(monkeypatch):
    # Full thrust from a standstill to the last moment: a heavier plant can only arrive by starting earlier.
    xml = POLE.format(integrator="Euler", actuator="").replace('axis="0 1 0"', 'type="slide" axis="1 0 0"')
    problem = problem_of(xml, terminal_cost=lambda state: (state.qvel[0] - 2.7) ** 2, success_cost=0.03**2)
    plan = np.array([[0.0], [3.0], [3.0], [3.0]])

    def final_speeds(policy):
        return [play(problem, policy.act, mass=mass, step=0.5)[0].qvel[0] for mass in (0.98, 1, 1.02)]

    worlds = cbo_envs.Randomization(samples=30, mass=0.02, start_noise=0.01)
    tuned = cbo_plan.stabilize(problem, plan, worlds=worlds)
    assert "eased" in tuned.method
    np.testing.assert_allclose(final_speeds(tuned), 2.7, atol=0.03)
    monkeypatch.setattr(stabilizing, "NEAR_THE_GOAL", 0)
    assert final_speeds(cbo_plan.stabilize(problem, plan, worlds=worlds))[-1] < 2.66


@pytest.mark.long
def test_a_plan_that_ends_in_a_whip_and_out_of_balance_arrives_and_stays_up():
    problem = cbo_envs.make_problem("double-cartpole", backend="mujoco")
    plan = np.loadtxt(Path(__file__).with_name("whipping_swing_up.txt"))[:, None]
    policy = cbo_plan.stabilize(problem, plan)
    for mass, step in [(0.98, 0.5), (1.02, 0.5), (1, 1)]:
        end = play(problem, policy.act, mass=mass, step=step)[0]
        assert end.site("tip").xpos[2] > 3.9
        assert end.qvel @ end.qvel < 0.1
        for _ in range(600):
            end.ctrl = policy.act(end)
            mujoco.mj_step(end.model, end)
        assert end.site("tip").xpos[2] > 3.99


def test_a_rest_is_found_after_a_hard_brake():
    problem = cbo_envs.make_problem("double-cartpole", backend="mujoco")
    task, motion = problem.task, open_loop(problem.task, problem.rollout(np.zeros(problem.shape)))
    motion.qpos[-1], motion.ctrl[-1] = [0.0, -2.844, -0.546], -0.5
    fitter = ModelFitter(task, problem.start, np.array([0.5]), np.random.default_rng(0), EXACT)
    rest = find_balance(Plants(task, FEW, [0]), fitter, problem.start, motion, in_contact=False).feedback
    np.testing.assert_allclose(rest.qpos[0, 1:], [-np.pi, 0], atol=1e-3)


def test_what_it_cannot_do_is_refused_by_name(problem):
    toy = cbo_envs.JaxTask(
        lambda x, u, dt: x + dt * u,
        lambda rng: np.zeros(1),
        nu=1,
        horizon=1,
        num_knots=4,
        terminal_cost=jnp.sum,
    )
    for cause, refused, plan in [
        ("no MujocoTask", cbo_envs.make_problem(toy), SWAY),
        ("delay", pole(actuator='delay="0.04" nsample="4"'), SWAY),
        ("limit for feedback is 50,000", pole(horizon=2000), SWAY),
        ("terminate ends the plan after", pole(terminate=lambda state: state.qpos[0] > 0.5), SWAY + 1),
        ("holds a NaN", problem, SWAY * np.nan),
        (r"shape \(4, 1\)", problem, SWAY[:3]),
        ("make_problem", problem.task, SWAY),
    ]:
        with pytest.raises(ValueError, match=cause):
            cbo_plan.stabilize(refused, plan)
    with pytest.raises(ValueError, match="Randomization"):
        cbo_plan.stabilize(problem, SWAY, worlds=0.1)


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        ({"qpos": [0.0], "qvel": [0.0]}, "no 'time'"),
        ({"time": 0, "qpos": [np.nan], "qvel": [0.0]}, "qpos must be finite"),
        ({"time": 0, "qpos": [0.0], "qvel": [0.0, 0.0]}, r"qvel must have shape \(1,\)"),
        (np.zeros(2), "MjData"),
    ],
)
def test_a_bad_state_is_refused(policy, state, cause):
    with pytest.raises(ValueError, match=cause):
        policy.act(state)
