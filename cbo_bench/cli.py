"""The `cbo` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import contextlib
import io
import os
import sys
import tomllib
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer(
    help="Robot trajectory optimization without gradients.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _option(text: str, *flags: str, **extra: Any) -> Any:
    return typer.Option(*flags, help=text, **extra)


def _count(text: str) -> int:
    """A whole number, which may be written 2e6 or 2_000_000."""
    with contextlib.suppress(ValueError):
        if float(text).is_integer() and float(text) >= 1:
            return int(float(text))
    raise typer.BadParameter(f"expected a whole number of at least 1, such as 100000 or 1e5, got {text!r}.")


Task = Annotated[str, typer.Argument(help="A name from `cbo list`, module:name or file.py:name.")]
Seed = Annotated[int, _option("Seeds the task's instance and the optimizer.")]
Backend = Annotated[str, _option("auto, jax, mujoco or mjx.")]
MaxEvals = Annotated[
    int | None, _option("Rollouts for a run. Default: the task's.", parser=_count, metavar="N")
]
Population = Annotated[int | None, _option("Plans in a batch.")]
Options = Annotated[list[str] | None, _option("A task option. Repeatable.", "--set", metavar="KEY=VALUE")]
Settings = Annotated[
    list[str] | None, _option("An optimizer setting. Repeatable.", "--setting", metavar="KEY=VALUE")
]
Scheduler = Annotated[str | None, _option("A Dask scheduler to work on.", metavar="ADDRESS")]
Out = Annotated[
    Path | None, _option("The folder to write, or to resume. Default: one under runs/.", metavar="DIR")
]


def _table(pairs: list[str] | None, population: int | None = None) -> dict[str, Any]:
    """`key=value` flags. A value is read as in TOML, or else as text; a dotted key nests."""
    table: dict[str, Any] = {} if population is None else {"population": population}
    for pair in pairs or ():
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals or not key:
            raise ValueError(f"Expected KEY=VALUE, got {pair!r}.")
        *parents, name = key.split(".")
        inner = table
        for parent in parents:
            inner = inner.setdefault(parent, {})
        try:
            inner[name] = tomllib.loads(f"v = {text.lower() if text in ('True', 'False') else text}")["v"]
        except tomllib.TOMLDecodeError:
            inner[name] = float(text) if text.lstrip("+-").replace(".", "", 1).isdecimal() else text
    return table


@app.callback()
def _cache_compiled_code() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        from platformdirs import user_cache_path

        with contextlib.suppress(OSError):  # a read-only home only loses the cache
            (folder := user_cache_path("cbo-robotics") / "jax").mkdir(parents=True, exist_ok=True)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)


@app.command()
def demo(out: Annotated[Path, _option("The folder to write.", metavar="DIR")] = Path("runs/demo")) -> None:
    """Four optimizers on all three tasks, in about five minutes."""
    from cbo_bench import commands
    from cbo_bench.studies.files import built_in

    commands.compare_and_print(built_in()["demo"], out)


@app.command()
def solve(
    task: Task,
    optimizer: Annotated[str | None, _option("Default: the best recipe for the task.")] = None,
    seed: Seed = 0,
    max_evals: MaxEvals = None,
    population: Population = None,
    backend: Backend = "auto",
    options: Options = None,
    settings: Settings = None,
    warm_start: Annotated[Path | None, _option("A plan to start from.", metavar="CSV")] = None,
    scheduler: Scheduler = None,
    out: Out = None,
) -> None:
    """Optimize one task. The same command again resumes."""
    from cbo_bench import commands, solving

    arguments = seed, max_evals, backend.lower(), _table(options), _table(settings, population), warm_start
    request = solving.make_request(task, optimizer, *arguments)
    folder = out or solving.default_folder(request)
    commands.print_run(solving.solve_request(request, folder, scheduler, progress=True), folder)


@app.command()
def compare(
    study: Annotated[
        str | None, typer.Argument(help="A TOML file, or a built-in study from `cbo list`.")
    ] = None,
    task: Annotated[list[str] | None, _option("In place of a study: a task. Repeatable.")] = None,
    optimizer: Annotated[list[str] | None, _option("In place of a study: an optimizer. Repeatable.")] = None,
    seeds: Annotated[str | None, _option("Such as 0,1,2 or 0-9. Replaces the study's.")] = None,
    max_evals: MaxEvals = None,
    population: Population = None,
    options: Options = None,
    trials: Annotated[int | None, _option("Tuning trials for each optimizer.")] = None,
    full: Annotated[
        bool, _option("The study's full size, if it has one. The paper's takes days.", "--full")
    ] = False,
    scheduler: Scheduler = None,
    spread: Annotated[str, _option("What Dask's workers share: runs or population.")] = "runs",
    out: Out = None,
) -> None:
    """Run a study and write its report. The same command again resumes."""
    from cbo_bench import commands
    from cbo_bench.studies.flags import study_from_flags

    chosen = study_from_flags(
        study, task, optimizer, seeds, max_evals, _table(options), _table(None, population), trials, full
    )
    folder = out or Path("runs", Path(study or "study").stem + "-full" * full)
    commands.compare_and_print(chosen, folder, scheduler, spread)


@app.command()
def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A study's folder.")]) -> None:
    """Rebuild a study's report from its stored results."""
    from cbo_bench import commands
    from cbo_bench.report.page import rebuild_report

    commands.print_study(rebuild_report(folder))


