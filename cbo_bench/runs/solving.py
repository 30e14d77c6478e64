"""`cbo solve` as a function."""

import dataclasses
import logging
import math
import os
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from cbo_bench import names
from cbo_bench.jobs import folders, workers
from cbo_bench.runs import cluster, migrations, recipes, verify
from cbo_bench.runs.optimizing import Diverged, optimize
from cbo_bench.runs.plans import read_plan
from cbo_bench.runs.request import Request, for_task, storable
from cbo_bench.runs.run import Run
from cbo_common.checks import finite_array
from cbo_common.progress import stage

_LOG = logging.getLogger(__name__)
_SETTINGS_OF_WHOLE = {"restarts", "stages", "rescore", "sigma0_scale"}


class _RunJob(folders.Job):
    def __init__(self, request: Request) -> None:
        asked = dataclasses.asdict(request)
        assumed = migrations.RUN_WITHOUT_STRATEGY | {"may_stop": request.may_stop, "ilqr": request.ilqr}
        super().__init__(folders.RUN, asked, request.fingerprint(), assumed)

    def task_change(self, folder: Path, stored: dict[str, Any]) -> str | None:
        if stored["format"] > 1:
            return super().task_change(folder, stored)
        request = Request(**self.request)
        return migrations.format_1_changes(stored.get("task_source"), request.task, {folder: request})


def make_request(
    task: Request,
    optimizer: str | None,
    strategy: str | None,
    max_evals: int | None,
    settings: dict[str, Any],
    warm_start: ArrayLike | str | os.PathLike[str] | None = None,
) -> Request:
    """A checked request for a `task` from `for_task`, whose recipe fills in what is None."""
    fields = recipes.complete(
        task.task,
        None if optimizer is None else names.optimizer_name(optimizer),
        None if strategy is None else names.strategy_name(strategy),
        storable(max_evals, "max_evals"),
        storable(settings),
        warm=warm_start is not None,
    )
    fields["may_stop"] = (
        max_evals is None and fields["strategy"] == "auto" and not recipes.has_recipe(task.task)
    )
    fields["ilqr"] = True
    if fields["may_stop"]:
        fields["max_evals"] = recipes.default_rollouts(task.task, task.problem().has_open_constraints)
    if isinstance(warm_start, str | os.PathLike):
        fields["warm_start"] = read_plan(warm_start, task.problem().shape)
    elif warm_start is not None:
        fields["warm_start"] = finite_array("warm_start", warm_start, task.problem().shape)
    request = dataclasses.replace(task, **storable(fields))
    request.check()
    return request


def choose_request(
    task: Request, strategy: str | None, out: str | os.PathLike[str] | None, **given: Any
) -> tuple[Request, Path]:
    """What to run, and where. A task with no recipe gets the strategy "auto", unless only "whole" will do.

    `given` are the other arguments of `make_request`.
    """

    def with_folder(strategy: str | None) -> tuple[Request, Path]:
        request = make_request(task, strategy=strategy, **given)
        if out is not None:
            return request, Path(out)
        return request, _RunJob(request).default_folder(
            f"{request.optimizer}-{request.strategy}", request.seed
        )

    request, folder = with_folder(strategy)
    if strategy is not None or recipes.has_recipe(request.task):
        return request, folder
    if (reason := _why_only_whole(request, folder)) is None:
        try:
            return with_folder("auto")
        except ValueError as error:
            reason = f"auto refuses these settings: {str(error).removesuffix('.')}"
    _LOG.info(f"The strategy is whole, and not auto, as {reason}.")
    return request, folder


def _why_only_whole(request: Request, folder: Path) -> str | None:
    if settings := sorted(request.settings.keys() & _SETTINGS_OF_WHOLE):
        return f"{settings[0]} is one of its settings"
    job = _RunJob(request)
    if (stored := job.stored(folder)) and not job.differences(stored):
        return f"{folder} holds such a run"
    return None


def solve_request(request: Request, folder: Path, scheduler: Any, progress: bool) -> Run:
    with workers.connect(scheduler) as client, _RunJob(request).hold(folder):
        run = Run.load(folder) or _new_run(request, folder, client, progress)
        if run.plan is not None and not math.isfinite(run.best_cost):  # format 1 stored such a run
            raise Diverged(request.problem(), run.plan)
        with stage("Checking the plan", show=progress):
            return verify.check_stored(run, request, folder)


def _new_run(request: Request, folder: Path, client: Any, progress: bool) -> Run:
    scorer = cluster.spread_population(client, request)
    try:
        with stage(request.optimizer, request.max_evals, progress) as current:
            run = optimize(request, folder / "checkpoint.npz", progress=current, scorer=scorer)
    except KeyboardInterrupt:
        if (folder / "checkpoint.npz").exists():
            _LOG.info(f"Stopped. The search so far is kept in {folder}, and the same command resumes it.")
        else:
            _LOG.info("Stopped before the search began.")
        raise
    except Diverged:  # nothing to keep
        (folder / "checkpoint.npz").unlink(missing_ok=True)
        raise
    assert run is not None
    run.save(folder)
    return run


def solve(
    task: str,
    optimizer: str | None = None,
    *,
    strategy: str | None = None,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    max_evals: int | None = None,
    backend: str = "auto",
    options: dict[str, Any] | None = None,
    settings: dict[str, Any] | None = None,
    warm_start: ArrayLike | str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> Run:
    """Optimize one task and store the run in `out`. The same call again resumes it.

    A folder whose task has since changed is refused. If every rollout diverges, a RuntimeError says why.

    Args:
        task: a built-in name, `module:name` or `file.py:name`.
        optimizer: by default the best recipe for the task, whose budget is also the default of `max_evals`.
        strategy: one of `cbo_plan.plan`'s, in place of a recipe's settings. A task with no recipe gets "auto"
            and `plan`'s own budget, unless a setting needs "whole".
        options, settings: the task's and the optimizer's.
        warm_start: a plan or the path of its CSV, to start from.
        scheduler: a Dask address or `distributed.Client`, whose workers share each population.
    """
    request, folder = choose_request(
        for_task(task, options or {}, backend, seed),
        strategy,
        out,
        optimizer=optimizer,
        max_evals=max_evals,
        settings=settings or {},
        warm_start=warm_start,
    )
    return solve_request(request, folder, scheduler, progress)
