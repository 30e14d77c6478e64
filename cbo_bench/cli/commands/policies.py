"""The command `policy`: for a robot from a clip, or for a task's environment."""

from pathlib import Path
from typing import Annotated

import typer

from cbo_bench.cli.commands.clips import End, Fps, JointOrder, MotionNumber, Quaternion, Start, Up
from cbo_bench.cli.commands.retargeting import Limbs, RobotLimbs
from cbo_bench.cli.commands.solving import load_task
from cbo_bench.cli.flags import Backend, MaxEvals, Options, Out, Population, Robot, Settings, as_table, option
from cbo_common.progress import stage


def policy(
    source: Annotated[
        str,
        typer.Argument(
            metavar="CLIP|DIR|TASK",
            help="A .csv, .npz or .bvh clip, a folder of them, `example`, or a folder of `cbo track` or `cbo solve`. "
            "Or a task: a name from `cbo list`, or module:name or file.py:name, whose code runs.",
        ),
    ],
    robot: Robot = None,
    seconds: Annotated[
        float | None,
        option(
            "A clip: of training in all, by default 600. A task: for this call, by default 60 without --max-evals."
        ),
    ] = None,
    seed: Annotated[int, option("Seeds the search.")] = 0,
    out: Out = None,
    fps: Fps = None,
    start: Start = None,
    end: End = None,
    motion: MotionNumber = None,
    joint_order: JointOrder = None,
    quaternion: Quaternion = None,
    up: Up = None,
    limbs: Limbs = None,
    robot_limbs: RobotLimbs = None,
    form: Annotated[str | None, option("A task: linear, which is the default, or mlp.")] = None,
    max_evals: MaxEvals = None,
    optimizer: Annotated[str | None, option("A task: any optimizer, or ppo. Default: by the form.")] = None,
    population: Population = None,
    backend: Backend = "auto",
    options: Options = None,
    settings: Settings = None,
) -> None:
    """From a clip: train the policy.onnx that a robot runs, from standing to standing, on its own sensors.

    For a task: search for a policy from what its environment shows to its action.

    The same command again resumes. The exit code is 1 if a robot's policy holds on under 90% of plants.
    """
    reading, path = (
        (fps, start, end, motion, joint_order, quaternion, up, limbs, robot_limbs),
        Path(source).expanduser(),
    )
    if robot or _names_a_motion(path):
        if form or max_evals or optimizer or population or backend != "auto" or options or settings:
            raise ValueError(
                "--form, --max-evals, --optimizer, --population, --backend, --set and --setting are for a task, and "
                "this is a motion."
            )
        with stage("Loading JAX and MuJoCo"):
            from cbo_bench.cli import learning

        asked = learning.Settings(robot or "", None, learning.Reading(*reading), seed)
        raise typer.Exit(0 if learning.learn_and_print(path, out, asked, seconds) else 1)
    if any(value is not None for value in reading):
        raise ValueError("--fps, --start, --end and their like are for a clip, and this is a task.")
    given = as_table(settings, population) | {"optimizer": optimizer and optimizer.lower(), "seed": seed}
    chosen = load_task(source, options, backend)
    from cbo_bench.cli.searching import find_and_print

    passes = find_and_print(chosen, form or "linear", out, given, max_seconds=seconds, max_evals=max_evals)
    raise typer.Exit(0 if passes else 1)


def _names_a_motion(path: Path) -> bool:
    """A folder with nothing of ours in it does not hide a task of its name."""
    is_result = any((path / name).is_file() for name in ("verdict.json", "run.json"))
    is_path = len(path.parts) > 1 and ":" not in path.name and path.suffix != ".py"
    return is_result or is_path or path.suffix.lower() in (".csv", ".npz", ".bvh") or str(path) == "example"
