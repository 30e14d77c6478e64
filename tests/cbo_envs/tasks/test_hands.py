"""The two manipulation tasks, and the waypoints and stages that they are made of."""

import mujoco
import numpy as np
import pytest

import cbo_envs
from cbo_envs import Waypoint, costs
from cbo_envs.core.mujoco_fields import data_at

ARM = """<mujoco><option integrator="implicitfast"/>
<default><joint axis="0 1 0" damping="5"/><position kp="900"/></default>
<worldbody><body><joint name="a"/><geom size=".02" fromto="0 0 0 .3 0 0" type="capsule"/>
<body pos=".3 0 0"><joint name="b"/><geom size=".02" fromto="0 0 0 0 0 .3" type="capsule"/>
<site name="tip" pos="0 0 .3"/>
<body pos="0 0 .3"><joint name="c"/><geom size=".02"/></body></body></body></worldbody>
<actuator><position joint="a"/><position joint="b"/><position name="claw" joint="c" kp="1"/></actuator></mujoco>"""


@pytest.fixture(scope="module")
def arm():
    model = mujoco.MjSpec.from_string(ARM)
    return cbo_envs.MujocoTask(model, horizon=2, num_knots=20, terminal_cost=lambda state: state.time)


def test_a_plan_through_waypoints_brings_the_frame_there(arm):
    points = [
        Waypoint(0.6, (0.4, 0, 0.1)),
        Waypoint(1.0, controls={"claw": 0.5}),
        Waypoint(1.6, (0.1, 0, 0.45)),
    ]
    plan, data = cbo_envs.plan_through(arm, "tip", points), mujoco.MjData(arm.model)
    places = []
    for data.ctrl in plan:
        mujoco.mj_step(arm.model, data, arm.steps_per_knot)
        places.append(data.site("tip").xpos.copy())
    np.testing.assert_allclose([places[9], places[-1]], [points[0].pos, points[2].pos], atol=0.002)
    np.testing.assert_allclose(plan[:, 2], np.repeat([0, 0.5], 10), atol=1e-9)


@pytest.mark.parametrize("joint", ["b", "c"])  # the first moves the tip, and the second does not
def test_waypoints_may_start_past_a_joints_limit(joint):
    spec = mujoco.MjSpec.from_string(ARM)
    spec.joint(joint).range = np.array([-2, -0.01]) * (180 / np.pi if spec.compiler.degree else 1)
    task = cbo_envs.MujocoTask(spec, horizon=1, num_knots=4, terminal_cost=lambda state: state.time)
    start = task.start(np.random.default_rng(0)) | {"qpos": np.zeros(3)}
    data = mujoco.MjData(task.model)
    data.qpos = cbo_envs.plan_through(task, "tip", [Waypoint(0.5, (0.1, 0, 0.3))], start)[-1]
    mujoco.mj_kinematics(task.model, data)
    np.testing.assert_allclose(data.site("tip").xpos, [0.1, 0, 0.3], atol=0.002)


@pytest.mark.parametrize(
    ("frame", "points", "message"),
    [
        ("tip", [Waypoint(1, (2, 0, 0))], "cannot reach"),
        ("tip", [Waypoint(1), Waypoint(0.5)], "time must be above 1"),
        ("tip", [Waypoint(1, controls={"clow": 1})], "claw"),
        ("world", [Waypoint(1)], "No position servo"),
        ("tip", [], "list of Waypoints"),
    ],
)
def test_bad_waypoints_are_refused(arm, frame, points, message):
    with pytest.raises(ValueError, match=message):
        cbo_envs.plan_through(arm, frame, points)


@pytest.mark.parametrize(
    ("over", "expected"), [((False, True), (1, 0)), ((True, False), (2, 3)), ((True, True), (0, 4))]
)
def test_the_first_stage_that_is_not_over_counts(over, expected):
    terms = costs.in_stages(({"a": 1.0}, over[0]), ({"a": 2.0, "b": 3.0}, over[1]), {"b": 4.0})
    assert (terms["a"], terms["b"]) == expected


def test_the_panda_lifts_the_cube_with_both_fingers_in_plain_mujoco():
    problem = cbo_envs.make_problem("panda-pick", seed=3)
    task, data = problem.task, data_at(problem.task.model, problem.start)
    for data.ctrl in np.concatenate([task.knot_controls(problem.x0, knot) for knot in range(task.num_knots)]):
        mujoco.mj_step(task.model, data)
    assert np.linalg.norm(data.body("cube").xpos - data.mocap_pos[0]) < 0.03
    assert {task.model.geom(geom).name for geom in data.contact.geom.flat} >= {
        "left_finger_pad",
        "right_finger_pad",
    }
    assert problem.rollout(problem.x0).success
    assert problem.rescored == 0
    assert not problem.rollout(task.x0).success  # standing still
    assert not np.allclose(cbo_envs.make_problem("panda-pick", seed=4).x0, problem.x0)


def test_the_cube_rests_in_the_hand_and_costs_its_angle_from_the_goal():
    problem = cbo_envs.make_problem("leap-cube", horizon=1.0, num_knots=10)
    resting = problem.rollout(problem.x0)
    assert problem.backend == "simd"
    assert not resting.success
    there = problem.starting_at(problem.start | {"mocap_quat": -resting.states["qpos"][-1:, 19:]})
    assert there.rollout(problem.x0).success
    angle = 2 * np.arccos(abs(resting.states["qpos"][5, 19:] @ problem.start["mocap_quat"][0]))
    assert resting.terms["orientation"] == pytest.approx(angle, abs=0.02)
