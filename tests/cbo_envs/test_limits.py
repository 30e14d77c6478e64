"""`Limits`, on machines whose excesses can be worked out by hand."""

import dataclasses

import mujoco
import numpy as np
import pytest

import cbo_envs
import cbo_plan
from cbo_envs import Limits

CART = """<mujoco><option timestep="0.01"/><worldbody>
<body><joint name="x" type="slide" axis="1 0 0" range="-1 0.5"/><geom size=".1" mass="1"/></body></worldbody>
<actuator><motor name="push" joint="x" gear="2" ctrlrange="-5 5"/></actuator></mujoco>"""
# Two fingers of one hand, 20 cm apart, on a table that they press on.
FINGERS = """<mujoco><option timestep="0.005"/><worldbody><geom type="plane" size="1 1 1" condim="1"/>
<body name="hand" pos="0 0 0.049"><joint type="slide" axis="0 0 1"/><inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>
<body name="left"><joint name="a" type="slide" axis="1 0 0"/><geom size=".05" mass="1" condim="1"/></body>
<body name="right" pos="0.3 0 0"><joint type="slide" axis="1 0 0"/><geom size=".05" mass="1" condim="1"/></body>
</body></worldbody><actuator><motor joint="a" gear="20" ctrlrange="-1 1"/></actuator></mujoco>"""
URDF = """<robot name="arm"><link name="base"/><link name="arm"><inertial><mass value="1"/>
<inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="turn" type="revolute"><parent link="base"/><child link="arm"/><axis xyz="0 0 1"/>
<limit lower="-3" upper="3" effort="100" velocity="0.5"/></joint></robot>"""


def problem_of(model, limits, backend="auto", **options):
    source = mujoco.MjSpec.from_string(model) if isinstance(model, str) else model
    options = {
        "horizon": 1,
        "num_knots": 10,
        "running_cost": lambda state, _: (state.qpos[0] - 2) ** 2,
    } | options
    return cbo_envs.make_problem(cbo_envs.MujocoTask(source, limits=limits, **options), backend=backend)


@pytest.mark.parametrize("backend", ["simd", "mujoco"])
def test_each_limit_is_missed_by_what_a_hand_calculation_gives(backend):
    problem = problem_of(CART, Limits(torque=0.5, speed=0.3, at_rest=True), backend, interpolation="zero")
    plan = np.array([0, 4, -4, 0, 0, 0, 0, 0, 1, 0.0])[:, None]
    # 8 N against 5, for 0.1 s and so to 0.8 m/s. It rolls on at 0.2 m/s, and a command may change by 10 / 1.5.
    expected = {"torque": 3, "speed": 0.5, "rest": 0.15, "command step": 8 - 10 / 1.5, "range": 0.111 - 0.5}
    assert problem.violations(plan) == pytest.approx({f"{k} limit": v for k, v in expected.items()}, abs=2e-3)
    reason = problem.why_infeasible(plan)
    assert "'speed limit' by 0.5 rad/s or m/s at the joint 'x', after 0.2 s" in reason
    assert "'command step limit' by 1.33 at the actuator 'push', after 0.2 s" in reason
    assert "range" not in reason
    assert problem.why_infeasible(0 * plan) is None


@pytest.mark.parametrize("backend", ["simd", "mujoco"])
def test_links_may_touch_the_surroundings_and_not_each_other(backend):
    problem = problem_of(FINGERS, Limits(), backend)
    assert problem.rollout(-0.5 * np.ones(problem.shape)).violations["self-collision limit"] < 0
    assert "'self-collision limit'" in (reason := problem.why_infeasible(0.5 * np.ones(problem.shape)))
    assert "at the body 'left'" in reason or "at the body 'right'" in reason


def test_a_urdf_brings_its_speed_limits(tmp_path):
    (tmp_path / "arm.urdf").write_text(URDF)
    arm = cbo_envs.load_urdf(tmp_path / "arm.urdf")
    for speed, limit in ((None, 0.5), ({"turn": 0.7}, 0.7), (2.0, 2.0)):
        problem = problem_of(arm, Limits(speed=speed))
        assert problem.violations(problem.x0)["speed limit"] == pytest.approx(-limit, abs=1e-6)


def test_a_plan_begins_with_the_command_in_force_and_keeps_all_limits():
    problem = problem_of(CART, Limits(torque=0.3, speed=0.8, at_rest=True))
    problem = problem.starting_at(problem.start | {"ctrl": np.array([0.25])})
    found = cbo_plan.plan(problem, max_evals=4000)
    states = problem.rollout(found.x).states
    assert found.feasible
    assert found.x[0, 0] == 0.25
    assert np.abs(found.x).max() <= 1.5
    assert 0.25 < states["qpos"][-1, 0] <= 0.5
    assert np.abs(states["qvel"][-3:]).max() <= 0.05


def test_a_controller_is_not_held_to_its_first_command():
    problem = problem_of(CART, Limits(speed=0.5))
    assert cbo_plan.Controller(problem, 0.1).act(problem.start)[0] > 0.1


def test_limits_are_room_for_feedback_and_no_failure_of_a_plant():
    problem = problem_of(CART, Limits(torque=0.01))
    report = cbo_plan.evaluate(problem, np.full(problem.shape, 0.1), cbo_envs.Randomization(4, mass=0.01))
    assert report.successes == 4


def test_a_built_in_task_takes_limits_as_a_table():
    task = cbo_envs.make_task("hopper-goal", limits={"torque": 0.5, "speed": 3})
    assert "torque limit" in task.constraint_names
    assert task.limit_constraints()["speed limit"].parts == [
        f"the joint '{part}_joint'" for part in ("thigh", "leg", "foot")
    ]
    assert (
        task.fingerprint() != task.replace(limits=dataclasses.replace(task.limits, torque=0.6)).fingerprint()
    )


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"torque": 90}, "torque"),
        ({"speed": -1}, "speed"),
        ({"speed": {"y": 1}}, "'y'"),
        ({"rest": 1}, "at_rest"),
        (0.9, "Limits"),
    ],
)
def test_bad_limits_are_refused_by_name(limits, message):
    with pytest.raises(ValueError, match=message):
        problem_of(CART, limits)


def test_the_jump_asks_only_for_its_goal_and_a_new_version_for_its_limits():
    jump = cbo_envs.make_problem("go1-jump")
    standing = jump.rollout(jump.x0)
    # Each foot is 75 cm from its place along the floor, and may be 12.
    assert {name: value for name, value in standing.violations.items() if value > 0} == pytest.approx(
        {"on the box": 0.63}, abs=0.02
    )
    assert standing.success is False
    assert "torque limit" in cbo_envs.make_task("go1-trot-v1").constraint_names
    assert not cbo_envs.make_task("go1-trot").constraint_names
