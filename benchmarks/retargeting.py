"""`python -m benchmarks.retargeting FOLDER`: its BVH files on some robots, for the table of docs/tracking.md."""

import time
from pathlib import Path
from typing import Annotated

import mujoco
import numpy as np
import threadpoolctl
import typer

from cbo_bench.console import print_table
from cbo_bench.speed.timing import machine
from cbo_track import Robot
from cbo_track.clips.captures import Retargeted, load_capture
from cbo_track.retargeting.collisions import Collisions
from cbo_track.retargeting.soles import sole_of

ROBOTS = ["unitree_g1", "booster_t1", "unitree_h1"]
# Each figure's format, and how the clips' are put together.
COLUMNS = {
    "Limbs": ("{:.1f}°", np.mean),
    "Planted feet": ("{:.1f} cm/s", np.mean),
    "Their ankles": ("{:.1f} cm/s", np.mean),
    "Off the floor": ("{:.1f} cm", np.max),
    "Overlap": ("{:.1f} cm", np.max),
    "Joint step": ("{:.2f} rad", np.max),
    "Frames a CPU-second": ("{:.0f}", np.min),
}


def measure(result: Retargeted) -> list[float]:
    """All of COLUMNS but the last.

    A planted foot's speed is that of its lowest point. Its ankle's is taken while the person's ankle is slow too.
    """
    clip, person, humanoid, limb_error = result
    robot, qpos, planted = clip.robot, clip.qpos, person.planted.T
    collisions = Collisions(robot, humanoid.feet)
    data, depths = mujoco.MjData(collisions.model), np.zeros((len(qpos), 2))
    for data.qpos, depth in zip(qpos, depths, strict=True):
        mujoco.mj_kinematics(collisions.model, data)
        mujoco.mj_collision(collisions.model, data)
        for kind, pairs in enumerate((collisions.floor, collisions.links)):
            depth[kind] = (-data.contact.dist[pairs[tuple(data.contact.geom.T)]]).max(initial=0)
    soles = [sole_of(robot, foot, qpos) for foot in humanoid.feet]
    slips = clip.fps * np.linalg.norm([sole.moves[1:] for sole in soles], axis=2)
    ankles, own_ankles = (
        clip.fps * np.linalg.norm(np.diff(places, axis=0), axis=2).T
        for places in (
            robot.places(qpos)[:, np.searchsorted(robot.bodies, humanoid.feet)],
            person.places[:, person.anatomy.limbs[:2, 2]],
        )
    )
    stands = planted[:, 1:] & planted[:, :-1]
    return [
        np.degrees(limb_error),
        100 * slips[stands].mean(),
        100 * ankles[stands & (own_ankles < 0.1)].mean(),
        100 * np.array([sole.heights for sole in soles])[planted].max(initial=depths[:, 0].max()),
        100 * depths[:, 1].max(),
        np.abs(np.diff(qpos[:, robot.joints], axis=0)).max(),
    ]


def main(
    folder: Annotated[Path, typer.Argument(help="A folder of BVH files.", exists=True, file_okay=False)],
    robot: Annotated[list[str] | None, typer.Option(help="Repeatable. Default: the G1, T1 and H1.")] = None,
) -> None:
    files = sorted(file for file in folder.iterdir() if file.suffix.lower() == ".bvh")
    for name in robot or ROBOTS:
        loaded, figures = Robot(name), {}
        for file in files:
            try:
                with threadpoolctl.threadpool_limits(1, "blas"):
                    started = time.process_time()
                    result = load_capture(file, loaded)
                    pace = len(result.clip.qpos) / (time.process_time() - started)
                figures[file.stem] = [*measure(result), pace]
            except ValueError as error:
                print(f"Refused: {error}")
        if not figures:
            raise typer.BadParameter(f"No BVH file in {folder} could be retargeted to {name}.")
        forms, joiners = zip(*COLUMNS.values(), strict=True)
        columns = np.transpose(list(figures.values()))
        figures["Mean or worst"] = [join(column) for join, column in zip(joiners, columns, strict=True)]
        rows = [[clip, *map(str.format, forms, values)] for clip, values in figures.items()]
        print_table(f"{name}, on {machine()}", ["Clip", *COLUMNS], rows)


if __name__ == "__main__":
    typer.run(main)
