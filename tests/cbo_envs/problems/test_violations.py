"""The last state counts, and so does a NaN. A unit mass is pushed with 1 N for 1 s, in ten steps."""

import gymnasium as gym
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs

MASS = """<mujoco><option timestep="0.1"/><worldbody><body><joint name="x" type="slide" axis="1 0 0"/>
<geom size=".1" mass="1"/></body></worldbody><actuator><motor joint="x"/></actuator></mujoco>"""
PLAN = np.array([[0.5], [1.5]])  # the speed is 0.85 at the last step, and 1 in the end


def mass(backend, constraints, **options):
    """`constraints` is a function of the speed and the force."""
    options |= {"horizon": 1, "num_knots": 2, "terminal_cost": lambda _: 0.0, "success_cost": 1}
    if backend == "jax":
        return cbo_envs.JaxTask(
            lambda speed, force, dt: speed + dt * force,
            np.zeros(1),
            nu=1,
            max_timestep=0.1,
            constraints=constraints,
            **options,
        )
    model = mujoco.MjModel.from_xml_string(MASS)
    return cbo_envs.MujocoTask(
        model, constraints=lambda state, force: constraints(state.qvel, force), **options
    )


@pytest.mark.parametrize(
    "backend", ["jax", "simd", "mujoco", pytest.param("mjx", marks=pytest.mark.features)]
)
def test_the_last_state_is_checked_under_the_last_control(backend):
    def limits(speed, force):
        return {"power": speed * force - 1.4, "off": jnp.where(speed > 5, speed, -jnp.inf)}

    task = mass(backend, limits)
    problem = cbo_envs.make_problem(task, backend=backend)
    assert problem.violations(PLAN) == pytest.approx({"power": 0.1, "off": -np.inf}, abs=1e-6)
    penalized = problem.with_penalties({"power": 100})  # on an excess of 0.1 for 0.1 s
    assert [penalized.cost(PLAN[None])[0], penalized.rollout(PLAN).cost] == pytest.approx([1, 1], abs=1e-4)

    cbo_envs.register(f"test/Power-{backend}-v0", task)
    env = gym.make(f"test/Power-{backend}-v0", backend=backend).unwrapped
    env.reset(seed=0)
    info = [env.step(force)[4] for force in PLAN][-1]
    assert info["violations"]["power"] == pytest.approx(0.1, abs=1e-6)
    assert not info["is_success"]


@pytest.mark.parametrize("backend", ["jax", "simd", "mujoco"])
def test_a_nan_misses_without_limit(backend):
    def limits(speed, _):
        return {"last": -jnp.sqrt(jnp.append(jnp.ones(99), 0.9 - speed)), "early": -jnp.sqrt(speed - 0.01)}

    problem = cbo_envs.make_problem(mass(backend, limits), backend=backend)
    assert problem.violations(PLAN) == {"last": np.inf, "early": np.inf}


@pytest.mark.parametrize("backend", ["simd", "mujoco"])
def test_the_state_that_ends_a_rollout_is_checked(backend):
    task = mass(backend, lambda speed, _: {"slow": speed - 0.3}, terminate=lambda state: state.qvel[0] > 0.3)
    assert cbo_envs.make_problem(task, backend=backend).violations(PLAN) == pytest.approx({"slow": 0.1})


@pytest.mark.parametrize("backend", ["simd", "mujoco"])
def test_the_last_state_keeps_the_last_change_of_control(backend):
    task = cbo_envs.MujocoTask(
        mujoco.MjModel.from_xml_string(MASS),
        horizon=1,
        num_knots=2,
        terminal_cost=lambda _: 0.0,
        constraints=lambda state, _: {"jerk": state.control_change * state.qvel - 0.9},
    )
    problem = cbo_envs.make_problem(task, backend=backend)
    assert problem.violations(PLAN) == pytest.approx({"jerk": 0.1})
    assert problem.with_penalties({"jerk": 100}).cost(PLAN[None]) == pytest.approx([1])


def test_the_cartpoles_closed_form_takes_constraints():
    problem = cbo_envs.make_problem(
        "double-cartpole", backend="jax", constraints=lambda _, force: {"push": force - 0.25}
    )
    assert problem.violations(np.full(problem.shape, 0.5)) == pytest.approx({"push": 0.25})
