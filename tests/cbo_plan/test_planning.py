import pickle
from pathlib import Path

import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbo_envs
import cbo_opt
import cbo_plan
from cbo_envs.backends.simd import SimdSimulator

SMALL = {"population": 16, "max_evals": 600}  # one batch size, so that each optimizer compiles once


def final_state(task, plan):
    """By a plain loop."""
    data = mujoco.MjData(task.model)
    data.qpos[:] = [0, 0.05]
    for control in plan:
        data.ctrl[:] = control
        mujoco.mj_step(task.model, data, task.steps_per_knot)
    return data.qpos


def test_it_balances_a_pole_to_a_goal_that_only_the_terminal_cost_knows_where_minimize_drops_it(pole):
    problem = cbo_envs.make_problem(pole)
    result = cbo_plan.plan(problem, max_evals=4000, population=16)
    np.testing.assert_allclose(final_state(pole, result.x), [1, 0], atol=0.2)
    assert result.cost == problem.cost(result.x[None])[0]
    flat = cbo_opt.minimize(
        problem.cost, problem.x0, problem.sigma0, bounds=problem.bounds, max_evals=4000, population=16
    )
    assert result.cost < flat.cost / 10
    assert "window" in result.found_by or result.found_by == "polish"


def test_the_whole_strategy_is_minimize(pole):
    problem = cbo_envs.make_problem(pole)
    ours = cbo_plan.plan(problem, strategy="whole", seed=3, **SMALL)
    flat = cbo_opt.minimize(problem.cost, problem.x0, problem.sigma0, bounds=problem.bounds, seed=3, **SMALL)
    np.testing.assert_array_equal(ours.x, flat.x)
    np.testing.assert_array_equal(ours.history["best_cost"], flat.history["best_cost"])


def test_it_comes_near_the_least_squares_optimum_where_a_window_alone_is_greedy():
    task = cbo_envs.JaxTask(
        lambda x, u, dt: x + dt * jnp.stack([x[1], u[0]]),
        [0.0, 0.0],
        nu=1,
        horizon=12,
        num_knots=12,
        running_cost=lambda x, u: u[0] ** 2,
        terminal_cost=lambda x: 10 * ((x[0] - 10) ** 2 + x[1] ** 2),
    )
    reach = np.sqrt(10) * np.array([np.arange(11, -1, -1), np.ones(12)])
    rows, wanted = np.vstack([np.eye(12), reach]), np.r_[np.zeros(12), np.sqrt(10) * 10, 0]
    optimum = np.linalg.lstsq(rows, wanted)[1][0]
    problem = cbo_envs.make_problem(task)
    assert cbo_plan.plan(problem, max_evals=12_000, population=16).cost == pytest.approx(optimum, rel=0.05)
    assert cbo_plan.plan(problem, strategy="window", max_evals=5000, population=16).cost > 1.1 * optimum


@pytest.mark.parametrize("robust", [None, {"samples": 2, "mass": 0.01}])
@pytest.mark.parametrize("budget", [2, 3, 40, 333, 1500])
@pytest.mark.parametrize("strategy", ["auto", "window"])
def test_every_physics_step_is_counted_and_the_budget_holds(pole, monkeypatch, strategy, budget, robust):
    problem, steps = cbo_envs.make_problem(pole, robust=robust), []
    score, advance, trace = SimdSimulator.costs_in_worlds, SimdSimulator.advance, SimdSimulator.trace

    def counted_score(self, worlds, plans, first_knot=0, terminal_weight=1.0):
        steps.append(len(worlds) * len(plans) * (40 - first_knot) * 4)
        return score(self, worlds, plans, first_knot, terminal_weight)

    def counted_advance(self, states, controls):
        steps.append(controls.shape[0] * controls.shape[1])
        return advance(self, states, controls)

    def counted_trace(self, states, controls):
        steps.append(controls.shape[0] * controls.shape[1])
        return trace(self, states, controls)

    monkeypatch.setattr(SimdSimulator, "costs_in_worlds", counted_score)
    monkeypatch.setattr(SimdSimulator, "trace", counted_trace)
    monkeypatch.setattr(SimdSimulator, "advance", counted_advance)
    result = cbo_plan.plan(problem, strategy=strategy, max_evals=budget, population=16)
    assert np.ceil(sum(steps) / 160) == result.evaluations <= budget
    assert result.cost == problem.cost(result.x[None])[0] == result.history["best_cost"][-1]
    assert budget < 1000 or result.evaluations > 0.9 * budget


