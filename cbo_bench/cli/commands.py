"""The commands and their flags. Each imports what it needs when it runs, so that `--help` is quick."""

import contextlib
import importlib.metadata
import io
import logging
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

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
    folder_argument,
    from_home,
    option,
    path_option,
)
from cbo_common.compile_cache import keep_compiled_code
from cbo_common.progress import stage

app = typer.Typer(
    help="Robot trajectory optimization without gradients.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cbo-robotics {importlib.metadata.version('cbo-robotics')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, option("Show the version and exit.", "--version", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    keep_compiled_code()


@app.command()
def demo(
    out: Annotated[Path, path_option("The folder to write.", metavar="DIR")] = Path("runs/demo"),
) -> None:
    """A comparison, a plan, its execution and a tracked clip, with no download."""
    with stage("Loading JAX and MuJoCo"):
        from cbo_bench.cli.demo import run_demo

    run_demo(out)


@app.command()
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
    warm_start: Annotated[Path | None, path_option("A plan to start from.", metavar="CSV")] = None,
    scheduler: Scheduler = None,
    out: Out = None,
    robustness: Annotated[bool, option("End with how the plan fares on perturbed plants.")] = True,
    count: Annotated[int | None, option("Find up to this many motions that differ.", metavar="N")] = None,
) -> None:
    """Optimize one task. The same command again resumes.

    The exit code is 1 if the plan breaks a constraint, or fails your test of success.
    """
    tables = as_table(options), as_table(settings, population)
    if count is not None:
        if strategy or warm_start or scheduler:
            raise ValueError(
                "--count has a search of its own. Leave out --strategy, --warm-start and --scheduler."
            )
        with stage("Loading JAX and MuJoCo"):
            from cbo_bench.cli.searching import solve_several_and_print

        passes = solve_several_and_print(
            task, optimizer, seed, max_evals, backend.lower(), tables, count, out
        )
        raise typer.Exit(0 if passes else 1)
    with stage("Building the task and the optimizer"):
        from cbo_bench.cli import perturbing, printing
        from cbo_bench.runs import solving

        given = (task, optimizer, seed, max_evals, backend.lower(), *tables, warm_start)
        request, folder = solving.choose_request(*given, strategy=strategy, out=out)
    if request.strategy in (None, "whole"):  # the others choose a backend, and warn if it is slow
        printing.print_backend_reason(request.problem(), request.backend)
    run = solving.solve_request(request, folder, scheduler, progress=True)
    printing.print_run(run, folder)
    if robustness and run.feasible and run.plan is not None:
        perturbing.print_robustness(request.exact_problem(), run.plan, request.seed)
    raise typer.Exit(0 if run.passes else 1)


@app.command()
def policy(
    task: Task,
    form: Annotated[str, option("linear or mlp.")] = "linear",
    seconds: Annotated[
        float | None, option("To search for. Default: 60, unless there is a --max-evals.")
    ] = None,
    max_evals: MaxEvals = None,
    optimizer: str = "ars",
    population: Population = None,
    seed: Annotated[int, option("Seeds the search.")] = 0,
    backend: Backend = "auto",
    options: Options = None,
    settings: Settings = None,
    out: Out = None,
) -> None:
    """Search for a policy, from what the task's environment shows to its action. The same command again goes on."""
    given = as_table(settings, population) | {"optimizer": optimizer.lower(), "seed": seed}
    with stage("Loading JAX and MuJoCo"):
        from cbo_bench.cli.searching import find_and_print

    passes = find_and_print(
        task, as_table(options), backend.lower(), form, out, given, max_seconds=seconds, max_evals=max_evals
    )
    raise typer.Exit(0 if passes else 1)


@app.command()
def track(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="CLIP|DIR",
            help="A .csv or .npz clip, a folder of them, or `example`.",
            callback=from_home,
        ),
    ],
    robot: Annotated[
        str, option("A Menagerie robot, such as unitree_g1, or a scene's file.", metavar="NAME|FILE")
    ],
    out: Out = None,
    fps: Annotated[
        float | None, option("The clips' frames a second. Default: their own, or 30 for a CSV.")
    ] = None,
    start: Annotated[float | None, option("The second of a clip to begin at.")] = None,
    end: Annotated[float | None, option("The second of a clip to stop at.")] = None,
    box: Annotated[
        str | None,
        option("Add the clip's object: half-sizes in metres, then perhaps kg and friction.", metavar="X,Y,Z"),
    ] = None,
    motion: Annotated[int | None, option("Which of a file's several motions, from 1.", metavar="N")] = None,
    joint_order: Annotated[
        str | None, option("mujoco, isaac, isaac-gym or breadth-first, or the columns' joints, with commas.")
    ] = None,
    quaternion: Annotated[str | None, option("The order of its numbers: xyzw or wxyz.")] = None,
    up: Annotated[str | None, option("The clips' axis that points up: z, y, -z or -y.")] = None,
    effort: Annotated[float, option("A factor on the rollouts.")] = 1.0,
    seed: Annotated[int, option("Seeds the search.")] = 0,
    backend: Annotated[str, option("For the search: auto, simd32, simd or warp.")] = "auto",
    scheduler: Scheduler = None,
) -> None:
    """Turn kinematic clips into motions that a robot can do. The same command again resumes.

    The exit code is 1 if a clip was not tracked, or if one in a folder could not be read.
    """
    with stage("Loading JAX and MuJoCo"):
        from cbo_bench.cli import tracking

    reading = tracking.Reading(fps, start, end, motion, joint_order, quaternion, up)
    settings = tracking.Settings(
        os.path.expanduser(robot), tracking.box_from(box), reading, seed, effort, backend.lower()
    )
    raise typer.Exit(0 if tracking.track_and_print(source, out, settings, scheduler) else 1)


