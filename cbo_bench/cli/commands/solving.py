"""Commands on one task: `solve`, `check` and `list`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cbo_bench.cli.flags import (
    Backend,
    MaxEvals,
    Options,
    Out,
    Population,
    Scheduler,
    Seed,
    Settings,
    Task,
    as_table,
    option,
)
from cbo_common.progress import stage

if TYPE_CHECKING:
    from cbo_bench.runs.request import Request


def solve(
    task: Task,
    optimizer: Annotated[str | None, option("Default: the best recipe for the task.")] = None,
    strategy: Annotated[
        str | None, option("auto, whole, window or coarse-to-fine. Default: the task's recipe, or else auto.")
    ] = None,
    seed: Seed = 0,
    max_evals: MaxEvals = None,
    population: Population = None,
    backend: Backend = "auto",
    options: Options = None,
    settings: Settings = None,
    warm_start: Annotated[Path | None, option("A plan to start from.", metavar="CSV")] = None,
    scheduler: Scheduler = None,
    out: Out = None,
    robustness: Annotated[bool, option("End with how the plan fares on perturbed plants.")] = True,
    count: Annotated[int | None, option("Find up to this many motions that differ.", metavar="N")] = None,
) -> None:
    """Optimize one task. The same command again resumes.

    The exit code is 1 if the plan breaks a constraint, or fails your test of success.
    """
    if count is not None and (strategy or warm_start or scheduler):
        raise ValueError(
            "--count has a search of its own. Leave out --strategy, --warm-start and --scheduler."
        )
    table = as_table(settings, population)
    chosen = load_task(task, options, backend, seed)
    if count is not None:
        from cbo_bench.cli.searching import solve_several_and_print

        raise typer.Exit(0 if solve_several_and_print(chosen, optimizer, max_evals, table, count, out) else 1)
    with stage("Building the task and the optimizer"):
        from cbo_bench.cli import perturbing, printing
        from cbo_bench.runs import solving

        request, folder = solving.choose_request(
            chosen,
            strategy,
            out,
            optimizer=optimizer,
            max_evals=max_evals,
            settings=table,
            warm_start=warm_start,
        )
    if request.strategy == "whole":  # the others choose a backend, and warn if it is slow
        printing.print_backend_reason(request.problem(), request.backend)
    run = solving.solve_request(request, folder, scheduler, progress=True)
    printing.print_run(run, folder)
    if not run.feasible and run.plan is not None:
        print(request.exact_problem().why_infeasible(run.plan) or "It is feasible on C MuJoCo alone.")
    if robustness and run.feasible and run.plan is not None:
        perturbing.print_robustness(request.exact_problem(), run.plan, request.seed)
    raise typer.Exit(0 if run.passes else 1)


def check(task: Task, seed: Seed = 0, backend: Backend = "auto", options: Options = None) -> None:
    """Show what a task will be like to solve.

    Its sizes, its real time step, the backend and why, rollouts a second, and the cost terms of x0.
    """
    from cbo_bench.cli.inspecting import check_task

    check_task(load_task(task, options, backend, seed))


def list_names(
    name: Annotated[
        str | None,
        typer.Argument(help="A task or an optimizer. A task's file or module is imported: its code runs."),
    ] = None,
) -> None:
    """List the tasks, optimizers and studies.

    With a name: the task's keys for --set, or the optimizer's for --setting, with their defaults.
    """
    from cbo_bench.cli import inspecting

    if name is None:
        inspecting.print_names()
    else:
        inspecting.print_keys(name)


def load_task(task: str, options: list[str] | None, backend: str, seed: int = 0) -> "Request":
    table = as_table(options)
    with stage("Loading JAX and MuJoCo"):
        from cbo_bench.runs.request import for_task

    return for_task(task, table, backend.lower(), seed)
