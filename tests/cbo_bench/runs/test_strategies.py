"""`cbo solve` and studies under the strategies of `cbo_plan.plan`."""

import json
from pathlib import Path

import numpy as np
import pytest

import cbo_bench
import cbo_opt
import cbo_plan
from cbo_bench.report.statistics import summarize
from cbo_bench.runs import optimizing, solving
from cbo_bench.runs.request import for_task
from cbo_bench.studies import files
from cbo_bench.studies.cells import expand
from cbo_common.progress import Stage

pytestmark = pytest.mark.usefixtures("no_figures")


def chosen(task, strategy=None, *, settings=None, warm_start=None):
    given = {"optimizer": None, "max_evals": None, "settings": settings or {}, "warm_start": warm_start}
    request, _ = solving.choose_request(for_task(task, {}), strategy, None, **given)
    return request.strategy, request.max_evals, request.settings.get("population")


def test_a_task_with_no_recipe_is_planned_and_one_with_a_recipe_only_on_request(toy):
    assert chosen(toy) == ("auto", 20_000, None)
    assert chosen("tunnel") == ("whole", 2_000_000, 1024)
    assert chosen("tunnel", "Window") == ("window", 2_000_000, None)


@pytest.mark.parametrize(
    ("given", "population"),
    [
        ({"settings": {"restarts": True}}, 256),
        ({"settings": {"rescore": True}}, 256),
        ({"settings": {"sigma0_scale": 0.1}}, 256),
        ({"settings": {"stages": [{"share": 1}]}}, 256),
        ({"settings": {"population": 3}}, 3),
    ],
)
def test_what_only_whole_can_do_gets_it(toy, given, population):
    assert chosen(toy, **given) == ("whole", 100_000, population)


def test_a_warm_start_is_planned_like_any_other(toy):
    assert chosen(toy, warm_start=np.zeros((3, 1))) == ("auto", 20_000, None)
    first = cbo_bench.solve(toy, "pycma", max_evals=200)
    second = cbo_bench.solve(toy, "pycma", max_evals=100, warm_start=first.plan)
    assert second.history["best_cost"][0] == first.best_cost >= second.best_cost


def test_whole_resumes_from_its_optimizers_own_checkpoint(toy):
    """Which is what releases stored: an `Optimizer`, driven by `cbo_opt.run`."""
    request = solving.make_request(for_task(toy, {}), "cem", None, 600, {"population": 32})
    problem, checkpoint = request.problem(), Path("checkpoint.npz")
    optimizer = cbo_opt.make(
        "cem", problem.x0, problem.sigma0, bounds=problem.bounds, population=32, max_evals=600
    )
    cbo_opt.run(optimizer, problem.cost, max_iterations=3)
    optimizer.save(checkpoint)
    assert optimizing.optimize(request, checkpoint, pause_after=0) is None
    assert cbo_opt.load(checkpoint).iterations == 4
    resumed, unbroken = optimizing.optimize(request, checkpoint), cbo_opt.run(optimizer, problem.cost)
    np.testing.assert_array_equal(resumed.plan, unbroken.x)
    for column in ("evaluations", "best_cost", "mean_cost"):
        np.testing.assert_array_equal(resumed.history[column], unbroken.history[column])


@pytest.mark.parametrize("optimizer", ["cem", "pycma"])
def test_ctrl_c_before_the_first_checkpoint_keeps_the_run_and_says_so(toy, optimizer, monkeypatch, caplog):
    def interrupt(stage, done, *_):
        if done > 300:
            raise KeyboardInterrupt

    arguments = {"max_evals": 600, "settings": {"restarts": False, "population": 32}}
    with monkeypatch.context() as patch, caplog.at_level("INFO"), pytest.raises(KeyboardInterrupt):
        patch.setattr(Stage, "count_rollouts", interrupt)
        cbo_bench.solve(toy, optimizer, out="run", **arguments)
    assert "kept in run, and the same command resumes it" in caplog.text
    seen = []
    monkeypatch.setattr(Stage, "count_rollouts", lambda stage, done, *_: seen.append(done))
    resumed = cbo_bench.solve(toy, optimizer, out="run", **arguments)
    assert min(seen) > 300
    np.testing.assert_array_equal(
        resumed.plan, cbo_bench.solve(toy, optimizer, out="other", **arguments).plan
    )


def test_solve_stores_the_plan_that_plan_finds(cbo, toy):
    output = cbo("solve", toy, "--optimizer", "pycma", "--max-evals", 200, "--out", "run")
    run = cbo_bench.solve(toy, "pycma", max_evals=200, out="run")
    result = cbo_plan.plan(run.request.problem(), "pycma", max_evals=200)
    np.testing.assert_array_equal(run.plan, result.x)
    assert (run.record["strategy"], run.record["found_by"]) == ("auto", result.found_by)
    assert "pycma (auto) on toy.py:task" in output
    with pytest.raises(ValueError, match="differs in strategy"):
        cbo_bench.solve(toy, "pycma", strategy="whole", max_evals=200, out="run")


