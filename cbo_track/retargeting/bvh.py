"""A BVH file as the places and rotations of its joints, at 30 frames a second."""

import dataclasses
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from cbo_common.csv_text import Lines, read_lines, to_float

FPS = 30
MAX_BYTES, MOST_JOINTS, DEEPEST = 200_000_000, 1000, 100
MOST_POSES = 5_000_000  # joints times frames, at FPS
LARGEST = 1e12  # of any number
USUAL_RATES, ROUNDING = (24, 25, 30, 50, 60, 90, 100, 120, 240), 0.021  # 0.017 s is 60 frames a second
_CHANNEL = re.compile("[xyz](position|rotation|scale)")
_HEADING = re.compile(r"(?is)\s*frames\s*:?\s*(\d{1,12})\s+frame\s*time\s*:?\s*(\S+)\s*")


class Skeleton(NamedTuple):
    """Joints, each after its parent, in the file's own axes and unit. End sites count as joints."""

    names: list[str]
    parents: np.ndarray  # -1 for a root
    places: np.ndarray  # (frames, joints, 3)
    turns: list[Rotation]  # of each joint in the world, for all frames


@dataclasses.dataclass
class _Joint:
    name: str
    parent: int
    offset: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(3))
    channels: list[str] = dataclasses.field(default_factory=list)


def read_bvh(path: Path, fps: float | None = None) -> Skeleton:
    """`fps` takes the place of the file's frame time."""
    lines, _ = read_lines(path, MAX_BYTES)
    motion = next((number for number, line in lines.items() if line.strip().upper() == "MOTION"), None)
    joints = _hierarchy({number: line for number, line in lines.items() if not motion or number < motion})
    if motion is None:
        raise ValueError(f"it ends in line {max(lines)}, before its MOTION. Is it cut off?")
    widths = [len(joint.channels) for joint in joints]
    rows, rate = _motion(
        path, {number: line for number, line in lines.items() if number >= motion}, sum(widths)
    )
    stride = (fps or rate) / FPS
    if len(joints) * len(rows) / stride > MOST_POSES:
        raise ValueError(
            f"it has {len(joints)} joints for {len(rows) / stride / FPS:,.0f} s, and the limit for these is "
            f"{MOST_POSES / len(joints) / FPS:,.0f} s. Cut the file, or give --fps if its frame time is wrong."
        )
    columns = np.split(rows, np.cumsum(widths)[:-1], axis=1)
    if len(rows) > 2 and _starts_with_a_rest_pose(_poses(joints, columns, np.arange(min(len(rows), 6)))[0]):
        rows[0] = rows[1]
    places, turns = _poses(joints, columns, np.arange(0, len(rows) - 1 + 1e-6, stride))
    parents = np.array([joint.parent for joint in joints])
    return Skeleton([joint.name for joint in joints], parents, places, turns)


def _hierarchy(lines: Lines) -> list[_Joint]:
    joints: list[_Joint] = []
    opened, name = [-1], None
    for number, line in lines.items():
        for key, *rest in filter(None, map(str.split, re.split("([{}])", line))):
            if key.upper() in ("ROOT", "JOINT"):
                name = " ".join(rest)
            elif key.upper() in ("END", "ENDSITE") and len(opened) > 1:
                name = f"the end of {joints[opened[-1]].name}"
            elif key == "{" and name is not None:
                joints.append(_Joint(name, opened[-1]))
                opened.append(len(joints) - 1)
                name = None
            elif key == "}" and len(opened) > 1:
                opened.pop()
            elif key.upper() == "OFFSET" and len(opened) > 1:
                joints[opened[-1]].offset = _numbers(number, " ".join(rest[:3]), 3, "an OFFSET has 3")
            elif key.upper() == "CHANNELS" and len(opened) > 1:
                joints[opened[-1]].channels = _channels(number, rest)
            elif joints:  # what stands above the first joint is a title
                raise ValueError(f"line {number}: {key!r:.40} does not belong here.")
            if len(joints) > MOST_JOINTS or len(opened) > DEEPEST + 1:
                raise ValueError(
                    f"line {number}: the limits are {MOST_JOINTS:,} joints, nested {DEEPEST} deep."
                )
    if not joints:
        raise ValueError("it has no ROOT, so it is no BVH file.")
    if len(opened) > 1:
        raise ValueError(f"after line {max(lines)}, {joints[opened[-1]].name} is not closed. Is it cut off?")
    return joints


