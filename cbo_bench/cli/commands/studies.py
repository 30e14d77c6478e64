"""Commands on many runs: `compare` and `report`."""

from pathlib import Path
from typing import Annotated

import typer

from cbo_bench.cli.flags import MaxEvals, Options, Out, Population, Scheduler, Settings, as_table, option


def compare(
    study: Annotated[
        str | None, typer.Argument(help="A TOML file, or a built-in study from `cbo list`.")
    ] = None,
    task: Annotated[list[str] | None, option("In place of a study: a task. Repeatable.")] = None,
    optimizer: Annotated[list[str] | None, option("In place of a study: an optimizer. Repeatable.")] = None,
    strategy: Annotated[
        list[str] | None, option("For every optimizer: auto, whole, window or coarse-to-fine. Repeatable.")
    ] = None,
    seeds: Annotated[str | None, option("Such as 0,1,2 or 0-9. Replaces the study's.")] = None,
    max_evals: MaxEvals = None,
    population: Population = None,
    backend: Annotated[
        str | None, option("For every task: auto, jax, simd, simd32, mujoco, mjx or warp.")
    ] = None,
    options: Options = None,
    settings: Settings = None,
    trials: Annotated[int | None, option("Tuning trials for each optimizer.")] = None,
    full: Annotated[
        bool, option("The study's full size, if it has one. The paper's takes hours.", "--full")
    ] = False,
    scheduler: Scheduler = None,
    spread: Annotated[str, option("What Dask's workers share: runs or population.")] = "runs",
    out: Out = None,
) -> None:
    """Run a study and write its report. The same command again resumes.

    With more seeds or optimizers and the same folder, only the new runs are made. A task that is given as
    file.py:name or module:name is imported: its code runs.
    """
    from cbo_bench.cli import printing
    from cbo_bench.cli.study_flags import study_from_flags

    chosen = study_from_flags(
        study,
        task,
        optimizer,
        seeds,
        max_evals,
        as_table(options),
        as_table(settings, population),
        trials,
        full,
        backend,
        strategy,
    )
    name = Path(study or "study").stem
    folder = out or Path("runs", f"{name}-full" if full else name)
    printing.compare_and_print(chosen, folder, scheduler, spread)


def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A study's folder.")]) -> None:
    """Rebuild a study's report from its stored results.

    This runs no code of the folder's, unless the folder has format 1 (from release 0.1). Then the task files
    that it names are imported, which runs their code, and each is named first.
    """
    from cbo_bench.cli import printing
    from cbo_bench.report.page import rebuild_report

    printing.print_study(rebuild_report(folder, progress=True))
