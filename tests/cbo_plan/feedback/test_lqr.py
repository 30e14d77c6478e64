import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import cbo_envs
from cbo_envs.closed_loop.reference import open_loop
from cbo_plan.feedback.fitting import EXACT, ModelFitter
from cbo_plan.feedback.lqr import LinearModels, Quadratic, Weights, backward_pass, lqr_gains, output_gains

SLIDER = """<mujoco><option timestep="0.1"/><worldbody><body><joint name="x" type="slide" axis="1 0 0"/>
<geom size="0.1" mass="2"/></body></worldbody><actuator><motor joint="x"/></actuator></mujoco>"""
BY_STATE, BY_CONTROL = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.05]])  # of semi-implicit Euler
MASS = LinearModels(np.tile(BY_STATE, (100, 1, 1)), np.tile(BY_CONTROL, (100, 1, 1)), np.zeros((100, 2)))
STIFF = Weights(np.array([1, 0.01]), np.array([1e-6]), np.ones(2))


@pytest.mark.parametrize("width", [0.001, 1])
def test_a_cloud_finds_the_model_of_a_mass(width):
    model = mujoco.MjModel.from_xml_string(SLIDER)
    task = cbo_envs.MujocoTask(
        model, horizon=0.3, num_knots=3, terminal_cost=lambda state: jnp.sum(state.qpos)
    )
    problem = cbo_envs.make_problem(task)
    motion = open_loop(task, problem.rollout(np.ones((3, 1))))
    fitter = ModelFitter(task, problem.start, np.ones(1), np.random.default_rng(0), width)
    models = fitter.fit(vars(motion), np.ones((3, 1, 1)), (-np.inf, np.inf))
    np.testing.assert_allclose(models.by_state, [BY_STATE] * 3, atol=1e-3)
    np.testing.assert_allclose(models.by_control, [BY_CONTROL] * 3, atol=1e-4)


def test_derivatives_hold_at_a_bound_and_for_intervals_of_any_length():
    model = mujoco.MjModel.from_xml_string(SLIDER.replace('joint="x"/>', 'joint="x" ctrlrange="-1 1"/>'))
    task = cbo_envs.MujocoTask(model, horizon=0.4, num_knots=4, terminal_cost=lambda state: state.qpos[0])
    problem = cbo_envs.make_problem(task)
    motion = open_loop(task, problem.rollout(np.array([[1.0], [1], [1], [-1]])))
    fitter = ModelFitter(task, problem.start, np.ones(1), np.random.default_rng(0), EXACT)
    models = fitter.fit(
        vars(motion.rows(np.array([0, 1, 3, 4]))), np.split(motion.ctrl[:-1], [1, 3]), (-1, 1)
    )
    np.testing.assert_allclose(models.by_state, [BY_STATE, BY_STATE @ BY_STATE, BY_STATE], atol=1e-8)
    twice = BY_STATE @ BY_CONTROL + BY_CONTROL
    np.testing.assert_allclose(models.by_control, [BY_CONTROL, twice, BY_CONTROL], atol=1e-8)
    np.testing.assert_allclose(models.offset, 0, atol=1e-12)


def test_early_gains_are_scipys_stationary_ones_and_the_last_looks_one_step_ahead():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    q, r, final = (rng.uniform(1, 3, size) for size in (4, 2, 4))
    gains = lqr_gains(np.tile(a, (200, 1, 1)), np.tile(b, (200, 1, 1)), Weights(q, r, final))
    stationary = scipy.linalg.solve_discrete_are(a, b, np.diag(q), np.diag(r))
    for gain, value in ((gains[0], stationary), (gains[-1], np.diag(final))):
        np.testing.assert_allclose(gain, np.linalg.solve(np.diag(r) + b.T @ value @ b, b.T @ value @ a))


def test_the_backward_pass_finds_the_minimum_that_scipy_finds():
    rng = np.random.default_rng(0)
    costs = [Quadratic(np.eye(size) + 0.2, rng.normal(size=size)) for size in (3, 3, 3, 3, 2)]

    def play(control):
        error, total = np.zeros(2), 0.0
        for row, (hessian, gradient) in enumerate(costs):
            both = np.append(error, control(row, error)) if row < 4 else error
            error, total = (
                BY_STATE @ error + BY_CONTROL[:, 0] * both[-1],
                total + both @ (hessian @ both + 2 * gradient),
            )
        return total

    changes, gains = backward_pass(MASS.by_state[:4], MASS.by_control[:4], costs[-1], costs[-2::-1])
    least = scipy.optimize.minimize(lambda controls: play(lambda row, _: controls[row]), np.zeros(4)).fun
    assert play(lambda row, error: changes[row] - gains[row] @ error) == pytest.approx(least, abs=1e-8)


def test_an_instability_that_no_control_reaches_leaves_gains_finite():
    a, b = np.tile(np.diag([1.0, 100.0]), (500, 1, 1)), np.tile([[1.0], [0.0]], (500, 1, 1))
    gains = lqr_gains(a, b, Weights(np.ones(2), np.ones(1), np.ones(2)))
    assert np.isfinite(gains).all()
    np.testing.assert_allclose(gains[-1], [[0.5, 0]])


def test_gains_for_late_commands_are_stable_where_those_for_prompt_ones_are_not():
    def growth(lag):
        gain = output_gains(MASS, STIFF, lag, np.array([0.001, 0.01]), np.zeros(2))[50]
        return np.abs(np.linalg.eigvals(np.block([[BY_STATE, BY_CONTROL], [-gain, np.zeros((1, 1))]]))).max()

    assert growth(1) < 1 < growth(0)


def test_gains_for_a_noisy_sensor_leave_less_error_under_that_noise():
    disturbance, noise = np.array([0.001, 0.01]), np.array([0.001, 0.3])

    def variance(expected):
        gain = output_gains(MASS, STIFF, 0, disturbance, expected)[50]
        shaken = BY_CONTROL @ gain * noise
        closed = BY_STATE - BY_CONTROL @ gain
        return scipy.linalg.solve_discrete_lyapunov(closed, np.diag(disturbance**2) + shaken @ shaken.T)[0, 0]

    assert 0 < variance(noise) < variance(0 * noise) / 4