@app.command()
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
        study and os.path.expanduser(study),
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


@app.command()
def report(folder: Annotated[Path, folder_argument("A study's folder.")]) -> None:
    """Rebuild a study's report from its stored results.

    This runs no code of the folder's, unless the folder has format 1 (from release 0.1). Then the task files
    that it names are imported, which runs their code, and each is named first.
    """
    from cbo_bench.cli import printing
    from cbo_bench.report.page import rebuild_report

    printing.print_study(rebuild_report(folder, progress=True))


@app.command()
def replay(
    source: Annotated[Path, folder_argument("A run's folder, or a plan's CSV file.")],
    out: Annotated[
        Path | None, path_option("A .gif or .mp4 to write. Default: replay.gif beside the plan.")
    ] = None,
    viewer: Annotated[
        bool,
        option("Open MuJoCo's viewer instead. On macOS, start with `mjpython -m cbo_bench`.", "--viewer"),
    ] = False,
    task: Annotated[
        str | None, option("The task, if it has moved or the plan has no run.json beside it.")
    ] = None,
    seed: Annotated[int | None, option("The task's seed. Default: the run's, or 0.")] = None,
    options: Options = None,
    backend: Annotated[str | None, option("Default: mujoco, for a task that has it.")] = None,
    fps: Annotated[float, option("The video's frames a second.")] = 20,
    camera: Annotated[str | None, option("One of the model's cameras.", metavar="NAME")] = None,
    follow: Annotated[str | None, option("A body for the camera to follow.", metavar="BODY")] = None,
    export: Annotated[
        Path | None, path_option("A .csv or .npz of the whole trajectory to write.", metavar="FILE")
    ] = None,
    rate: Annotated[
        float | None, option("The export's rows a second. Default: every step.", metavar="HZ")
    ] = None,
    feedback: Annotated[
        bool,
        option(
            "Try the plan on perturbed plants, with and without feedback. Exports get gains.", "--feedback"
        ),
    ] = False,
    perturb: Annotated[
        list[str] | None,
        option(
            "A field of those plants' Randomization, such as mass, latency, push or samples. Repeatable.",
            metavar="KEY=VALUE",
        ),
    ] = None,
    mpc: Annotated[
        bool, option("As --feedback, and also under MPC that follows the plan. A video shows that.", "--mpc")
    ] = False,
    include: Annotated[
        list[str] | None, option("More for the export: bodies, torques or contacts. Repeatable.")
    ] = None,
) -> None:
    """Score a saved plan, and make a video or a table of it.

    If the run is of a task file or module, that is named and then imported: its code runs. Replay only folders
    that you trust, or give the task yourself with --task.
    """
    from cbo_bench.cli.replay import Outputs, replay_plan

    perturbation = as_table(perturb) if feedback or perturb or mpc else None
    outputs = Outputs(out, viewer, fps, camera, follow, export, rate, perturbation, mpc, tuple(include or ()))
    raise typer.Exit(0 if replay_plan(source, task, seed, backend, as_table(options), outputs) else 1)


@app.command()
def check(task: Task, seed: Seed = 0, backend: Backend = "auto", options: Options = None) -> None:
    """Show what a task will be like to solve.

    Its sizes, its real time step, the backend and why, rollouts a second, and the cost terms of x0.
    """
    from cbo_bench.cli.inspecting import check_task

    check_task(task, seed, backend.lower(), as_table(options))