@pytest.mark.parametrize("optimizer", ["cem", "pycma", "nevergrad:TwoPointsDE"])
@pytest.mark.parametrize("strategy", ["window", "coarse-to-fine"])
def test_other_optimizers_work_under_the_strategies(pole, optimizer, strategy):
    problem = cbo_envs.make_problem(pole)
    result = cbo_plan.plan(problem, optimizer, strategy, **SMALL)
    assert result.cost < 0.7 * problem.cost(problem.x0[None])[0]
    assert np.abs(result.x).max() <= 10


def test_a_users_temperature_replaces_the_windows_own(pole):
    problem = cbo_envs.make_problem(pole)
    assert (
        cbo_plan.plan(problem, strategy="window", rho=1e6, **SMALL).cost < problem.cost(problem.x0[None])[0]
    )


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_a_window_works_on_splines(pole, interpolation):
    problem = cbo_envs.make_problem(pole, interpolation=interpolation, horizon=1.5, num_knots=15)
    result = cbo_plan.plan(problem, strategy="window", max_evals=2000, population=16)
    assert result.cost == problem.cost(result.x[None])[0]
    assert result.cost < problem.cost(problem.x0[None])[0] / 10


def test_a_search_on_another_backend_gives_a_plan_that_holds_on_the_problems_own(pole):
    problem = cbo_envs.make_problem(pole, backend="mujoco")
    result = cbo_plan.plan(problem, strategy="window", search_backend="simd32", max_evals=2000, population=16)
    assert result.cost == problem.cost(result.x[None])[0] < 1


@pytest.mark.parametrize(
    ("optimizer", "stop_at"), [("cbo-adaptive", 1), ("cbo-adaptive", 250), ("pycma", 500)]
)
def test_it_resumes_bit_for_bit_from_a_file(pole, optimizer, stop_at):
    problem = cbo_envs.make_problem(pole)
    whole = cbo_plan.plan(problem, optimizer, **SMALL)
    part = cbo_plan.plan(problem, optimizer, callback=lambda search: search.evaluations >= stop_at, **SMALL)
    assert part.stop_reason == "callback"
    np.savez("saved.npz", **part.checkpoint)
    seen = []
    rest = cbo_plan.plan(
        problem,
        optimizer,
        resume=np.load("saved.npz"),
        callback=lambda s: seen.append(s.evaluations),
        **SMALL,
    )
    np.testing.assert_array_equal(rest.x, whole.x)
    for column in ("evaluations", "best_cost", "mean_cost"):
        np.testing.assert_array_equal(rest.history[column], whole.history[column])
    assert seen[0] > stop_at


def test_a_checkpoint_of_something_else_is_refused_and_one_that_drifted_keeps_its_best(pole):
    problem = cbo_envs.make_problem(pole)
    part = cbo_plan.plan(problem, callback=lambda search: search.evaluations >= 450, **SMALL)
    with pytest.raises(ValueError, match="another seed"):
        cbo_plan.plan(problem, seed=1, resume=part.checkpoint, **SMALL)
    with pytest.raises(ValueError, match="another start"):
        cbo_plan.plan(problem.with_weights({"goal": 2}), resume=part.checkpoint, **SMALL)
    with pytest.raises(ValueError, match="another value of population"):
        cbo_plan.plan(problem, resume=part.checkpoint, **SMALL | {"population": 18})
    with pytest.raises(ValueError, match="not a checkpoint"):
        cbo_plan.plan(problem, resume={"x": 1}, **SMALL)
    drifted = part.checkpoint | {"checksums": part.checkpoint["checksums"] + np.uint32(1)}
    with pytest.warns(UserWarning, match="another kind of CPU"):
        rest = cbo_plan.plan(problem, resume=drifted, **SMALL)
    assert rest.cost <= part.checkpoint["history"]["best_cost"][-1]
    assert 450 < rest.evaluations <= 600


