"""The helpers for costs, against SciPy and hand-worked values."""

import jax
import mujoco
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import cbo_envs
from cbo_envs import costs


@jax.jit
def of_rotations(a, b, vector):
    return costs.rotation_distance(a, b), costs.rotation_error(a, b), costs.rotate(a, vector), costs.tilt(a)


@pytest.mark.parametrize("angle", [0, 1e-7, 1, 3, np.pi - 1e-6])
@given(seed=st.integers(0, 1000))
def test_rotations_match_scipy(angle, seed):
    rng = np.random.default_rng(seed)
    target, (axis, vector) = Rotation.from_quat(rng.normal(size=4)), rng.normal(size=(2, 3))
    turn = angle * axis / np.linalg.norm(axis)
    rotation = target * Rotation.from_rotvec(turn)
    expected = angle, turn, rotation.apply(vector), np.arccos(rotation.as_matrix()[2, 2])
    with jax.enable_x64(True):
        for given_as in (rotation.as_matrix(), -2 * rotation.as_quat(scalar_first=True)):
            found = of_rotations(given_as, target.as_quat(scalar_first=True), vector)
            np.testing.assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-9)


def test_the_others_by_hand():
    @jax.jit
    def values():
        return [
            costs.squared_distance([1, 2], [4, 6]),
            costs.distance([3, 4]),
            costs.smooth_abs([-4, 0], 3),
            costs.outside([-3, 0, 5], -1, 2),
            costs.outside(7, high=4),
            costs.quaternion([0, 0, 2], np.pi / 3),
            costs.rotation_distance(np.diag([1, -1, -1]), [1, 0, 0, 0]),
        ]

    expected = [25, 5, 2, 0, 2, 0, 3, 3, np.sqrt(3) / 2, 0, 0, 0.5, np.pi]
    np.testing.assert_allclose(np.hstack(values()), expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"quaternion \(w, x, y, z\) or a 3 × 3 matrix, got shape \(3,\)"):
        costs.tilt([0, 0, 1])


def test_a_gait_by_hand():
    """With a period of 2 s, the feet are in the air from 0 to 0.8 s and from 1.5 to 2.3 s."""
    times, gait = np.array([0.1, 0.4, 1.0, 1.9, 2.4])[:, None], (2.0, (0, 0.75), 0.4)
    lifts = [[np.sin(np.pi / 8), 0], [1, 0], [0, 0], [0, 1], [1, 0]]
    np.testing.assert_allclose(costs.foot_lifts(times, *gait), lifts, atol=1e-5)
    times = np.array([0, 0.4, 0.8, 1.4, 1.99, 2.8])
    in_the_world = times + costs.foot_reaches(times, 2.0, [0], 0.4)  # under a body at 1 m/s
    np.testing.assert_allclose(in_the_world, [-0.6, 0.4, 1.4, 1.4, 1.4, 3.4], atol=1e-5)


@pytest.mark.parametrize("backend", ["simd32", "mujoco"])
def test_slip_and_forbidden_contacts_of_sliding_balls(backend):
    ball = '<body pos="0 {} {}"><freejoint name="{}"/><geom name="{}" size=".1" mass="{}"/></body>'
    heights_and_masses = {"foot": (0.0996, 1), "knee": (0.0996, 2), "flying": (9, 1)}
    balls = [
        ball.format(y, z, name, name, mass) for y, (name, (z, mass)) in enumerate(heights_and_masses.items())
    ]
    xml = f"""<mujoco><default><geom condim="1"/></default><actuator><motor joint="idle"/></actuator>
        <worldbody><geom name="floor" type="plane" size="0 0 1"/>{"".join(balls)}
        <body pos="9 0 9"><joint name="idle"/><geom size=".1"/></body></worldbody></mujoco>"""

    def at_the_end(state):
        return {
            "sliding": state.slip("foot", "floor"),
            "lightly": state.slip("foot", load=15),
            "flying": state.slip("flying"),
            "knee": state.contact_force_except("floor", "foot")[2],
            "none": state.contact_force_except("floor", ["foot", "knee"])[2],
        }

    moving = dict.fromkeys(["foot", "flying"], (3, 4, 0, 0, 0, 0))
    task = cbo_envs.MujocoTask(
        mujoco.MjSpec.from_string(xml), horizon=0.5, num_knots=1, terminal_cost=at_the_end, qvel=moving, x0=0
    )
    problem = cbo_envs.make_problem(task, backend=backend)
    expected = {"sliding": 5, "lightly": 0, "flying": 0, "knee": -2 * 9.81, "none": 0}
    assert problem.rollout(problem.x0).terms == pytest.approx(expected, abs=1e-2)
    assert not problem.rescored
