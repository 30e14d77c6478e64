"""`load_clip`: from a file to a recording, and from that to named, timed and checked frames of a robot."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator

from cbo_common import checks
from cbo_common.files import printable
from cbo_envs.models.model_files import ModelSource
from cbo_track.clips import names, plausibility, readings, timing
from cbo_track.clips.captures import load_capture
from cbo_track.clips.clip import Clip, without_sign_changes
from cbo_track.clips.columns import from_columns
from cbo_track.clips.csv_files import read_csv
from cbo_track.clips.npz_files import read_npz
from cbo_track.clips.recording import Recording
from cbo_track.robots.box import Box
from cbo_track.robots.robot import Robot

SUFFIXES = (".csv", ".tsv", ".npz", ".bvh")
PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")
LONGEST_GAP = 0.21  # seconds of dropped frames that are filled in


def load_clip(
    path: str | os.PathLike[str],
    robot: Robot | ModelSource,
    *,
    fps: float | None = None,
    start: float | None = None,
    end: float | None = None,
    box: Box | None = None,
    motion: int | None = None,
    joint_order: str | Sequence[str] | None = None,
    quaternion: str | None = None,
    up: str | None = None,
    limbs: str | Sequence[str] | None = None,
    robot_limbs: str | Sequence[str] | None = None,
) -> Clip:
    """Read a clip, or retarget a BVH file. docs/tracking.md lists the formats. An error names an option as its flag.

    Args:
        robot: a `Robot`, or what one is made from: a Menagerie robot's name, a scene's file or a model.
        fps: its rows a second, in place of the file's own or a CSV's 30.
        start, end: the seconds to keep.
        box: an object for a scene that has none.
        motion: which of a file's several motions to take, from 1.
        joint_order: "mujoco", "isaac", "isaac-gym" or "breadth-first", or the joint of each column.
        quaternion: the order of its numbers, "xyzw" or "wxyz".
        up: the file's axis that points up: "z", "y", "-z" or "-y". In a BVH file it may be "x" or "-x" too.
        limbs: a BVH file's left hip, knee and ankle, the right ones, and likewise its shoulders, elbows and wrists.
        robot_limbs: for a BVH file, the bodies of the robot's left and right foot, and left and right hand.
    """
    if isinstance(robot, Robot) and box is not None:
        raise ValueError("This Robot is made already. Pass the box to Robot(source, box).")
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder. Load its clips one by one, or give it to `cbo track`.")
    if not file.is_file():
        raise FileNotFoundError(f"No clip at {file}.")
    robot = robot if isinstance(robot, Robot) else Robot(robot, box)
    if file.suffix.lower() == ".bvh":
        _refuse_options(file, box=robot.box, motion=motion, joint_order=joint_order, quaternion=quaternion)
        return load_capture(
            file, robot, fps=fps, start=start, end=end, up=up, limbs=limbs, robot_limbs=robot_limbs
        ).clip
    _refuse_options(file, limbs=limbs, robot_limbs=robot_limbs)
    name, joint_names = printable(file.stem), _joint_names(robot, joint_order)
    quaternion = quaternion and checks.any_case("quaternion order", quaternion, readings.QUATERNIONS)
    up = up and checks.any_case("up axis", up, readings.UP_AXES)
    try:
        found = _read(file, robot, joint_names, name)
        rows = timing.rows_of_motion(found.clock, len(found.joints), motion)
        frames, rate = timing.frames_and_rate(found.clock, rows, name, fps)
        kept = timing.rows_between(frames / rate, start, end)
        reading = readings.choose(robot, found, rows, rate, name, quaternion, up)
        qpos = readings.as_qpos(robot, found, reading, rows.start + kept)
        plausibility.check_motion(robot, qpos, frames[kept] / rate, rows.start + kept[0])
        qpos = _on_whole_frames(without_sign_changes(robot.model, qpos), frames[kept], rate)
        return Clip(robot, qpos, rate, name, _has_object(robot, found, name))
    except ValueError as error:
        raise ValueError(f"{file}: {str(error).removeprefix(f'{file}, ')}") from None


def _refuse_options(file: Path, **options: object) -> None:
    for option, value in options.items():
        if value is not None:
            raise ValueError(f"{file}: --{option.replace('_', '-')} does not apply to this kind of file.")


def _joint_names(robot: Robot, order: str | Sequence[str] | None) -> list[str] | None:
    if isinstance(order, str) and "," not in order:
        orders = names.joint_orders(robot)
        return [robot.joint_names[joint] for joint in orders[checks.any_case("joint order", order, orders)]]
    return None if order is None else list(order.split(",") if isinstance(order, str) else order)


def _read(file: Path, robot: Robot, joint_names: list[str] | None, name: str) -> Recording:
    with file.open("rb") as opened:
        first = opened.read(2)
    if file.suffix.lower() in PICKLES or first[:1] == b"\x80":
        raise ValueError(
            "it is a pickle, which could run any code, so it is never opened. Save a GMR clip's fps, root_pos, "
            "root_rot and dof_pos with np.savez."
        )
    if first == b"PK" or file.suffix.lower() == ".npz":
        found = read_npz(file, robot, joint_names)
    else:
        found = from_columns(robot, read_csv(file), joint_names)
    plausibility.check_quaternions(found)
    if plausibility.are_degrees(robot, found.joints):
        warnings.warn(
            f"The joints of {name} fit the robot only in degrees, so they are read so.", stacklevel=3
        )
        found.joints = np.radians(found.joints)
    return found


def _on_whole_frames(qpos: np.ndarray, frames: np.ndarray, fps: float) -> np.ndarray:
    """With dropped frames filled in."""
    steps = np.diff(frames)
    if (steps == 1).all():
        return qpos
    if (steps.max() - 1) / fps > LONGEST_GAP:
        gap = frames[steps.argmax() :][:2] / fps
        raise ValueError(
            f"it has no frames from {gap[0]:.2f} to {gap[1]:.2f} s. Keep one side of the gap with --start or --end."
        )
    return PchipInterpolator(frames, qpos)(np.arange(frames[0], frames[-1] + 1e-6))


def _has_object(robot: Robot, found: Recording, name: str) -> bool:
    if found.item is None and robot.box is not None:
        raise ValueError("a box was given, but this clip has no object.")
    if found.item is not None and robot.item_body is None:
        warnings.warn(
            f"{name} has an object and the scene has none, so only the robot is tracked. Give a box.",
            stacklevel=3,
        )
    return found.item is not None and robot.item_body is not None
