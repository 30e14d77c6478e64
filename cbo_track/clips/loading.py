"""`load_clip`: a file of any known format, checked, for a robot."""

import dataclasses
import math
import os
import warnings
from pathlib import Path

import numpy as np

from cbo_common import checks
from cbo_envs.models.model_files import ModelSource
from cbo_track.clips import plausibility
from cbo_track.clips.clip import Clip
from cbo_track.clips.csv_files import read_csv
from cbo_track.clips.frames import Frames
from cbo_track.clips.npz_files import read_npz
from cbo_track.robots.box import Box
from cbo_track.robots.robot import Robot

SUFFIXES = (".csv", ".tsv", ".npz")
PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")


def load_clip(
    path: str | os.PathLike[str],
    robot: Robot | ModelSource,
    *,
    fps: float | None = None,
    start: float | None = None,
    end: float | None = None,
    box: Box | None = None,
) -> Clip:
    """Read a clip. docs/tracking.md lists the formats.

    Args:
        robot: a `Robot`, or what one is made from: a Menagerie robot's name, a scene's file or a model.
        fps: its frames a second, in place of the file's own or a CSV's 30.
        start, end: the seconds to keep.
        box: an object for a scene that has none.
    """
    if isinstance(robot, Robot) and box is not None:
        raise ValueError("This Robot is made already. Pass the box to Robot(source, box).")
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"No clip at {file}.")
    robot = robot if isinstance(robot, Robot) else Robot(robot, box)
    try:
        frames = _read(file, robot)
        if (rate := frames.fps if fps is None else checks.positive("fps", fps)) is None:
            raise ValueError("it does not say its frames a second. Give the fps.")
        frames = _between(frames, checks.positive("its fps", rate), start, end)
        plausibility.check_numbers(robot, frames)
        clip = _as_clip(robot, frames, rate, file.stem)
        plausibility.check_motion(clip)
    except ValueError as error:
        raise ValueError(f"{file}: {str(error).removeprefix(f'{file}, ')}") from None
    return clip


def _read(file: Path, robot: Robot) -> Frames:
    with file.open("rb") as opened:
        first = opened.read(2)
    if file.suffix.lower() in PICKLES or first[:1] == b"\x80":
        raise ValueError(
            "it is a pickle, which could run any code, so it is never opened. Save a GMR clip's root_pos, root_rot "
            "and dof_pos side by side as a CSV."
        )
    return read_npz(file, robot) if first == b"PK" or file.suffix.lower() == ".npz" else read_csv(file, robot)


def _between(frames: Frames, fps: float, start: float | None, end: float | None) -> Frames:
    seconds, start = (
        (len(frames.root) - 1) / fps,
        0.0 if start is None else checks.non_negative("start", start),
    )
    if start and start >= seconds:
        raise ValueError(f"start is {start:g} s, and the clip lasts {seconds:.4g} s.")
    if end is not None and checks.positive("end", end) <= start:
        raise ValueError(f"end must be after start, got {start:g} and {end:g} s.")
    rows = slice(math.ceil(start * fps - 1e-6), None if end is None else math.floor(end * fps + 1e-6) + 1)
    item = None if frames.item is None else frames.item[rows]
    return dataclasses.replace(frames, root=frames.root[rows], joints=frames.joints[rows], item=item)


def _as_clip(robot: Robot, frames: Frames, fps: float, name: str) -> Clip:
    qpos = np.tile(robot.model.qpos0, (len(frames.root), 1))
    qpos[:, robot.root], qpos[:, robot.joints] = frames.root, frames.joints
    if has_object := frames.item is not None and robot.item_body is not None:
        qpos[:, robot.item] = frames.item
    elif frames.item is not None:
        warnings.warn(
            f"{name} has an object and the scene has none, so only the robot is tracked. Give a box.",
            stacklevel=3,
        )
    elif robot.box is not None:
        raise ValueError("a box was given, but this clip has no object.")
    return Clip(robot, qpos, fps, name, has_object)
