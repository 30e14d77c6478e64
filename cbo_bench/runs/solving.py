"""`cbo solve` as a function."""

import dataclasses
import functools
import logging
import math
import os
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from cbo_bench import names
from cbo_bench.runs import cluster, folders, recipes, staleness, verify
from cbo_bench.runs.optimizing import Diverged, optimize
from cbo_bench.runs.plans import read_plan
from cbo_bench.runs.request import Request, start_afresh, storable
from cbo_bench.runs.run import Run, versions
from cbo_common.checks import finite_array
from cbo_common.progress import stage

_LOG = logging.getLogger(__name__)
_FLAT_SETTINGS = {"restarts", "stages", "rescore", "sigma0_scale"}


def make_request(
    task: str,
    optimizer: str | None,
    seed: int,
    max_evals: int | None,
    backend: str,
    options: dict[str, Any],
    settings: dict[str, Any],
    warm_start: ArrayLike | str | os.PathLike[str] | None,
    strategy: str | None = None,
) -> Request:
    """A checked request, with the task's recipe filling in what is not given. With no strategy it is flat."""
    start_afresh()
    task, options, settings = names.task_name(task), storable(options), storable(settings)
    recipe = recipes.for_task(task) if strategy is None else recipes.for_strategy(task)
    if optimizer is None:
        optimizer, settings = recipe.optimizer, recipe.best_settings(settings, warm=warm_start is not None)
    else:
        optimizer, settings = names.optimizer_name(optimizer), recipe.shared | settings
    seed, max_evals = storable([seed, recipe.max_evals if max_evals is None else max_evals], "max_evals")
    request = Request(
        task, optimizer, seed, max_evals, options, storable(settings), backend, strategy=strategy
    )
    problem = request.problem()
    if warm_start is not None:
        if isinstance(warm_start, str | os.PathLike):
            plan = read_plan(warm_start, problem.shape)
        else:
            plan = finite_array("warm_start", warm_start, problem.shape)
        request = dataclasses.replace(request, warm_start=plan.tolist())
    request.check()
    return request


def choose_request(
    task: str,
    optimizer: str | None,
    seed: int,
    max_evals: int | None,
    backend: str,
    options: dict[str, Any],
    settings: dict[str, Any],
    warm_start: ArrayLike | str | os.PathLike[str] | None,
    *,
    strategy: str | None,
    out: str | os.PathLike[str] | None,
) -> tuple[Request, Path]:
    """What to run, and where. A task with no recipe gets the strategy "auto", unless only a flat run will do."""
    make = functools.partial(
        make_request, task, optimizer, seed, max_evals, backend, options, settings, warm_start
    )

    def with_folder(request: Request) -> tuple[Request, Path]:
        return request, default_folder(request) if out is None else Path(out)

    if strategy is not None:
        return with_folder(make(names.strategy_name(strategy)))
    flat, folder = with_folder(make())
    if recipes.has_recipe(flat.task):
        return flat, folder
    if (reason := _why_only_flat(flat, folder)) is None:
        try:
            return with_folder(make("auto"))
        except ValueError as error:
            reason = f"it refuses these settings: {str(error).removesuffix('.')}"
    _LOG.info(f"This is a flat run, without the strategy auto, as {reason}.")
    return flat, folder


def _why_only_flat(flat: Request, folder: Path) -> str | None:
    if settings := sorted(flat.settings.keys() & _FLAT_SETTINGS):
        return f"{settings[0]} is a setting of flat runs"
    manifest = folder / "request.json"
    if manifest.is_file() and not flat.differences(folders.read_json(manifest)):
        return f"{folder} holds one"
    return None


def default_folder(request: Request) -> Path:
    """A folder of its own for each different request, and for each version of its task."""
    # A slug ends in a hash of eight characters. Here the hash is that of the whole request.
    method = "-".join(filter(None, (request.optimizer, request.strategy)))
    readable = names.slug(names.task_label(request.task), method, request.seed)[:-8]

    def named_after(task_hash: object) -> Path:
        return Path("runs", readable + names.slug(request.record(), task_hash)[-8:])

    as_in_format_1 = named_after(staleness.format_1_hash(request.task))
    by_fingerprint = named_after(request.fingerprint())
    if by_fingerprint.exists():
        return by_fingerprint
    if not (as_in_format_1 / "request.json").exists():
        return as_in_format_1 if names.is_built_in(request.task) else by_fingerprint
    stored = folders.read_json(as_in_format_1 / "request.json")
    return by_fingerprint if _task_change(request, as_in_format_1, stored) else as_in_format_1


def _task_change(request: Request, folder: Path, stored: dict[str, Any]) -> str | None:
    if stored["format"] == 1:
        return staleness.format_1_changes(stored.get("task_source"), request.task, {folder: request})
    if not all(isinstance(stored.get(key), dict) for key in ("fingerprint", "versions")):
        raise folders.corrupt(folder / "request.json", "it lacks a fingerprint or versions")
    return staleness.changed_parts(stored["fingerprint"], request.fingerprint(), stored["versions"])


def accept_stored(request: Request, folder: Path, stored: dict[str, Any]) -> bool:
    if differing := request.differences(stored):
        raise ValueError(
            f"{folder} holds another run: it differs in {', '.join(differing)}. Use another folder."
        )
    if change := _task_change(request, folder, stored):
        raise staleness.refusal(folder, request.task, change)
    return False


def solve_request(request: Request, folder: Path, scheduler: Any, progress: bool) -> Run:
    job = request.record() | {"fingerprint": request.fingerprint(), "versions": versions()}
    accept = functools.partial(accept_stored, request, folder)
    with cluster.connect(scheduler) as client, folders.claim(folder, "request.json", job, accept):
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
    except Diverged:  # nothing to keep, and the mended task may have the folder
        for name in ("checkpoint.npz", "request.json"):
            (folder / name).unlink(missing_ok=True)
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
            and 20,000 rollouts, unless a setting needs a flat run.
        options, settings: the task's and the optimizer's.
        warm_start: a plan or the path of its CSV, to start from.
        scheduler: a Dask address or `distributed.Client`, whose workers share each population.
    """
    given = (task, optimizer, seed, max_evals, backend, options or {}, settings or {}, warm_start)
    request, folder = choose_request(*given, strategy=strategy, out=out)
    return solve_request(request, folder, scheduler, progress)