@pytest.mark.parametrize("strategy", cbo_plan.STRATEGIES)
@pytest.mark.parametrize("budget", [1, 200])
def test_a_plan_is_within_bounds_that_leave_out_x0(pole, strategy, budget):
    problem = cbo_envs.make_problem(pole)
    result = cbo_plan.plan(problem, "pycma", strategy, bounds=(-3, -2), max_evals=budget)
    assert -3 <= result.x.min() <= result.x.max() <= -2
    assert result.cost == problem.cost(result.x[None])[0]


def test_a_population_that_the_budget_cannot_pay_for_is_named_and_cut(pole):
    with pytest.warns(UserWarning, match="max_evals=200 does not pay for batches of population=100,000"):
        result = cbo_plan.plan(cbo_envs.make_problem(pole), "pycma", population=100_000, max_evals=200)
    assert 150 < result.evaluations <= 200


def test_a_warm_start_is_never_lost(pole):
    problem = cbo_envs.make_problem(pole)
    earlier = cbo_plan.plan(problem, max_evals=2000, population=16)
    for strategy in ("auto", "window", "whole"):
        result = cbo_plan.plan(problem, strategy=strategy, x0=earlier.x, seed=1, **SMALL)
        assert result.history["best_cost"][0] == earlier.cost >= result.cost
    with pytest.raises(ValueError, match=r"got a Result. Pass its \.x"):
        cbo_plan.plan(problem, x0=earlier)
    with pytest.raises(ValueError, match="another x0"):
        cbo_plan.plan(problem, x0=earlier.x, resume=earlier.checkpoint, max_evals=2000, population=16)


def test_a_strategy_of_ones_own_gets_the_budget_the_best_plan_and_resume(pole):
    problem, batches = cbo_envs.make_problem(pole), []

    def random_search(search):
        rng = np.random.default_rng(search.new_seed())
        while True:
            batches.append(np.clip(search.best_x + 0.05 * rng.normal(size=(16, 40, 1)), *search.bounds))
            search.score(batches[-1])

    result = cbo_plan.plan(problem, strategy=random_search, max_evals=100)
    assert (result.evaluations, result.stop_reason) == (1 + 6 * 16, "max_evals")
    assert result.cost == problem.cost(np.concatenate(batches[:6])).min()
    part = cbo_plan.plan(problem, strategy=random_search, max_evals=100, callback=lambda s: s.iterations == 2)
    rest = cbo_plan.plan(problem, strategy=random_search, max_evals=100, resume=part.checkpoint)
    np.testing.assert_array_equal(rest.x, result.x)


def test_a_scorer_gets_every_batch_and_progress_is_shown_on_request(pole, capsys):
    problem, sizes = cbo_envs.make_problem(pole), []

    def elsewhere(job, batch):
        sizes.append(len(batch))
        return pickle.loads(pickle.dumps(job))(problem, batch)

    plain = cbo_plan.plan(problem, **SMALL)
    assert capsys.readouterr() == ("", "")
    result = cbo_plan.plan(problem, scorer=elsewhere, progress=True, **SMALL)
    assert f"Planning: 100%, best {result.cost:.5g}" in capsys.readouterr().err
    assert len(sizes) == len(result.history)
    np.testing.assert_array_equal(result.x, plain.x)


