"""A study's folder, read back."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import rankdata

from cbo_bench.jobs import records
from cbo_bench.runs.run import Run
from cbo_bench.studies.cells import MAX_RUNS, Cell


@dataclasses.dataclass(frozen=True)
class StoredStudy:
    """What `study.json` says was asked."""

    name: str
    description: str
    cells: list[Cell]


@dataclasses.dataclass(frozen=True)
class CellResult:
    cell: Cell
    runs: list[Run]  # those that have finished, in the order of the seeds
    tuning: list[list[Run]]  # by trial

    @property
    def finite_runs(self) -> list[Run]:
        return [run for run in self.runs if np.isfinite(run.best_cost)]

    @property
    def chosen_trial(self) -> dict[str, Any] | None:
        """Of the trials with most feasible plans, that with the best mean rank. None until all have run."""
        if any(len(trial) < len(self.cell.tuning_seeds) for trial in self.tuning):
            return None
        if not self.tuning:
            return {}
        ranks = rankdata([[score(run, by_replay=False) for run in trial] for trial in self.tuning], axis=0)
        order = [
            (sum(shortfall(run) > 0 for run in trial), rank, sum(map(shortfall, trial)))
            for trial, rank in zip(self.tuning, ranks.mean(axis=1), strict=True)
        ]
        return self.cell.trials[order.index(min(order))]

    @classmethod
    def load(cls, folder: Path, cell: Cell) -> "CellResult":
        def finished(paths: Any) -> list[Run]:
            runs = [Run.load(folder / path) for path in paths]
            return [run for run in runs if run is not None]

        tuning = [finished(cell.tuning_jobs(trial)) for trial in range(len(cell.trials))]
        return cls(cell, finished(map(cell.run_folder, cell.seeds)), tuning)


@dataclasses.dataclass(frozen=True)
class Results:
    """What a study's folder holds. It may be unfinished."""

    folder: Path
    name: str
    description: str
    cells: list[CellResult] = dataclasses.field(repr=False)
    format: int = dataclasses.field(default=records.FORMAT, repr=False)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A row for each finished run, as in `results.csv`."""
        return [_row(result.cell, run) for result in self.cells for run in result.runs]

    def by_task(self) -> dict[str, list[CellResult]]:
        tasks = dict.fromkeys(result.cell.task for result in self.cells)
        return {task: [result for result in self.cells if result.cell.task == task] for task in tasks}


def _row(cell: Cell, run: Run) -> dict[str, Any]:
    record = run.record
    return {
        "task": cell.task,
        "optimizer": cell.optimizer,
        "seed": record["seed"],
        "best_cost": run.best_cost,
        "evaluations": record["evaluations"],
        "success": run.success,
        "seconds": record["seconds"],
        "replay_cost": replayed(run, "cost"),
        "replay_success": run.feasible and record.get("replay", {}).get("success"),
        "half_step_cost": replayed(run, "half_step_cost"),
        "reference_cost": replayed(run, "reference_cost"),
        "gap": replayed(run, "gap"),
        "error": record.get("error"),
        "strategy": cell.request.strategy,
        "found_by": record.get("found_by"),
        "commit": record.get("commit"),
        "cpu": record.get("cpu"),
        "feasible": run.feasible and run.plan is not None,
    }


def replayed(run: Run, key: str) -> float | None:
    """A figure of the independent replay: None if the task has no such figure, inf if the replay diverged."""
    replay = run.record.get("replay", {})
    if key not in replay:
        return None
    return np.inf if replay[key] is None else replay[key]


def is_scored_by_replay(cells: list[CellResult]) -> bool:
    """Strategies report different simulators' costs, so a task with any but "whole" is scored by the replay."""
    return any(result.cell.request.strategy != "whole" for result in cells)


def score(run: Run, by_replay: bool) -> float:
    """The cost that a run is ranked by: infinite if it is infeasible. Its own stands in for a missing replay."""
    if not run.feasible:
        return np.inf
    cost = replayed(run, "cost") if by_replay else None
    return run.best_cost if cost is None else cost


def shortfall(run: Run) -> float:
    """By how much a run misses its worst constraint, or 0. It orders runs whose scores are infinite."""
    return np.inf if run.plan is None else max([0.0, *run.violations.values()])


def load_results(folder: str | os.PathLike[str]) -> Results:
    """The results in a study's folder."""
    folder = Path(folder)
    manifest = folder / "study.json"
    if not manifest.is_file():
        raise FileNotFoundError(f"{folder} holds no study: it has no study.json.")
    record = records.read_json(manifest)
    study = parse_study(folder, record)
    cells = [CellResult.load(folder, cell) for cell in study.cells]
    return Results(folder, study.name, study.description, cells, record["format"])


def parse_study(folder: Path, record: dict[str, Any]) -> StoredStudy:
    study = records.parse(StoredStudy, record, folder / "study.json")
    runs = sum(len(cell.seeds) + len(cell.trials) * len(cell.tuning_seeds) for cell in study.cells)
    if runs > MAX_RUNS:
        raise records.corrupt(folder / "study.json", f"it has {runs:,} runs, and the limit is {MAX_RUNS:,}")
    return study
