"""Commands that play a motion: `replay`, `mpc` and `view`."""

from pathlib import Path
from typing import Annotated

import typer

from cbo_bench.cli.flags import (
    Backend,
    Options,
    Population,
    Robot,
    Seed,
    Settings,
    Task,
    TaskFlags,
    as_table,
    option,
)
from cbo_common.progress import stage


def replay(
    source: Annotated[
        Path,
        typer.Argument(metavar="DIR", help="A run's folder, a plan's CSV file, or a robot's policy.onnx."),
    ],
    out: Annotated[
        Path | None, option("A .gif or .mp4 to write. Default: replay.gif beside the plan.")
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
        Path | None, option("A .csv or .npz of the whole trajectory to write.", metavar="FILE")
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
    robot: Robot = None,
) -> None:
    """Score a saved plan, and make a video or a table of it. Or judge a robot's policy, whoever trained it.

    If the run is of a task file or module, that is named and then imported: its code runs. Replay only folders
    that you trust, or give the task yourself with --task.
    """
    from cbo_bench.cli.learning import judge_and_print
    from cbo_bench.cli.replay import Outputs, replay_plan
    from cbo_bench.tracking import policy_folder

    perturbation = as_table(perturb) if feedback or perturb or mpc else None
    outputs = Outputs(out, viewer, fps, camera, follow, export, rate, perturbation, mpc, tuple(include or ()))
    if policy_folder.is_policy(source):
        if task or backend or options:
            raise ValueError(
                "--task, --backend and --set are for plans. A policy runs on plain MuJoCo, with --robot."
            )
        raise typer.Exit(0 if judge_and_print(source, robot, seed or 0, outputs) else 1)
    if robot:
        raise ValueError("--robot is for a policy.onnx. A plan's task has its own.")
    raise typer.Exit(
        0 if replay_plan(source, TaskFlags(task, seed, backend, as_table(options)), outputs) else 1
    )


def mpc(
    task: Task,
    optimizer: str = "cbo-adaptive",
    duration: Annotated[float | None, option("Seconds to control. Default: the task's horizon.")] = None,
    interval: Annotated[float | None, option("Seconds between controls. Default: one knot.")] = None,
    iterations: Annotated[int | None, option("Batches for each control.")] = None,
    population: Population = None,
    deadline: Annotated[float | None, option("Seconds that planning one control may take.")] = None,
    delay: Annotated[float | None, option("Seconds until a control acts, in whole physics steps.")] = None,
    seed: Seed = 0,
    backend: Backend = "auto",
    options: Options = None,
    settings: Settings = None,
    out: Annotated[Path | None, option("A .gif or .mp4 of the episode to write.")] = None,
) -> None:
    """Receding-horizon control of a task's Gymnasium environment."""
    from cbo_bench.cli.mpc import control_task

    timing = {"duration": duration, "interval": interval}
    given = {"iterations": iterations, "deadline": deadline, "delay": delay}
    tuned = {key: value for key, value in given.items() if value is not None} | as_table(settings, population)
    passes = control_task(task, optimizer, timing, seed, backend.lower(), as_table(options), tuned, out)
    raise typer.Exit(0 if passes else 1)


def view(
    source: Annotated[
        str,
        typer.Argument(
            metavar="TASK|DIR", help="A task to control live, or a folder, plan or policy.onnx to play."
        ),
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
    robot: Robot = None,
) -> None:
    """Watch a task under control, stored plans, a policy or a tracked clip, in the browser.

    The page is served on 127.0.0.1 only. A task file or module, also one that a run names, is imported: its
    code runs.
    """
    with stage("Loading JAX and MuJoCo"):
        from cbo_bench.cli import view as viewing

    control = viewing.Control(optimizer, interval, as_table(settings))
    viewing.view(source, TaskFlags(task, seed, backend, as_table(options)), control, port, mpc, robot)
