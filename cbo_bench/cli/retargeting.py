"""`cbo retarget`: what it prints and writes."""

from pathlib import Path
from typing import Any

import numpy as np

from cbo_bench.cli.outputs import check_file
from cbo_common import checks
from cbo_common.files import replacing
from cbo_common.progress import stage
from cbo_track import Clip, Robot
from cbo_track.clips.captures import Retargeted, load_capture
from cbo_track.outputs.page import scene_of, write_page
from cbo_track.retargeting.person import LEG

PAGE_FRAMES = 3000  # a longer clip is shown at a lower rate


def retarget_and_print(source: Path, robot: str, out: Path, overwrite: bool, **options: Any) -> None:
    checks.choice("format for --out", out.suffix.lower(), (".csv", ".npz"))
    page = out.with_suffix(".html")
    for file in (out, page):
        check_file("--out", file)
        if file.exists() and (not overwrite or file.resolve() == source.resolve()):
            raise ValueError(f"{file} exists. Name another --out, or give --overwrite.")
    if source.is_dir():
        raise ValueError(f"{source} is a folder. Name one BVH file, or give the folder to `cbo track`.")
    with stage("Retargeting"):
        result = load_capture(source, Robot(robot), **options)
    tables = {
        "The capture": result.person.found,
        "The robot": result.humanoid.found,
        "The clip": {
            "length": f"{result.clip.seconds:.1f} s",
            "limbs": f"{np.degrees(result.limb_error):.1f}° from the person's, on average",
        },
    }
    for title, rows in tables.items():
        print(title, *(f"  {label.capitalize():11}{text}" for label, text in rows.items()), sep="\n")
    _save_clip(out, result.clip)
    _save_page(page, result, tables)
    print(f"The clip is in {out}. To watch it, open {page}")


def _save_clip(path: Path, clip: Clip) -> None:
    """A CSV has Unitree's layout, and an NPZ has MuJoCo's."""
    robot = clip.robot
    with replacing(path) as partial:
        if path.suffix.lower() == ".csv":
            np.savetxt(
                partial, clip.qpos[:, [*robot.root[[0, 1, 2, 4, 5, 6, 3]], *robot.joints]], "%.6f", ","
            )
        else:
            qpos = clip.qpos[:, [*robot.root, *robot.joints]]
            np.savez(partial, qpos=qpos, fps=clip.fps, joint_names=robot.joint_names)


def _save_page(path: Path, result: Retargeted, tables: dict[str, dict[str, str]]) -> None:
    clip, person, humanoid, _ = result
    stride, limbs = len(clip.qpos) // PAGE_FRAMES + 1, person.anatomy.limbs[:, :3]
    first = min(person.anatomy.pelvis, person.anatomy.chest)  # above them is only a root that stays behind
    scene = scene_of(clip.robot, clip.qpos[::stride], clip.fps / stride) | {
        "places": (1000 * humanoid.leg / LEG * person.places[::stride]).round().astype(int).tolist(),
        "bones": [[joint, int(parent)] for joint, parent in enumerate(person.parents) if parent >= first],
        "limbs": limbs.tolist(),
    }
    write_page(
        path, "capture.html", name=clip.name, outcome="retargeted", success=True, tables=tables, scene=scene
    )