def _channels(number: int, words: list[str]) -> list[str]:
    channels = [word.lower() for word in words[1:]]
    if words[:1] != [str(len(channels))] or not all(map(_CHANNEL.fullmatch, channels)):
        raise ValueError(
            f"line {number}: CHANNELS needs a count, and as many names such as Xposition or Zrotation. It has "
            f"{' '.join(words)!r:.100}."
        )
    return channels


def _motion(path: Path, lines: Lines, width: int) -> tuple[np.ndarray, float]:
    """The rows of channels, and how many there are in a second."""
    numbers = list(lines)
    heading = _HEADING.fullmatch(" ".join(lines[number] for number in numbers[1:3]))
    if heading is None or not 1e-6 <= to_float(heading[2]) <= 1e6:
        raise ValueError(f"line {numbers[0]}: MOTION needs 'Frames:' and a 'Frame Time:' above 0 below it.")
    count, rate = int(heading[1]), 1 / to_float(heading[2])
    rows = [_numbers(number, lines[number], width, f"there are {width} channels") for number in numbers[3:]]
    if len(rows) < max(count, 1):
        raise ValueError(
            f"it ends in line {numbers[-1]}, after {len(rows):,} of {count:,} frames. Is it cut off?"
        )
    if len(rows) > count:
        warnings.warn(
            f"{path}: line {numbers[1]} states {count:,} frames. All {len(rows):,} are read.", stacklevel=2
        )
    nearest = min(USUAL_RATES, key=lambda usual: abs(usual - rate))
    return np.array(rows), nearest if abs(rate / nearest - 1) < ROUNDING else rate


def _numbers(number: int, line: str, count: int, expected: str) -> np.ndarray:
    cells = line.split()
    if len(cells) != count:
        raise ValueError(f"line {number} has {len(cells)} numbers, and {expected}.")
    try:
        values = np.array(cells, float)
    except ValueError:
        values = np.array([to_float(cell) for cell in cells])
    if not (is_sound := np.abs(values) < LARGEST).all():
        raise ValueError(f"line {number}: {cells[is_sound.argmin()]!r:.40} is not a usable number.")
    return values


def _starts_with_a_rest_pose(places: np.ndarray) -> bool:
    moves = np.linalg.norm(np.diff(places, axis=0), axis=2).max(axis=1)
    return bool(moves[0] > max(5 * moves[1:].max(), 0.05 * np.ptp(places[1], axis=0).max()))


def _poses(
    joints: list[_Joint], columns: list[np.ndarray], at: np.ndarray
) -> tuple[np.ndarray, list[Rotation]]:
    """Forward kinematics in the rows `at`, which need not be whole."""
    places, share = np.zeros((len(at), len(joints), 3)), at[:, None] % 1
    turns: list[Rotation] = []
    for index, (joint, values) in enumerate(zip(joints, columns, strict=True)):
        shift, turn = _local_pose(joint, values, at.astype(int))
        if share.any():
            next_shift, next_turn = _local_pose(
                joint, values, np.minimum(at + 1, len(values) - 1).astype(int)
            )
            shift += share * (next_shift - shift)
            turn = turn * Rotation.from_rotvec(share * (turn.inv() * next_turn).as_rotvec())
        if joint.parent >= 0:
            shift = places[:, joint.parent] + turns[joint.parent].apply(shift)
            turn = turns[joint.parent] * turn
        places[:, index] = shift
        turns.append(turn)
    return places, turns


def _local_pose(joint: _Joint, values: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, Rotation]:
    """A position channel takes the place of the offset, unless it is zero throughout."""
    shift, turn = np.tile(joint.offset, (len(rows), 1)), Rotation.identity(len(rows))
    for channel, column in zip(joint.channels, values.T, strict=True):
        axis = "xyz".index(channel[0])
        if channel.endswith("position") and column.any():
            shift[:, axis] = column[rows]
        elif channel.endswith("rotation"):
            turn = turn * Rotation.from_rotvec(np.outer(np.radians(column[rows]), np.eye(3)[axis]))
    return shift, turn
