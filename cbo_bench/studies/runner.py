"""`cbo compare` as a function: check, tune, run, report."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import cbo_opt
from cbo_bench import cluster, folders, names, runs
from cbo_bench.progress import progress_bar
from cbo_bench.report.page import write_report
from cbo_bench.request import Request
from cbo_bench.runs import Run
from cbo_bench.studies import files
from cbo_bench.studies.cells import Cell, expand
from cbo_bench.studies.results import Results, load_results
from cbo_bench.studies.schema import Study
from cbo_opt import checks

Jobs = dict[Path, tuple[str, Request]]  # by folder: a title, and what to run


def check(study: Study, source: Path | None = None) -> list[Cell]:
    """The study's cells, once every task and optimizer in it has been built. Nothing is evaluated."""
    context = ""
    try:
        cells = expand(study)
        for cell in cells:
            context = f"[{cell.optimizer} on {cell.task}]: "
            for trial in cell.trials or [{}]:
                request = cell.run_request(cell.seeds[0], trial)
                request.make_optimizer(request.problem())
    except (ValueError, TypeError) as error:
        raise ValueError(files.locate(source, f"{context}{error}")) from error
    return cells


def compare(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    scheduler: Any = None,
    spread: str = "runs",
    progress: bool = False,
) -> Results:
    """Run a study into the folder `out`, and write its report there. The same call again resumes.

    Args:
        study: a `Study`, the path of a TOML file, or the name of a built-in study.
        scheduler: a Dask address or `distributed.Client`. By default all runs in this process.
        spread: what the workers share: whole "runs", or each run's "population".
    """
    checks.choice("spread", spread, ("runs", "population"))
    source = None if isinstance(study, Study) else files.find(study)
    study = study if isinstance(study, Study) else files.load_study(study)
    cells, folder = check(study, source), Path(out)
    job = {
        "name": study.name,
        "description": study.description,
        "task_sources": {task.name: names.fingerprint(task.name) for task in study.tasks},
        "cells": [dataclasses.asdict(cell) for cell in cells],
    }
    with cluster.connect(scheduler) as client, folders.claim(folder, "study.json", job):
        load_results(folder)  # a damaged file is refused before anything is written
        for checkpoint in folder.glob("*/*/checkpoint.npz"):
            cbo_opt.load(checkpoint)
        tuning = {
            folder / path: (f"tuning {cell.optimizer} on {cell.task}, trial {trial + 1}", request)
            for cell in cells
            for trial in range(len(cell.trials))
            for path, request in cell.tuning_jobs(trial).items()
        }
        # A failed trial stays failed, so that resuming cannot change which trial was chosen.
        _execute(
            {path: job for path, job in tuning.items() if not Run.load(path)}, client, spread, progress, False
        )
        reported = {
            folder / result.cell.run_folder(seed): (
                f"{result.cell.optimizer} on {result.cell.task}, seed {seed}",
                result.cell.run_request(seed, result.chosen_trial or {}),
            )
            for result in load_results(folder).cells
            for seed in result.cell.seeds
        }
        unfinished = {
            path: job for path, job in reported.items() if not (run := Run.load(path)) or run.plan is None
        }
        _execute(unfinished, client, spread, progress, True)
        results = load_results(folder)
        write_report(results)
        return results


def _execute(jobs: Jobs, client: Any, spread: str, progress: bool, replay: bool) -> None:
    if client is not None and spread == "runs" and jobs:
        requests, done = {folder: request for folder, (_, request) in jobs.items()}, 0
        with progress_bar(
            f"{len(jobs)} runs on the cluster", sum(r.max_evals for r in requests.values()), progress
        ) as update:
            for folder, run in cluster.spread_runs(client, requests, replay):
                run.save(folder)
                update(done := done + requests[folder].max_evals, run.best_cost)
        return
    for index, (folder, (title, request)) in enumerate(jobs.items(), start=1):
        cost = None if client is None else cluster.spread_population(client, request)
        with progress_bar(f"{index}/{len(jobs)} {title}", request.max_evals, progress) as update:
            try:
                finished = runs.optimize(
                    request, folder / "checkpoint.npz", progress=update, cost=cost, replay=replay
                )
            except OSError:  # a full disk or a lost cluster is no fault of this run: stop, to resume later
                raise
            except Exception as error:
                finished = Run.failed(request, error)
        assert finished is not None
        finished.save(folder)
