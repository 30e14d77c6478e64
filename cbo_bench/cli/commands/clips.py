"""Commands that track clips: `track`, and `demo`, which shows the rest too."""

import os
from pathlib import Path
from typing import Annotated

import typer

from cbo_bench.cli.commands.retargeting import Limbs, RobotLimbs
from cbo_bench.cli.flags import (
    Out,
    Scheduler,
    from_home,
    option,
    path_option,
)
from cbo_common.progress import stage

Fps = Annotated[float | None, option("A clip's frames a second. Default: its own, or 30 for a CSV.")]
Start = Annotated[float | None, option("The second of a clip to begin at.")]
End = Annotated[float | None, option("The second of a clip to stop at.")]
MotionNumber = Annotated[int | None, option("Which of a file's several motions, from 1.", metavar="N")]
JointOrder = Annotated[
    str | None, option("mujoco, isaac, isaac-gym or breadth-first, or the columns' joints, with commas.")
]
Quaternion = Annotated[str | None, option("The order of its numbers: xyzw or wxyz.")]
Up = Annotated[str | None, option("A clip's axis that points up: z, y, -z or -y.")]


def track(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="CLIP|DIR",
            help="A .csv, .npz or .bvh clip, a folder of them, or `example`.",
            callback=from_home,
        ),
    ],
    robot: Annotated[
        str, option("A Menagerie robot, such as unitree_g1, or a scene's file.", metavar="NAME|FILE")
    ],
    out: Out = None,
    fps: Fps = None,
    start: Start = None,
    end: End = None,
    box: Annotated[
        str | None,
        option("Add the clip's object: half-sizes in metres, then perhaps kg and friction.", metavar="X,Y,Z"),
    ] = None,
    motion: MotionNumber = None,
    joint_order: JointOrder = None,
    quaternion: Quaternion = None,
    up: Up = None,
    limbs: Limbs = None,
    robot_limbs: RobotLimbs = None,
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

    reading = tracking.Reading(fps, start, end, motion, joint_order, quaternion, up, limbs, robot_limbs)
    settings = tracking.Settings(
        os.path.expanduser(robot), tracking.box_from(box), reading, seed, effort, backend.lower()
    )
    raise typer.Exit(0 if tracking.track_and_print(source, out, settings, scheduler) else 1)


def demo(
    out: Annotated[Path, path_option("The folder to write.", metavar="DIR")] = Path("runs/demo"),
) -> None:
    """A comparison, a plan, its execution and a tracked clip, with no download."""
    with stage("Loading JAX and MuJoCo"):
        from cbo_bench.cli.demo import run_demo

    run_demo(out)