@app.command()
def replay(
    source: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder, or a plan's CSV file.")],
    out: Annotated[
        Path | None, _option("A .gif or .mp4 to write. Default: replay.gif beside the plan.")
    ] = None,
    viewer: Annotated[bool, _option("Open MuJoCo's viewer instead.", "--viewer")] = False,
    task: Annotated[str | None, _option("The task, for a plan with no run.json beside it.")] = None,
    seed: Annotated[int | None, _option("The task's seed. Default: the run's, or 0.")] = None,
    options: Options = None,
    fps: float = 20,
) -> None:
    """Score a saved plan and turn it into a GIF or an MP4."""
    from cbo_bench import commands

    commands.replay(source, out, viewer, task, seed, _table(options), fps)


@app.command()
def mpc(
    task: Task,
    optimizer: str = "cbo-adaptive",
    duration: Annotated[float | None, _option("Seconds to control. Default: the task's horizon.")] = None,
    interval: Annotated[float | None, _option("Seconds between controls. Default: one knot.")] = None,
    horizon: Annotated[float | None, _option("Seconds to look ahead.")] = None,
    knots: Annotated[int | None, _option("Knots over that horizon.")] = None,
    iterations: Annotated[int | None, _option("Batches for each control.")] = None,
    population: Population = None,
    noise_floor: Annotated[
        float | None, _option("The least spread at each control, in units of sigma0.")
    ] = None,
    seed: Seed = 0,
    backend: Backend = "auto",
    options: Options = None,
    settings: Settings = None,
    out: Annotated[Path | None, _option("A .gif or .mp4 of the episode to write.")] = None,
) -> None:
    """Receding-horizon control of a task's Gymnasium environment."""
    from cbo_bench import commands

    timing = {"duration": duration, "interval": interval, "horizon": horizon, "knots": knots}
    given = {"iterations": iterations, "noise_floor": noise_floor}
    tuned = {key: value for key, value in given.items() if value is not None} | _table(settings, population)
    commands.mpc(task, optimizer, timing, seed, backend.lower(), _table(options), tuned, out)


@app.command()
def speed(
    only: Annotated[
        list[str] | None, _option("rollouts, mjx, envs, optimizers, paper, scaling or startup.")
    ] = None,
    repeats: Annotated[int, _option("Timings behind each figure.", min=1)] = 7,
) -> None:
    """Measure speed, as ratios to baselines timed in the same run."""
    from cbo_bench.benchmarks.speed import run_sections

    run_sections(only, repeats)


@app.command("list")
def list_names() -> None:
    """List the tasks, optimizers and built-in studies."""
    from cbo_bench import commands

    commands.list_names()


def main() -> None:
    """Bad input ends in one line and exit code 2. CBO_DEBUG=1 shows the traceback instead."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    warnings.filterwarnings("ignore", r"os\.fork\(\) was called")  # JAX's, on starting ffmpeg, which is safe
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a label that the terminal cannot show is no reason to fail
    try:
        app()
    except (ValueError, TypeError, ImportError, OSError, RuntimeError) as error:
        if os.environ.get("CBO_DEBUG"):
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
