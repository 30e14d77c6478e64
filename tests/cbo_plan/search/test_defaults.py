"""What `plan` does with no settings."""

import time

import jax
import jax.numpy as jnp
import mujoco
import pytest

import cbo_envs
import cbo_plan
from cbo_plan.search.compiling import compiling_seconds

BALL = """<mujoco><option timestep="0.01" {option}/><worldbody><geom type="plane" size="5 5 .1"/>
<body pos="0 0 .099"><joint name="x" type="slide" axis="1 0 0"/><joint type="slide"/><geom size=".1" friction=".1"/>
</body></worldbody><actuator><motor joint="x" gear="100" ctrlrange="-1 1"/></actuator></mujoco>"""


def ball(option=""):
    model = mujoco.MjSpec.from_string(BALL.format(option=option))
    task = cbo_envs.MujocoTask(
        model, horizon=1, num_knots=10, running_cost=lambda s, u: (s.qpos[0] - 0.5) ** 2
    )
    return cbo_envs.make_problem(task)


@pytest.mark.parametrize(
    "name",
    ["hopper-goal", *(pytest.param(name, marks=pytest.mark.long) for name in ("go1-trot", "cheetah-flip"))],
)
def test_the_default_budget_solves_a_task_of_the_suite(name):
    problem = cbo_envs.make_problem(name)
    result = cbo_plan.plan(problem, max_evals=6000 if name == "go1-trot" else None)
    rollout = problem.on_backend("mujoco" if name == "go1-trot" else "auto").rollout(result.x)
    assert rollout.success
    assert result.evaluations <= 20_000
    if name == "hopper-goal":  # the flip may still be gaining when its budget ends
        assert result.stop_reason == "converged"


def test_the_spread_recovers_from_a_sigma0_that_is_far_too_narrow():
    model = mujoco.MjSpec.from_string(BALL.format(option="").replace('ctrlrange="-1 1"', ""))
    task = cbo_envs.MujocoTask(
        model, horizon=3, num_knots=30, running_cost=lambda s, u: (s.qpos[0] - 0.5) ** 2
    )
    problem = cbo_envs.make_problem(task, sigma0=0.001)
    adapted, fixed = (
        cbo_plan.plan(problem, strategy="window", max_evals=3000, population=16, **given).cost
        for given in ({}, {"sigma0": 0.001})
    )
    assert adapted < fixed / 2


@pytest.mark.filterwarnings("error")
def test_a_solver_that_is_cut_short_is_searched_converged_and_judged_as_given():
    problem = ball('iterations="2"')
    result = cbo_plan.plan(problem, max_evals=600, population=16)
    assert (problem.backend, result.search_backend.endswith("-converged")) == ("mujoco", True)
    assert result.cost == problem.cost(result.x[None])[0] < 0.1


def test_a_search_that_must_run_on_c_says_why_once():
    with pytest.warns(UserWarning, match="cannot use the quick SIMD backends") as caught:
        result = cbo_plan.plan(ball('integrator="implicit"'), max_evals=200, population=16)
    assert (len(caught), result.search_backend) == (1, "mujoco")
    assert "implicit" in str(caught[0].message).lower()


def test_with_no_budget_it_stops_when_more_gains_little_and_an_explicit_one_is_spent():
    problem = cbo_envs.make_problem(ball().task, horizon=6, num_knots=60)
    stopped, spent = (cbo_plan.plan(problem, max_evals=budget) for budget in (None, 20_000))
    assert (stopped.stop_reason, spent.stop_reason) == ("converged", "max_evals")
    assert stopped.evaluations < 17_000 < 19_900 < spent.evaluations <= 20_000
    assert stopped.cost < 1.05 * spent.cost


