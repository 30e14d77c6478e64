"""From a capture to a policy: `retarget`, `track` and `policy`. And `demo`, which shows the rest too."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import typer

from cbo_bench.cli.commands.solving import load_task
from cbo_bench.cli.flags import (
    Backend,
    MaxEvals,
    Options,
    Out,
    Population,
    Robot,
    Scheduler,
    Settings,
    as_table,
    option,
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
Limbs = Annotated[
    str | None,
    option(
        "A BVH's left hip, knee and ankle, the right ones, its left shoulder, elbow and wrist, and the right ones, "
        "with commas. Default: found from its shape.",
        metavar="JOINTS",
    ),
]
RobotLimbs = Annotated[
    str | None,
    option(
        "For a BVH: the robot's left and right foot and left and right hand, with commas.", metavar="BODIES"
    ),
]


def retarget(
    source: Annotated[Path, typer.Argument(metavar="FILE.bvh", help="A person's motion.")],
    robot: Annotated[str, option("A humanoid, such as unitree_g1, or a scene's file.", metavar="NAME|FILE")],
    out: Annotated[
        Path | None, option("The .csv or .npz to write. Default: one under runs/.", metavar="FILE")
    ] = None,
    start: Annotated[float | None, option("The second to begin at.")] = None,
    end: Annotated[float | None, option("The second to stop at.")] = None,
    fps: Annotated[float | None, option("The file's frames a second, if its frame time is wrong.")] = None,
    up: Annotated[str | None, option("The file's axis that points up, such as y or -z.")] = None,
    limbs: Limbs = None,
    robot_limbs: RobotLimbs = None,
    overwrite: Annotated[bool, option("Replace the clip and its page if they exist.", "--overwrite")] = False,
) -> None:
    """Put a motion capture on a humanoid: a kinematic clip, and a page that shows both."""
    with stage("Loading MuJoCo"):
        from cbo_bench.cli.retargeting import retarget_and_print

    out = out or Path("runs", f"{source.stem}.csv")
    options = {"start": start, "end": end, "fps": fps, "up": up, "limbs": limbs, "robot_limbs": robot_limbs}
    retarget_and_print(source, robot, out, overwrite, **options)


def track(
    source: Annotated[
        Path,
        typer.Argument(metavar="CLIP|DIR", help="A .csv, .npz or .bvh clip, a folder of them, or `example`."),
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
    settings = tracking.Settings(robot, tracking.box_from(box), reading, seed, effort, backend.lower())
    raise typer.Exit(0 if tracking.track_and_print(source, out, settings, scheduler) else 1)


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
    reading = (fps, start, end, motion, joint_order, quaternion, up, limbs, robot_limbs)
    if robot or _names_a_motion(Path(source)):
        if form or max_evals or optimizer or population or backend != "auto" or options or settings:
            raise ValueError(
                "--form, --max-evals, --optimizer, --population, --backend, --set and --setting are for a task, and "
                "this is a motion."
            )
        with stage("Loading JAX and MuJoCo"):
            from cbo_bench.cli import learning

        asked = learning.Settings(robot or "", None, learning.Reading(*reading), seed)
        raise typer.Exit(0 if learning.learn_and_print(Path(source), out, asked, seconds) else 1)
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


def demo(
    out: Annotated[Path, option("The folder to write.", metavar="DIR")] = Path("runs/demo"),
) -> None:
    """A comparison of optimizers and a tracked clip, with no download."""
    import cbo_sim

    with ThreadPoolExecutor() as pool:  # the physics compiles while all else loads
        pool.map(cbo_sim.precompile, ("float32", "float64"))
        with stage("Loading JAX and MuJoCo"):
            from cbo_bench.cli.demo import run_demo

        run_demo(out)