def test_whole_is_minimize_with_its_defaults(toy):
    run = cbo_bench.solve(toy, "pycma", strategy="whole", max_evals=200, seed=3)
    problem = run.request.problem()
    result = cbo_opt.minimize(problem.cost, problem.x0, problem.sigma0, method="pycma", max_evals=200, seed=3)
    np.testing.assert_array_equal(run.plan, result.x)


def test_a_plan_searched_in_float32_has_the_cost_of_c_mujoco(slider):
    arguments = {"max_evals": 100, "backend": "simd32"}
    windowed = cbo_bench.solve(slider, "pycma", strategy="window", **arguments)
    whole = cbo_bench.solve(slider, "pycma", strategy="whole", **arguments)
    assert windowed.improved
    assert windowed.best_cost == windowed.record["replay"]["cost"]
    assert whole.best_cost != whole.record["replay"]["cost"]


def test_pauses_and_ctrl_c_resume_exactly_with_a_wrapped_optimizer(toy):
    request = solving.make_request(for_task(toy, {}), "pycma", "auto", 200, {})
    checkpoint = Path("checkpoint.npz")
    whole = optimizing.optimize(request, checkpoint)

    class Interrupting(Stage):
        def count_rollouts(self, done, *_):
            if done > 60:
                raise KeyboardInterrupt

    assert optimizing.optimize(request, checkpoint, pause_after=0) is None
    with pytest.raises(KeyboardInterrupt):
        optimizing.optimize(request, checkpoint, progress=Interrupting(""))
    seconds_before = np.load(checkpoint)["history"]["seconds"]
    resumed = optimizing.optimize(request, checkpoint)
    np.testing.assert_array_equal(resumed.plan, whole.plan)
    np.testing.assert_array_equal(resumed.history["mean_cost"], whole.history["mean_cost"])
    assert len(seconds_before) > 2
    np.testing.assert_array_equal(resumed.history["seconds"][: len(seconds_before)], seconds_before)

    checkpoint.write_bytes(checkpoint.read_bytes()[:100])
    with pytest.raises(ValueError, match=r"checkpoint\.npz is corrupt"):
        optimizing.optimize(request, checkpoint)


def test_the_most_specific_strategy_wins_and_is_in_the_label(toy):
    study = cbo_bench.Study(
        tasks=[{"name": "tunnel", "strategy": "window"}, {"name": toy, "label": "toy"}],
        optimizers=[
            "cbo",
            {"name": "cem", "strategy": "whole", "per_task": {"toy": {"strategy": "auto"}}},
            {"name": "mppi", "only": ["toy"], "sweep": {"strategy": ["Whole", "auto"], "ess": [3]}},
        ],
    )
    cells = [
        (c.optimizer, c.request.strategy, c.request.max_evals, c.request.settings) for c in expand(study)
    ]
    assert cells == [
        ("cbo (window)", "window", 2_000_000, {}),
        ("cem (whole)", "whole", 2_000_000, {}),
        ("cbo", "whole", 100_000, {"population": 256}),
        ("cem (auto)", "auto", 20_000, {}),
        ("mppi (whole, ess=3)", "whole", 20_000, {"ess": 3}),
        ("mppi (auto, ess=3)", "auto", 20_000, {"ess": 3}),
    ]


def test_a_study_of_strategies_is_ranked_by_the_replay_even_when_unfinished(cbo, toy):
    flags = ("--strategy", "whole", "--strategy", "auto", "--seeds", "0-1", "--max-evals", 60)
    cbo("compare", "--task", toy, "--optimizer", "pycma", *flags, "--out", "study")
    for path in Path("study/runs").glob("*/run.json"):
        record = json.loads(path.read_text())
        record["best_cost"], record["replay"]["cost"] = (1, 7) if record["strategy"] == "whole" else (2, 5)
        path.write_text(json.dumps(record))
    path.unlink()
    (summaries,) = summarize(cbo_bench.rebuild_report("study")).values()
    assert [(s.optimizer, s.median_cost) for s in summaries] == [("pycma (auto)", 5), ("pycma (whole)", 7)]


def test_the_suite_gives_every_optimizer_the_same_budget_and_trials():
    cells = expand(files.load_study("suite"))
    assert len({(cell.request.max_evals, tuple(cell.seeds)) for cell in cells}) == 1
    assert all(not cell.request.settings and len(cell.trials) == 3 for cell in cells)
