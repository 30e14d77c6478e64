"""The last step of `plan`, against optima that linear algebra and SciPy find."""

import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import cbo_envs
import cbo_plan
from cbo_plan.strategies import cleaning

CART = """<mujoco><option timestep="0.02"/><worldbody>
<body><joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/></body></worldbody>
<actuator><motor joint="x" gear="2" ctrlrange="-5 5"/></actuator></mujoco>"""
POLE = """<mujoco><option timestep="0.01"/><worldbody><body><joint axis="0 1 0" ref="-0.1" damping="0.5"/>
<geom fromto="0 0 0 0.05 0 0.5" type="capsule" size=".02" mass="1"/>
<body pos="0.05 0 0.5"><joint name="wheel" axis="0 1 0"/><geom size=".2" mass="1"/></body></body></worldbody>
<actuator><motor joint="wheel" ctrlrange="-5 5"/></actuator></mujoco>"""


def cart(interpolation, **options):
    def cost(state, control):
        return {"place": (state.qpos[0] - 1) ** 2, "effort": 0.01 * control[0] ** 2}

    model = mujoco.MjSpec.from_string(CART)
    return cbo_envs.make_problem(
        cbo_envs.MujocoTask(
            model, horizon=1, num_knots=10, interpolation=interpolation, running_cost=cost, **options
        )
    )


def optimum(interpolation, first, most_speed=np.inf):
    """Of the same quadratic program. A linear plan's first knot is given."""
    controls = cbo_envs.splines.weights(10, np.arange(50) / 5, interpolation)
    speeds = 0.02 * 2 * np.cumsum(controls, axis=0)
    places = np.vstack([np.zeros(10), 0.02 * np.cumsum(speeds, axis=0)[:-1]])
    return minimize(
        lambda plan: 0.02 * (np.sum((places @ plan - 1) ** 2) + 0.01 * np.sum((controls @ plan) ** 2)),
        np.zeros(10),
        bounds=[(first, first) if interpolation == "linear" else (-5, 5)] + [(-5, 5)] * 9,
        constraints=LinearConstraint(speeds, ub=most_speed) if most_speed < np.inf else (),
        method="SLSQP",
    ).fun


def cleaned(problem, x0, plans):
    return cbo_plan.plan(
        problem, strategy=lambda search: cleaning.clean(search, plans), x0=x0, max_evals=plans + 10
    )


@pytest.mark.parametrize("interpolation", ["zero", "linear"])
def test_it_takes_a_noisy_plan_to_the_optimum_and_counts_its_rollouts(interpolation):
    problem = cart(interpolation)
    noisy = 1 + np.random.default_rng(0).normal(size=problem.shape)
    found = cleaned(problem, noisy, 2000)
    assert found.cost == pytest.approx(optimum(interpolation, noisy[0, 0]), rel=0.02)
    assert found.cost == pytest.approx(problem.on_backend("mujoco").cost(found.x[None])[0])
    assert 32 * (len(found.history) - 1) < found.evaluations <= 2010


def test_it_bends_a_plan_into_its_constraints_and_runs_along_them():
    problem = cart("zero", constraints=lambda state, _: {"speed": state.qvel[0] - 0.8})
    found = cleaned(problem.with_penalties({"speed": 100}), np.full(problem.shape, 1.5), 3000)
    assert problem.rollout(found.x).feasible
    assert problem.rollout(found.x).cost == pytest.approx(optimum("zero", None, 0.8), rel=0.05)


def test_auto_ends_with_it_unless_told_not_to():
    for ilqr in (True, False):
        stages = set()
        cbo_plan.plan(
            cart("zero"), max_evals=6000, ilqr=ilqr, callback=lambda now, seen=stages: seen.add(now.stage)
        )
        assert ("iLQR" in stages) == ilqr


def test_a_fall_that_breaks_no_limit_is_called_a_conflict():
    """A wheel can hold the pole only by spinning up, and it may hardly turn."""
    task = cbo_envs.MujocoTask(
        mujoco.MjSpec.from_string(POLE),
        horizon=1,
        num_knots=10,
        running_cost=lambda state, _: (state.qpos[0] + 0.1) ** 2,
        constraints=lambda state, control: {"weak": jnp.abs(control) - 0.2},
    )
    with pytest.warns(UserWarning, match=r"conflict.* falls, .*misses 'weak' by \d"):
        found = cbo_plan.plan(cbo_envs.make_problem(task), x0=np.full((10, 1), 0.73575), max_evals=3000)
    assert found.feasible


def test_auto_takes_many_starts_only_where_the_cost_has_ridges():
    def stages_of(bump):
        task = cbo_envs.JaxTask(
            lambda state, speed, dt: state + dt * speed,
            np.zeros(1),
            nu=1,
            horizon=1,
            num_knots=8,
            sigma0=10.0,
            running_cost=lambda state, _: (state[0] - 1) ** 2 + bump * jnp.sin(8 * state[0]) ** 2,
        )
        stages = set()

        def note(search):
            stages.add(search.stage)
            return search.stage == "coarse to fine"

        cbo_plan.plan(cbo_envs.make_problem(task), callback=note)
        return stages

    assert "coarse to fine" in stages_of(5.0)
    assert "coarse to fine" not in stages_of(0.0)
