"""The command `retarget`, and the flags that all commands have which read a motion capture."""

import os
from pathlib import Path
from typing import Annotated

import typer

from cbo_bench.cli.flags import from_home, option, path_option
from cbo_common.progress import stage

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
    source: Annotated[
        Path, typer.Argument(metavar="FILE.bvh", help="A person's motion.", callback=from_home)
    ],
    robot: Annotated[str, option("A humanoid, such as unitree_g1, or a scene's file.", metavar="NAME|FILE")],
    out: Annotated[
        Path | None, path_option("The .csv or .npz to write. Default: one under runs/.", metavar="FILE")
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
    retarget_and_print(source, os.path.expanduser(robot), out, overwrite, **options)
