"""Grasps and hulls, against C MuJoCo."""

import mujoco
import numpy as np
import pytest

import cbo_sim

PADS = "".join(
    f'<geom type="box" size=".01 .012 .01" pos="{0.025 * x} {0.03 * y} 0"/>'
    for x in range(4)
    for y in range(3)
)
GRASP = f"""<mujoco><option cone="{{cone}}" tolerance="1e-14"/><worldbody>
    <body><joint type="slide" stiffness="500"/><joint axis="1 0 0" stiffness="5"/>{PADS}</body>
    <body pos=".04 .03 .029" euler="0 0 20"><freejoint/><geom type="box" size=".1 .1 .02" condim="{{condim}}"/></body>
    </worldbody></mujoco>"""


def stepped(model, qpos, qvel, steps):
    ends, most = [], 0
    for start, speed in zip(qpos, qvel, strict=True):
        data = mujoco.MjData(model)
        data.qpos, data.qvel = start, speed
        for _ in range(steps):
            mujoco.mj_step(model, data)
            most = max(most, data.ncon)
        ends.append(data.qvel.copy())
    return np.array(ends), most


@pytest.mark.parametrize(("cone", "condim"), [("pyramidal", 3), ("elliptic", 4)])
def test_more_contacts_than_slots_stay_in_the_lanes(cone, condim):
    model = mujoco.MjModel.from_xml_string(GRASP.format(cone=cone, condim=condim))
    qpos, qvel = np.tile(model.qpos0, (9, 1)), 0.02 * np.random.default_rng(0).normal(size=(9, model.nv))
    expected, contacts = stepped(model, qpos, qvel, 10)
    engine, plans = cbo_sim.Engine(model), np.zeros((9, 1, 0))
    outcome = engine.rollout({"qpos": qpos, "qvel": qvel}, plans, 10)
    assert contacts > cbo_sim.SLOTS
    assert not outcome.statuses.any()
    np.testing.assert_allclose(outcome.states["qvel"], expected, atol=1e-6)
    alone = engine.rollout({"qpos": qpos[2], "qvel": qvel[2]}, plans[:1], 10)
    np.testing.assert_array_equal(alone.states["qvel"][0], outcome.states["qvel"][2])


@pytest.mark.parametrize("seed", range(4))
def test_boxes_meet_at_mujocos_points_without_its_help(seed):
    rng = np.random.default_rng(seed)
    sizes = [" ".join(map(str, rng.uniform(0.03, 0.2, 3))) for _ in range(2)]
    model = mujoco.MjModel.from_xml_string(f"""<mujoco><option tolerance="1e-14"/><worldbody>
        <geom type="box" size="{sizes[0]}" margin="{0.01 * (seed % 2)}"/>
        <body><freejoint/><geom type="box" size="{sizes[1]}"/></body></worldbody></mujoco>""")
    turns = np.eye(4)[0] + rng.normal(size=(256, 4)) * rng.choice([0.02, 0.2, 3], (256, 1))
    qpos, qvel = np.hstack([rng.uniform(-0.2, 0.2, (256, 3)), turns]), rng.normal(size=(256, 6))
    expected, contacts = stepped(model, qpos, qvel, 1)
    engine = cbo_sim.Engine(model)
    outcome = engine.rollout({"qpos": qpos, "qvel": qvel}, np.zeros((256, 1, 0)), 1)
    assert contacts > 4
    np.testing.assert_allclose(outcome.states["qvel"], expected, atol=1e-7)
    assert engine._idle[0].world["c_calls"] < 5


def test_hulls_that_are_apart_are_seldom_given_to_mujoco_and_none_that_touch_is_missed():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(200, 3))
    vertices = " ".join(
        map(str, (points / np.linalg.norm(points, axis=1)[:, None] * [0.1, 0.15, 0.05]).ravel())
    )
    model = mujoco.MjModel.from_xml_string(f"""<mujoco><option gravity="0 0 0" tolerance="1e-14"/>
        <asset><mesh name="egg" vertex="{vertices}"/></asset><worldbody><geom type="mesh" mesh="egg"/>
        <body><freejoint/><geom type="mesh" mesh="egg"/></body></worldbody></mujoco>""")
    qpos, qvel = np.hstack([rng.uniform(-0.2, 0.2, (256, 3)), rng.normal(size=(256, 4))]), np.zeros((256, 6))
    touches = stepped(model, qpos, qvel, 1)[0].any(axis=1)
    engine = cbo_sim.Engine(model)
    outcome = engine.rollout({"qpos": qpos}, np.zeros((256, 1, 0)), 1)
    np.testing.assert_array_equal(outcome.states["qvel"].any(axis=1), touches)
    assert 30 < touches.sum() <= engine._idle[0].world["c_calls"] < 1.5 * touches.sum()
