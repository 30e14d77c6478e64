"""A study's curves and tuning trials as rows, small enough to keep without the runs."""

import json
from typing import Any

import numpy as np

from cbo_bench.report.figures import quartiles
from cbo_bench.studies.results import Results, score

CURVE_POINTS = 40


def curve_rows(results: Results) -> list[dict[str, Any]]:
    """Against rollouts: the quartiles of the best cost, and the medians of the population's cost and spread."""
    rows = []
    for result in results.cells:
        runs = [run for run in result.runs if run.plan is not None]
        if not runs:
            continue
        grid, best = quartiles(runs, "evaluations", "best_cost", CURVE_POINTS)
        _, mean = quartiles(runs, "evaluations", "mean_cost", CURVE_POINTS)
        _, spread = quartiles(runs, "evaluations", "spread", CURVE_POINTS)
        columns = dict(zip(("best_cost_q1", "best_cost", "best_cost_q3"), best, strict=True))
        columns |= {"mean_cost": mean[1], "spread": spread[1]}
        for index, evaluations in enumerate(grid):
            row = {
                "task": result.cell.task,
                "optimizer": result.cell.optimizer,
                "evaluations": round(evaluations),
            }
            rows.append(row | {name: float(f"{values[index]:.4g}") for name, values in columns.items()})
    return rows


def tuning_rows(results: Results) -> list[dict[str, Any]]:
    """A row for each trial that has run: what it changed, its median cost, and whether it was chosen."""
    return [
        {
            "task": result.cell.task,
            "optimizer": result.cell.optimizer,
            "changes": json.dumps(trial),
            "median_cost": float(np.median([score(run, by_replay=False) for run in runs])),
            "evaluations": sum(run.record["evaluations"] or 0 for run in runs),
            "chosen": trial == result.chosen_trial,
        }
        for result in results.cells
        for trial, runs in zip(result.cell.trials, result.tuning, strict=True)
        if runs
    ]
