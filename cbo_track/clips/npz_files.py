"""Clips in NPZ: mjlab's and BeyondMimic's, holosoma's, OmniRetarget's, LocoMuJoCo's, and our own exports."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from cbo_common import checks
from cbo_track.clips import frames
from cbo_track.clips.frames import Frames
from cbo_track.robots.robot import Robot

AS_OURS, QUATERNION_FIRST = list(range(7)), [4, 5, 6, 0, 1, 2, 3]
SAME_PLACE = 0.02  # metres, on average


def read_npz(path: Path, robot: Robot) -> Frames:
    try:
        with zipfile.ZipFile(path) as archive:
            if (
                sum(member.file_size for member in archive.infolist() if "feedback" not in member.filename)
                > 4 * frames.MAX_BYTES
            ):
                raise ValueError(f"it unpacks to more than the limit of {4 * frames.MAX_BYTES / 1e9:g} GB.")
        with np.load(path, allow_pickle=False) as file:
            return _of_any_layout(file, robot)
    except (zipfile.BadZipFile, zlib.error, EOFError):
        raise ValueError("it is not an NPZ archive, or it is cut short.") from None


def _of_any_layout(file: Any, robot: Robot) -> Frames:
    if {"time", "qpos", "qpos_names"} <= set(file):
        return frames.from_export(
            robot, _array(file, "time", 1), _array(file, "qpos", 2), _names(file, "qpos_names")
        )
    rates = [_array(file, key).ravel() for key in ("fps", "frequency") if key in file]
    fps, names = float(rates[0][0]) if rates and rates[0].size else None, _names(file, "joint_names")
    if "qpos" in file and "frequency" not in file and not names:
        return frames.split(robot, _array(file, "qpos", 2), QUATERNION_FIRST, fps)
    if "qpos" in file:
        qpos = _array(file, "qpos", 2)
        if not names:
            return frames.split(robot, qpos, AS_OURS, fps)
        names = names[1:] if len(names) == qpos.shape[1] - 6 else names  # the first is the free joint's
        return Frames(qpos[:, :7], _in_order(robot, qpos[:, 7:], names), None, fps)
    if not {"joint_pos", "body_pos_w", "body_quat_w"} <= set(file):
        raise ValueError(
            f"it has neither qpos nor joint_pos with body_pos_w and body_quat_w, but: {', '.join(file):.200}."
        )

    joints, places, item = _array(file, "joint_pos", 2), _array(file, "body_pos_w", 3), None
    if {"object_pos_w", "object_quat_w"} <= set(file):
        item = np.hstack([_array(file, "object_pos_w", 2), _array(file, "object_quat_w", 2)])
    if joints.shape[1] == (len(names) or len(robot.joints)) + 7:  # holosoma's is the whole qpos
        return Frames(joints[:, :7], _in_order(robot, joints[:, 7:], names), item, fps)
    base = int(_names(file, "body_names")[:1] == ["world"])
    root = np.hstack([places[:, base], _array(file, "body_quat_w", 3)[:, base]])
    joints = _in_order(robot, joints, names)
    return Frames(root, joints if names else _by_the_bodies(robot, root, joints, places), item, fps)


def _array(file: Any, key: str, axes: int | None = None) -> np.ndarray:
    values = checks.real_array(key, _plain_array(file, key)).astype(float)
    if axes not in (None, values.ndim) or not values.size:
        raise ValueError(f"its {key} has the shape {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(
            f"its {key} holds a NaN or infinity, in row {np.argwhere(~np.isfinite(np.atleast_1d(values)))[0, 0]}."
        )
    return values


def _names(file: Any, key: str) -> list[str]:
    return _plain_array(file, key).astype(str).ravel().tolist() if key in file else []


def _plain_array(file: Any, key: str) -> np.ndarray:
    try:
        return file[key]
    except ValueError:
        raise ValueError(
            f"its {key} is a pickle, which could run any code. Save it as a plain array."
        ) from None


def _in_order(robot: Robot, joints: np.ndarray, names: list[str]) -> np.ndarray:
    if joints.shape[1] != (len(names) or len(robot.joints)):
        other = (
            f"names {len(names)}" if names else f"this robot has {len(robot.joints)}. Is it for this robot?"
        )
        raise ValueError(f"it has {joints.shape[1]} columns of joints, and {other}")
    return joints[:, frames.joint_columns(robot, names)] if names else joints


def _by_the_bodies(robot: Robot, root: np.ndarray, joints: np.ndarray, places: np.ndarray) -> np.ndarray:
    """With no names, joints are depth first, or breadth first as Isaac has them. The bodies' places show which."""
    model, depths = robot.model, np.zeros(robot.model.nbody, int)
    for body in robot.bodies:
        depths[body] = depths[model.body_parentid[body]] + model.body_jntnum[body]
    breadth_first = np.argsort(np.argsort(depths[model.jnt_bodyid[robot.joint_ids]], kind="stable"))
    rows, misses = np.linspace(0, len(root) - 1, 20).astype(int), []
    for option in (options := [joints, joints[:, breadth_first]]):
        qpos = np.tile(model.qpos0, (len(rows), 1))
        qpos[:, robot.root], qpos[:, robot.joints] = root[rows], option[rows]
        misses.append(
            np.linalg.norm(robot.places(qpos)[:, :, None] - places[rows, None], axis=3).min(axis=2).mean()
        )
    if min(misses) > SAME_PLACE:
        raise ValueError(
            f"its bodies are {100 * min(misses):.0f} cm from where its joints put this robot's. It is for another "
            "robot, or has another order of joints or quaternions, degrees or centimetres."
        )
    return options[int(np.argmin(misses))]