def test_the_rules_for_stopping(pole):
    problem = cbo_envs.make_problem(pole)
    start_cost = problem.cost(problem.x0[None])[0]
    reached = cbo_plan.plan(problem, target_cost=start_cost / 2, max_evals=10**6, population=16)
    assert (reached.stop_reason, reached.cost <= start_cost / 2) == ("target_cost", True)
    assert cbo_plan.plan(problem, max_seconds=0).stop_reason == "max_seconds"

    def interrupt(search):
        if search.evaluations > 1900:
            raise KeyboardInterrupt

    stopped = cbo_plan.plan(problem, strategy="window", max_evals=2000, population=16, callback=interrupt)
    assert stopped.stop_reason == "interrupted"
    assert stopped.cost == problem.cost(stopped.x[None])[0] < start_cost / 2  # the unfinished pass counts


def test_a_limit_on_time_alone_sets_a_budget_that_the_whole_search_fits(pole, monkeypatch):
    """On a clock that ticks with the physics: a whole plan takes a millisecond."""
    now, score = [0.0], SimdSimulator.costs_in_worlds

    def ticking(self, worlds, plans, first_knot=0, terminal_weight=1.0):
        now[0] += 1e-3 * len(plans) * (1 - first_knot / pole.num_knots)
        return score(self, worlds, plans, first_knot, terminal_weight)

    monkeypatch.setattr(SimdSimulator, "costs_in_worlds", ticking)
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    result = cbo_plan.plan(cbo_envs.make_problem(pole), max_seconds=2, population=16)
    assert result.stop_reason == "max_evals"
    assert result.evaluations == pytest.approx(
        1 + 2 * 32 + 1000, abs=40
    )  # x0, the timed batches, half the time


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strategy": "windows"}, "Did you mean 'window'"),
        ({"optimizer": "cme"}, "Unknown optimizer"),
        ({"max_eval": 5}, "max_evals"),
        ({"window": 1.0}, 'strategy="window"'),
        ({"restarts": True}, 'strategy="whole"'),
        ({"max_evals": 0}, "max_evals"),
        ({"search_backend": "jax"}, "no 'jax' backend"),
        ({"sigma0": [1, 2, 3]}, "sigma0"),
        ({"population": 10**9}, "population"),
        ({"strategy": "window", "bounds": (1, -1)}, "bound"),
        ({"strategy": "window", "sigma0": -1}, "sigma0"),
        ({"max_evals": 100, "sigma0": -1}, "sigma0"),
        ({"max_evals": 1, "sigma0": np.nan}, "sigma0"),
        ({"max_evals": 1, "optimizer": "cme"}, "Unknown optimizer"),
        ({"max_evals": 1, "ess": -1}, "ess"),
        ({"callback": 5}, "callback must be a function"),
        ({"callback": [print, "stop"]}, "callback must be a function"),
        ({"x0": np.zeros((39, 1))}, r"x0 must have the shape of a plan, \(40, 1\)"),
        ({"x0": np.full((40, 1), np.nan)}, "x0"),
        ({"scorer": "tcp://scheduler"}, "distributed.Client"),
        ({"rescore": True}, 'strategy="whole"'),
    ],
)
def test_bad_arguments_name_the_cause(pole, arguments, message):
    with pytest.raises(ValueError, match=message):
        cbo_plan.plan(cbo_envs.make_problem(pole), **arguments)


@pytest.mark.filterwarnings("ignore:This checkpoint comes from")
def test_a_checkpoint_of_format_1_resumes():
    stored = np.load(Path(__file__).parent / "stored" / "format-1.npz")
    problem = cbo_envs.make_problem("double-cartpole", horizon=1.0, num_knots=4, start=(0, 3.0, 0))
    result = cbo_plan.plan(problem, "pycma", "whole", max_evals=100, population=8, resume=stored)
    assert result.history[:8].tolist() == stored["history"].tolist()
    assert result.cost <= stored["history"]["best_cost"][-1]
    assert 90 < result.evaluations <= 100


@pytest.mark.parametrize("budget", [2, 3, 4])
def test_coarse_to_fine_takes_a_budget_that_pays_for_no_batch(pole, budget):
    found = cbo_plan.plan(cbo_envs.make_problem(pole), strategy="coarse-to-fine", max_evals=budget)
    assert found.evaluations <= budget
    assert np.isfinite(found.cost)
