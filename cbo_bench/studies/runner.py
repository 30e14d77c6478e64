"""Runs a study: check it, tune, then make the runs that are reported."""

from pathlib import Path
from typing import Any

from cbo_bench.mistakes import users_mistake
from cbo_bench.runs import cluster, verify
from cbo_bench.runs.optimizing import optimize
from cbo_bench.runs.request import Request
from cbo_bench.runs.run import Run
from cbo_bench.studies.cells import Cell, expand
from cbo_bench.studies.results import load_results
from cbo_bench.studies.schema import Study
from cbo_common.progress import stage

Jobs = dict[Path, tuple[str, Request]]  # by folder: a title, and what to run


def check(study: Study, source: Path | None = None) -> list[Cell]:
    """The study's cells, once every task and optimizer in it has been built."""
    in_file = f"{source}: " if source else ""
    try:
        cells = expand(study)
    except ValueError as error:
        raise ValueError(f"{in_file}{error}") from error
    for cell in cells:
        try:
            for trial in cell.trials or [{}]:
                cell.run_request(cell.seeds[0], trial).check()
        except (ValueError, TypeError) as error:
            keys = [*cell.request.options, *cell.request.settings, *trial]
            if (message := error if isinstance(error, ValueError) else users_mistake(error, keys)) is None:
                raise
            raise ValueError(f"{in_file}[{cell.optimizer} on {cell.task}]: {message}") from error
    return cells


def finish(folder: Path, cells: list[Cell], client: Any, spread: str, progress: bool) -> None:
    """Run what the study in `folder` still lacks."""
    execute = _execute_on_workers if client is not None and spread == "runs" else _execute_in_turn
    if trials := _pending_trials(folder, cells):
        execute(trials, client, progress, to_be_checked=False)
    if runs := _pending_runs(folder):
        execute(runs, client, progress, to_be_checked=True)
    with stage("Checking the plans", show=progress):  # of runs that were stopped between storing and checking
        for result in load_results(folder).cells:
            for run in result.runs:
                seed, cell = run.record["seed"], result.cell
                verify.check_stored(run, cell.run_request(seed, {}), folder / cell.run_folder(seed))


def _store(run: Run, request: Request, folder: Path, to_be_checked: bool) -> None:
    if run.awaits_checks:
        run.record["awaits_checks"] = to_be_checked
    run.save(folder)
    verify.check_stored(run, request, folder)


def _pending_trials(folder: Path, cells: list[Cell]) -> Jobs:
    """A failed trial stays failed, so that resuming cannot change which trial was chosen."""
    jobs = {}
    for cell in cells:
        for trial in range(len(cell.trials)):
            title = f"tuning {cell.optimizer} on {cell.task}, trial {trial + 1}"
            for path, request in cell.tuning_jobs(trial).items():
                if Run.load(folder / path) is None:
                    jobs[folder / path] = title, request
    return jobs


def _pending_runs(folder: Path) -> Jobs:
    """The reported runs that have not finished or have failed, with the settings that tuning chose."""
    jobs = {}
    for result in load_results(folder).cells:
        cell = result.cell
        for seed in cell.seeds:
            path = folder / cell.run_folder(seed)
            run = Run.load(path)
            if run is None or run.plan is None:
                title = f"{cell.optimizer} on {cell.task}, seed {seed}"
                jobs[path] = title, cell.run_request(seed, result.chosen_trial or {})
    return jobs


def _execute_on_workers(jobs: Jobs, client: Any, progress: bool, to_be_checked: bool) -> None:
    requests = {folder: request for folder, (_, request) in jobs.items()}
    total = sum(request.max_evals for request in requests.values())
    with stage(f"{len(jobs)} runs on the cluster", total, progress) as current:
        for folder, run in cluster.spread_runs(client, requests):
            _store(run, requests[folder], folder, to_be_checked)
            current.count_rollouts(current.done + requests[folder].max_evals, run.best_cost)


def _execute_in_turn(jobs: Jobs, client: Any, progress: bool, to_be_checked: bool) -> None:
    """With a client, its workers share each population."""
    for index, (folder, (title, request)) in enumerate(jobs.items(), start=1):
        scorer = cluster.spread_population(client, request)
        with stage(f"{index}/{len(jobs)} {title}", request.max_evals, progress) as current:
            try:
                run = optimize(request, folder / "checkpoint.npz", progress=current, scorer=scorer)
            except OSError:  # a full disk or a lost cluster is no fault of this run: stop, to resume later
                raise
            except Exception as error:
                run, current.status = Run.failed(request, error), "failed"
            assert run is not None
            with current.doing("checking the plan"):
                _store(run, request, folder, to_be_checked)
