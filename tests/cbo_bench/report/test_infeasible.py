"""A run that breaks a constraint never ranks above one that keeps them, however cheap it is."""

import math
from pathlib import Path

import numpy as np
import pytest

from cbo_bench.cli.printing import print_study
from cbo_bench.report.pictures import TaskPictures
from cbo_bench.report.statistics import summarize
from cbo_bench.runs.request import Request
from cbo_bench.runs.run import Run
from cbo_bench.studies.cells import Cell
from cbo_bench.studies.results import CellResult, Results


def run(cost, violation, seed=0, replayed=-1.0):
    replay = {"cost": cost, "success": True, "violations": {"goal": replayed}}
    record = {"seed": seed, "best_cost": cost, "violations": {"goal": violation}, "replay": replay}
    return Run(record | {"success": True, "seconds": 1.0, "evaluations": 1}, np.zeros((1, 1)))


def cell(label, runs, tuning=()):
    trials = [{"trial": index} for index in range(len(tuning))]
    seeds = [one.record["seed"] for one in runs]
    return CellResult(
        Cell("task", label, Request("task", label, 0, 1), seeds, trials, [1, 2, 3], 1), runs, tuning
    )


@pytest.mark.parametrize(("violation", "replayed"), [(2.5, -1), (None, -1), (math.nan, -1), (-1, 0.1)])
def test_it_loses_every_comparison_and_is_named(violation, replayed, capsys):
    cheap = cell("cheap", [run(0.0, violation, seed, replayed) for seed in range(6)])
    sound = cell("sound", [run(9.0, -1.0, seed) for seed in range(6)])
    results = Results(Path(), "study", "", [cheap, sound])
    best, other = summarize(results)["task"]
    assert (best.optimizer, best.is_best, other.is_best) == ("sound", True, False)
    assert (other.infeasible, other.successes, other.losses_to_best) == (6, 0, 6)
    assert not any(row["success"] or row["replay_success"] or row["feasible"] for row in results.rows[:6])
    print_study(results)
    printed = capsys.readouterr().out
    assert "cheap (6 infeasible)" in printed and "sound wins" in printed


def test_there_is_no_best_where_none_is_mostly_feasible():
    never = cell("never", [run(0.0, 1.0, 0), run(0.0, 1.0, 1)])
    once = cell("once", [run(0.0, 1.0, 0), run(5.0, -1.0, 1)])
    summaries = summarize(Results(Path(), "study", "", [never, once]))["task"]
    assert [(s.optimizer, s.is_best, s.is_tied) for s in summaries] == [
        ("once", False, False),
        ("never", False, False),
    ]
    assert TaskPictures(Path(), "task", [once, never], 8)._best["once"] is once.runs[1]


def test_tuning_takes_the_trial_that_is_feasible_or_else_nearest():
    mostly = [run(0.0, -1.0), run(0.0, -1.0), run(0.0, 1.0)]
    assert cell("a", [], [mostly, [run(9.0, -1.0)] * 3]).chosen_trial == {"trial": 1}
    assert cell("a", [], [[run(0.0, 2.0)] * 3, [run(9.0, 1.0)] * 3]).chosen_trial == {"trial": 1}
