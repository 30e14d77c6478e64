"""Constraints and several motions, on tasks whose answers are known."""

import gymnasium as gym
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
import cbo_plan
from benchmarks import routes
from benchmarks.constraints import point_among_disks

CART = """<mujoco><option timestep="0.01"/><worldbody>
<geom name="wall" type="box" size=".1 1 1" pos="1.5 0 0" contype="0" conaffinity="0"/>
<body><joint name="x" type="slide" axis="1 0 0"/><geom name="cart" size=".1" mass="1"/></body></worldbody>
<actuator><motor joint="x" gear="2" ctrlrange="-5 5"/></actuator></mujoco>"""


def cart(**options):
    """It wants to get far in a second."""
    model = mujoco.MjSpec.from_string(CART)
    return cbo_envs.MujocoTask(
        model, horizon=1, num_knots=5, running_cost=lambda state, _: -state.qvel[0], **options
    )


def slow(unit=1.0):
    return cart(constraints=lambda state, _: {"speed": unit * state.speed_excess(0.5)})


@pytest.mark.parametrize(
    "backend", ["simd", "simd32", "mujoco", pytest.param("mjx", marks=pytest.mark.features)]
)
def test_violations_are_the_worst_values_over_all_steps(backend):
    def limits(state, control):
        return {"torque": state.torque_excess(share=0.1), "wall": 1 - state.distance("cart", "wall")}

    task = cart(constraints=limits, terminal_constraints=lambda state: {"rest": jnp.abs(state.qvel) - 0.1})
    rollout = cbo_envs.make_problem(task, backend=backend).rollout(np.array([[1.0], [1], [-1], [-1], [0]]))
    # A force of 2 N against 1. It goes 0.32 m of the 1.3 to the wall, and stops.
    assert rollout.violations == pytest.approx({"torque": 1, "wall": 0.02, "rest": -0.1}, abs=1e-4)
    assert not rollout.feasible


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_plan_runs_along_its_limit_in_any_unit(unit):
    found = cbo_plan.plan(cbo_envs.make_problem(slow(unit)), max_evals=4000)
    assert found.feasible
    assert found.cost == pytest.approx(-0.4475, rel=0.05)  # 0.2 s up to 0.5 m/s, and then that


def test_a_checkpoint_of_20_000_rollouts_goes_on_with_no_budget_given():
    """That was the default with constraints too."""
    problem = cbo_envs.make_problem(slow())
    part = cbo_plan.plan(problem, max_evals=20_000, callback=lambda search: search.evaluations > 500)
    rest = cbo_plan.plan(problem, resume=part.checkpoint, callback=lambda search: search.evaluations > 1000)
    assert 1000 < rest.evaluations < 2000


def test_every_world_of_a_robust_problem_keeps_the_limit():
    problem = cbo_envs.make_problem(slow(), robust={"samples": 3, "mass": 0.3})
    found = cbo_plan.plan(problem, max_evals=6000)
    lightest = min(world["model"]["body_mass"][1] for world in problem._all_starts())
    assert found.feasible
    assert 0.45 < np.cumsum(0.4 * found.x / lightest)[:-1].max() <= 0.5


def test_an_infeasible_task_gives_the_least_violation_and_says_so():
    task = cart(terminal_constraints=lambda state: {"fast": 3 - state.qvel[0]}, bounds=(-1, 1))
    with pytest.warns(UserWarning, match="No feasible plan.*'fast' by 1, after 1 s"):
        found = cbo_plan.plan(cbo_envs.make_problem(task), max_evals=2000)
    assert not found.feasible
    assert found.violations["fast"] == pytest.approx(1, abs=0.02)


def test_a_controller_keeps_the_limit():
    task = slow()
    controller, data = cbo_plan.Controller(cbo_envs.make_problem(task), 0.1), mujoco.MjData(task.model)
    speeds = []
    for _ in range(12):
        data.ctrl = controller.act(data)
        mujoco.mj_step(task.model, data, 10)
        speeds.append(data.qvel[0])
    assert 0.35 < max(speeds) <= 0.505


def test_environments_and_exports_hold_the_violations():
    cbo_envs.register("test/SlowCart-v0", task := slow())
    env = gym.make("test/SlowCart-v0")
    env.reset(seed=0)
    assert env.step(np.array([2.0]))[4]["violations"]["speed"] == pytest.approx(0.76 - 0.5, abs=0.041)
    motion = cbo_envs.sample_trajectory(cbo_envs.make_problem(task), np.full((5, 1), 0.5))
    np.testing.assert_allclose(
        motion["violation.speed"][:-1], np.maximum(motion.time[:-1] - 0.5, 0), atol=1e-9
    )


def test_plan_many_finds_the_three_routes_best_first():
    problem = cbo_envs.make_problem(point_among_disks())
    found = cbo_plan.plan_many(problem, 3)
    assert [routes.route_of(problem, one.x) for one in found] in ([1, 0, 2], [1, 2, 0])
    assert found[0].cost <= found[1].cost <= found[2].cost
    assert all(one.feasible for one in found)
    assert found[0].evaluations <= 60_000
    assert found[0].cost == pytest.approx(2.667, rel=0.05)


def test_a_task_with_one_answer_gives_one():
    model = mujoco.MjSpec.from_string(CART)
    task = cbo_envs.MujocoTask(
        model, horizon=1, num_knots=4, running_cost=lambda s, u: (s.qpos[0] - 0.5) ** 2 + 0.01 * u @ u
    )
    assert len(cbo_plan.plan_many(cbo_envs.make_problem(task), 3, max_evals=9000)) == 1
