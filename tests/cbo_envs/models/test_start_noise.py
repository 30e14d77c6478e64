import mujoco
import numpy as np
import pytest

import cbo_envs

SCENE = """<mujoco><option cone="{cone}"/><worldbody><geom type="plane" size="9 9 1"/>
<body pos="0 0 .1"><freejoint/><geom size=".1"/></body>
<body pos="2 0 .1"><freejoint/><geom type="box" size=".3 .2 .1"/></body>
<body pos="4 0 2"><joint name="stop" type="slide" range="0 1"/><geom size=".1"/></body>
</worldbody><actuator><motor joint="stop"/></actuator></mujoco>"""
FINGERS = """<mujoco><option gravity="0 0 0"/><default><joint type="slide"/><geom size=".1" contype="0"/></default>
<worldbody><body><joint name="lead"/><geom/></body><body><joint name="twin" ref=".1"/><geom/></body>
<body><joint name="curved"/><geom/></body></worldbody>
<equality><joint joint1="curved" joint2="twin" polycoef="0 0 1 0 0"/>
<joint joint1="twin" joint2="lead" polycoef="0 -2 0 0 0"/></equality>
<actuator><motor joint="lead"/></actuator></mujoco>"""


def task_of(xml, **options):
    spec = mujoco.MjSpec.from_string(xml)
    return cbo_envs.MujocoTask(spec, horizon=0.1, num_knots=1, terminal_cost=lambda s: s.qpos[0], **options)


def starts_of(task, count=30):
    return [task.start(np.random.default_rng(seed)) for seed in range(count)]


@pytest.mark.parametrize("cone", ["pyramidal", "elliptic"])
def test_noisy_starts_are_above_the_floor_and_within_limits(cone):
    task = task_of(SCENE.format(cone=cone), start_noise=0.05)
    robust = cbo_envs.make_problem(task, backend="mujoco", start_noise=0, robust={"start_noise": 0.05})
    starts, data, untouched = starts_of(task, 60), mujoco.MjData(task.model), 0

    def depth(qpos):
        data.qpos = qpos
        mujoco.mj_forward(task.model, data)
        return -min(0, qpos[-1], *data.contact.dist)

    assert max(depth(start["qpos"]) for start in starts + robust._all_starts()) < 1e-8
    for seed, start in enumerate(starts):
        plain = task.model.qpos0.copy()
        mujoco.mj_integratePos(task.model, plain, np.random.default_rng(seed).normal(size=13), 0.05)
        np.testing.assert_allclose(start["qpos"][:2], plain[:2], atol=1e-6)  # the noise is not made smaller
        if depth(plain) == 0:
            untouched += 1
            np.testing.assert_array_equal(start["qpos"], plain)
    assert untouched


@pytest.mark.parametrize(("qpos", "qvel"), [({"lead": 0.8}, {"lead": 1}), ({"twin": -1.5}, {"twin": -2})])
def test_a_joint_moves_those_that_are_tied_to_it(qpos, qvel):
    (start,) = starts_of(task_of(FINGERS, qpos=qpos, qvel=qvel), 1)
    np.testing.assert_allclose(start["qpos"], [0.8, -1.5, 2.56])
    np.testing.assert_allclose(start["qvel"], [1, -2, 6.4])


def test_a_follower_that_leaves_its_leader_open_is_refused():
    with pytest.raises(ValueError, match="'curved' follows 'twin'"):
        task_of(FINGERS, qpos={"curved": 1})


def test_noise_keeps_equalities():
    starts = starts_of(task_of(FINGERS, qpos={"lead": 0.2}, start_noise=0.1))
    (lead, twin, curved), speeds = (
        np.array([start[field] for start in starts]).T for field in ("qpos", "qvel")
    )
    np.testing.assert_allclose([twin - 0.1, curved], [-2 * lead, 4 * lead**2], atol=1e-7)
    np.testing.assert_allclose(speeds[1:], [-2 * speeds[0], 8 * lead * speeds[0]], atol=1e-7)
    assert lead.std() > 0.01


def test_many_contacts_at_once_throw_no_robot_far():
    task = cbo_envs.make_task("g1-walk")
    rng, start = np.random.default_rng(0), starts_of(task, 1)[0]
    moves = [np.abs(task.perturb(start, 0.2, rng)["qpos"] - start["qpos"]).max() for _ in range(100)]
    assert 0.1 < min(moves) < max(moves) < 1.5