def timesteps_of_the_windows(running_cost):
    """The model's own step is 1 ms. Returns that of each batch of windows, or None for the model's."""
    model = mujoco.MjSpec.from_string(BALL.format(option="").replace("0.01", "0.001"))
    problem = cbo_envs.make_problem(
        cbo_envs.MujocoTask(model, horizon=2, num_knots=20, running_cost=running_cost)
    )
    timesteps = []

    def scorer(job, batch):
        if job.prefix is not None and len(batch) > 16:
            timesteps.append((job.prefix.knots, job.rough and job.rough.timestep))
        return job(problem, batch)

    result = cbo_plan.plan(problem, strategy="window", window=0.5, max_evals=3000, scorer=scorer)
    assert result.cost == pytest.approx(problem.on_backend("mujoco").cost(result.x[None])[0], rel=1e-6)
    assert result.evaluations <= 3000
    return timesteps


def test_windows_take_a_longer_step_and_the_result_is_that_of_the_model_as_given():
    timesteps = timesteps_of_the_windows(lambda s, u: (s.qpos[0] - s.time**2) ** 2 + 0.01 * u @ u)
    assert timesteps[0][1] == pytest.approx(0.01)


def test_a_longer_step_is_given_up_where_it_misleads():
    def cost(state, control):  # after a second, only steps between the long ones pay for a force
        is_between = jnp.abs(jnp.sin(100 * jnp.pi * state.time)) > 0.1
        return (state.qpos[0] - state.time**2) ** 2 + 1e4 * (state.time > 1) * is_between * (
            control[0] - 0.5
        ) ** 2

    timesteps = timesteps_of_the_windows(cost)
    assert timesteps[0][1] == pytest.approx(0.01)
    assert {timestep for knots, timestep in timesteps if knots >= 10} == {None}


@pytest.mark.parametrize(("wall", "kept"), [(5.0, True), (0.6, False)])
def test_windows_take_capsules_for_meshes_until_a_contact_shows_the_difference(wall, kept):
    """A flat, wide mesh slides along x. Its capsule is far thinner, and so would pass into the wall."""
    corners = " ".join(f"{x} {y} {z}" for x in (-0.2, 0.2) for y in (-0.4, 0.4) for z in (-0.02, 0.02))
    model = mujoco.MjSpec.from_string(f"""<mujoco><option timestep="0.01" gravity="0 0 0"/>
        <asset><mesh name="plate" vertex="{corners}"/></asset>
        <worldbody><geom type="box" size="0.1 1 1" pos="{wall + 0.1} 0 0"/>
        <body><joint name="x" type="slide" axis="1 0 0" damping="5"/><geom type="mesh" mesh="plate" mass="1"/></body>
        </worldbody><actuator><motor joint="x" gear="10" ctrlrange="-1 1"/></actuator></mujoco>""")
    task = cbo_envs.MujocoTask(
        model, horizon=3, num_knots=30, running_cost=lambda state, _: (state.qpos[0] - state.time / 3) ** 2
    )
    problem, used = cbo_envs.make_problem(task), []
    result = cbo_plan.plan(
        problem, strategy="window", max_evals=2000, callback=lambda now: used.append(now.rough)
    )
    assert used[10].capsules
    assert (used[-1] is not None) == kept
    assert result.cost == pytest.approx(problem.on_backend("mujoco").cost(result.x[None])[0], rel=1e-4)
    assert task.model.geom_type[1] == mujoco.mjtGeom.mjGEOM_MESH


def test_a_history_leaves_out_the_time_in_which_jax_compiles():
    def slow_to_trace(x):
        time.sleep(0.5)
        return jax.jit(jnp.sin)(x)

    before, started = compiling_seconds(), time.time()
    jax.jit(slow_to_trace)(1.0)
    assert 0.5 <= compiling_seconds() - before <= time.time() - started

    def compile_once(search):
        if search.iterations == 1:
            jax.jit(lambda x: slow_to_trace(x))(1.0)

    problem, started = ball(), time.perf_counter()
    result = cbo_plan.plan(problem, strategy="whole", max_evals=200, callback=compile_once)
    assert 0 < result.history["seconds"][-1] <= time.perf_counter() - started - 0.5
