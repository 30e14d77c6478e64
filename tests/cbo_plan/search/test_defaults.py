"""What `plan` does with no settings."""

import mujoco
import pytest

import cbo_envs
import cbo_plan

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
    assert result.stop_reason == "max_evals"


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
