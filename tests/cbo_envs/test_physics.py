"""Closed forms against C MuJoCo and SciPy."""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, interp1d
from scipy.linalg import logm
from scipy.spatial.transform import Rotation

import cbo_envs
from cbo_envs import splines
from cbo_envs.tasks import g1, se3
from cbo_envs.tasks.cartpole_dynamics import sine_cosine

OTHER_CARTPOLE = {
    "pole_length": 0.6,
    "pole_mass": 0.3,
    "cart_mass": 2,
    "gear": 35,
    "rail_limit": 1,
    "cart_damping": 0.5,
}


@pytest.mark.parametrize("options", [{}, OTHER_CARTPOLE])
@pytest.mark.parametrize("push", [0.3, -0.3])
def test_the_cartpole_matches_mujoco_step_by_step_also_at_the_rail(options, push):
    task = cbo_envs.make_task("double-cartpole", **options)
    data, dynamics, before, after = mujoco.MjData(task.model), task.closed_form(), [], []
    controls = push + np.random.default_rng(0).uniform(-0.5, 0.5, (800, 1))
    for control in controls:
        before.append([*data.qpos, *data.qvel])
        data.ctrl = control
        mujoco.mj_step(task.model, data)
        after.append([*data.qpos, *data.qvel])
    assert (np.abs(np.array(before)[:, 0]) > task.model.jnt_range[0, 1]).sum() > 50
    with jax.enable_x64(True):
        stepped = jax.vmap(lambda state, control: dynamics.step(tuple(state), control)[0])(
            jnp.array(before), controls
        )
    np.testing.assert_allclose(np.transpose(stepped), after, atol=1e-9)


def test_the_fast_sine_is_as_good_as_float32():
    angles = np.linspace(-200, 200, 100_001, dtype=np.float32)
    exact = np.sin(angles.astype(float)), np.cos(angles.astype(float))
    np.testing.assert_allclose(jax.jit(sine_cosine)(angles), exact, atol=1e-6)


def test_tuning_the_g1_changes_no_physics_and_mjx_has_room_for_its_contacts():
    task, plain = cbo_envs.make_task("g1-humanoid"), g1.plain_spec().compile()
    plain.opt.timestep, most = task.timestep, 0
    for plan in np.random.default_rng(0).normal(size=(12, 6, 23)) * np.geomspace(0.1, 2, 12)[:, None, None]:
        ours, theirs = mujoco.MjData(task.model), mujoco.MjData(plain)
        for control in plan.repeat(67, axis=0):
            theirs.qpos, theirs.qvel, theirs.ctrl, ours.ctrl = ours.qpos, ours.qvel, control, control
            mujoco.mj_step(task.model, ours)
            mujoco.mj_step(plain, theirs)
            assert np.abs(ours.qvel - theirs.qvel).max() < 1e-3  # both solvers stop at their tolerance
            most = max(most, ours.ncon)
    assert 8 <= most <= g1.MJX_CONTACTS / 2


@pytest.mark.parametrize("angle", [0, 1e-9, 1e-4, 1.9e-3, 2.1e-3, 1, 3, np.pi - 1e-3, np.pi - 1e-6])
@given(seed=st.integers(0, 1000))
def test_the_se3_logarithm_matches_scipy(angle, seed):
    axis, position = np.random.default_rng(seed).normal(size=(2, 3))
    rotation, pose = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)), np.eye(4)
    pose[:3, :3], pose[:3, 3] = rotation.as_matrix(), position
    twist = logm(pose).real
    expected, quaternion = (
        [*twist[:3, 3], twist[2, 1], twist[0, 2], twist[1, 0]],
        rotation.as_quat(scalar_first=True),
    )
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(se3.log)(position, quaternion * (-1) ** seed), expected, atol=1e-7)
    np.testing.assert_allclose(jax.jit(se3.log)(position, quaternion), expected, atol=2e-5)


@given(st.integers(2, 9), st.integers(0, 1000))
def test_splines_match_scipy(knots, seed):
    rng = np.random.default_rng(seed)
    plan, at, grid = rng.normal(size=(knots, 2)), rng.uniform(0, knots - 1, 20), np.arange(knots)
    references = {"zero": interp1d(grid, plan, "previous", 0), "linear": interp1d(grid, plan, axis=0)}
    for kind, reference in (references | {"cubic": CubicSpline(grid, plan)}).items():
        np.testing.assert_allclose(splines.interpolate(plan, at, kind), reference(at), atol=1e-10)
        np.testing.assert_allclose(splines.resample(plan, 3 * knots, kind)[::3], plan, atol=1e-10)


def test_splines_hold_their_last_knot():
    plan = np.array([[0.0], [1], [2]])
    assert splines.interpolate(plan, [2.5], "linear") == splines.interpolate(plan, [2.5], "cubic") == 2
    assert splines.shift(plan, 0.5, "linear").ravel().tolist() == [0.5, 1.5, 2]


@pytest.mark.parametrize("backend", ["jax", "mujoco"])
@pytest.mark.parametrize("kind", splines.INTERPOLATIONS)
def test_a_spline_plan_costs_what_its_samples_do(backend, kind):
    plan = np.random.default_rng(0).uniform(-0.3, 0.3, (5, 1))
    coarse = cbo_envs.make_problem(
        "double-cartpole", backend=backend, horizon=1, num_knots=5, interpolation=kind
    )
    fine = cbo_envs.make_problem("double-cartpole", backend="mujoco", horizon=1, num_knots=100)
    expected = fine.cost(splines.resample(plan, 100, kind)[None])[0]
    assert (coarse.cost(plan[None])[0], coarse.rollout(plan).cost) == pytest.approx(
        (expected, expected), rel=1e-5
    )