@app.command()
def mpc(
    task: Task,
    optimizer: str = "cbo-adaptive",
    duration: Annotated[float | None, option("Seconds to control. Default: the task's horizon.")] = None,
    interval: Annotated[float | None, option("Seconds between controls. Default: one knot.")] = None,
    horizon: Annotated[float | None, option("Seconds to look ahead.")] = None,
    knots: Annotated[int | None, option("Knots over that horizon.")] = None,
    iterations: Annotated[int | None, option("Batches for each control.")] = None,
    population: Population = None,
    noise_floor: Annotated[
        float | None,
        option("Search the task's own knots, with at least this share of sigma0 at each control."),
    ] = None,
    deadline: Annotated[float | None, option("Seconds that planning one control may take.")] = None,
    delay: Annotated[float | None, option("Seconds until a control acts, in whole physics steps.")] = None,
    seed: Seed = 0,
    backend: Backend = "auto",
    options: Options = None,
    settings: Settings = None,
    out: Annotated[Path | None, path_option("A .gif or .mp4 of the episode to write.")] = None,
) -> None:
    """Receding-horizon control of a task's Gymnasium environment."""
    from cbo_bench.cli.mpc import control_task
    from cbo_bench.runs.request import start_afresh

    start_afresh()
    timing = {"duration": duration, "interval": interval, "horizon": horizon, "knots": knots}
    given = {"iterations": iterations, "noise_floor": noise_floor, "deadline": deadline, "delay": delay}
    tuned = {key: value for key, value in given.items() if value is not None} | as_table(settings, population)
    passes = control_task(task, optimizer, timing, seed, backend.lower(), as_table(options), tuned, out)
    raise typer.Exit(0 if passes else 1)


@app.command()
def view(
    source: Annotated[
        str,
        typer.Argument(metavar="TASK|DIR", help="A task to control live, or a folder or plan to play."),
    ],
    port: Annotated[int | None, option("Default: the first free one from 8080.", min=0, max=65535)] = None,
    optimizer: Annotated[str | None, option("Live: the one to start with. Default: cbo-adaptive.")] = None,
    interval: Annotated[float | None, option("Live: seconds between controls.")] = None,
    task: Annotated[
        str | None, option("A plan's task, if it has moved or the plan has no run.json beside it.")
    ] = None,
    seed: Annotated[int | None, option("Default: the run's, or 0.")] = None,
    backend: Annotated[
        str | None,
        option("Live: for planning, by default auto. A plan: by default mujoco, where there is one."),
    ] = None,
    options: Options = None,
    settings: Settings = None,
    mpc: Annotated[
        bool, option("A plan: play it on a perturbed plant, under MPC that follows it.", "--mpc")
    ] = False,
) -> None:
    """Watch a task under control, stored plans, a policy or a tracked clip, in the browser.

    The page is served on 127.0.0.1 only. A task file or module, also one that a run names, is imported: its
    code runs.
    """
    with stage("Loading JAX and MuJoCo"):
        from cbo_bench.cli import view as viewing

    control = viewing.Control(optimizer, interval, as_table(settings))
    viewing.view(
        os.path.expanduser(source),
        task,
        seed,
        backend and backend.lower(),
        as_table(options),
        control,
        port,
        mpc,
    )


@app.command()
def speed(
    only: Annotated[
        list[str] | None, option("simd, rollouts, mjx, envs, optimizers, paper, scaling or startup.")
    ] = None,
    repeats: Annotated[int, option("Timings behind each figure.", min=1)] = 7,
) -> None:
    """Measure speed, as ratios to baselines timed in the same run."""
    from cbo_bench.speed.command import run_sections

    run_sections(only, repeats)


@app.command()
def gpu(
    only: Annotated[
        list[str] | None,
        option("tunnel, double-cartpole, g1-humanoid, g1-walk, paper or optimizers. Repeatable."),
    ] = None,
    minutes: Annotated[float, option("What does not fit in this time is left out, and named.")] = 7.5,
) -> None:
    """Check and time the backends on JAX's accelerator, or at a small size on the CPU.

    The exit code is 1 after a mismatch or a failure, and 3 if a backend was not checked in time.
    """
    started = time.monotonic()
    os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "0")  # compile times are among the figures
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the GPU may also drive a screen
    from cbo_bench.speed.gpu.command import check_accelerator

    raise typer.Exit(check_accelerator(only, minutes, started))


@app.command("list")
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


class _Notices(logging.Handler):
    """Writes to whatever standard error is by then: a progress bar puts its own in place."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


@contextlib.contextmanager
def _printing_notices() -> Iterator[None]:
    logger, handler = logging.getLogger("cbo_bench"), _Notices()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _as_bad_input(error: Exception) -> str | None:
    if isinstance(error, ValueError | ImportError | OSError | RuntimeError | MemoryError | OverflowError):
        return str(error)
    from cbo_bench.mistakes import users_mistake

    keys = re.findall(r"(\w+) *=", " ".join(sys.argv[1:]))
    return users_mistake(error, keys)


def main() -> None:
    """Bad input ends in one line and exit code 2. CBO_DEBUG=1 shows the traceback instead."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    warnings.filterwarnings("ignore", r"os\.fork\(\) was called")  # JAX's, on starting ffmpeg, which is safe
    for stream in (sys.stdout, sys.stderr):  # a name that the terminal cannot show is no reason to fail
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _printing_notices():
            app()
    except Exception as error:
        if os.environ.get("CBO_DEBUG") or (message := _as_bad_input(error)) is None:
            raise
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(2)
