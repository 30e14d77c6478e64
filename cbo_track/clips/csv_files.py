"""Clips in CSV: Unitree's layout, with or without a header, and our own exports."""

import csv
import re
from pathlib import Path

import numpy as np

from cbo_common.files import read_text
from cbo_track.clips import frames
from cbo_track.clips.frames import Frames
from cbo_track.robots.robot import Robot

UNITREE_FPS, UNITREE_ORDER = 30.0, [0, 1, 2, 6, 3, 4, 5]
_NUMBER = re.compile(r"(?i)[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf)")
_SHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_TIME, _INDEX = re.compile(r"t|time(stamp)?(_s|_sec)?_?"), re.compile(r"|_|frames?|index|row|unnamed_0")


def read_csv(path: Path, robot: Robot) -> Frames:
    names, table = _table(read_text(path, frames.MAX_BYTES, errors="replace"))
    if names is None:
        return frames.split(robot, table, UNITREE_ORDER, UNITREE_FPS)
    keys = [frames.plain(name) for name in names]
    own = [column for column, name in enumerate(names) if name.lower().startswith("qpos.")]
    if own and "time" in keys:
        return frames.from_export(
            robot, table[:, keys.index("time")], table[:, own], [names[n][5:] for n in own]
        )
    times = [column for column, key in enumerate(keys) if _TIME.fullmatch(key)]
    fps = frames.rate_of(table[:, times[0]]) if times else UNITREE_FPS
    kept = [column for column, key in enumerate(keys) if column not in times and not _INDEX.fullmatch(key)]
    if {frames.plain(name) for name in robot.joint_names} & set(keys):
        joints = frames.joint_columns(robot, names, others_are_fine=True)
        others = [column for column in kept if column not in joints]
        kept = [*others[:7], *joints, *others[7:]]
    return frames.split(robot, table[:, kept], _pose_order([keys[column] for column in kept[:7]]), fps)


def _pose_order(keys: list[str]) -> list[int]:
    """By the names' last letters, if they say which is which."""
    letters = "".join(key[-1:] for key in keys)
    if sorted(letters) != sorted("xyzwxyz"):
        return UNITREE_ORDER
    turn = 0 if "w" in letters[:3] or re.search("q|rot|ori", keys[0]) else 3
    place = 4 if turn == 0 else 0
    return [letters.index(axis, place) for axis in "xyz"] + [letters.index(axis, turn) for axis in "wxyz"]


def _table(text: str) -> tuple[list[str] | None, np.ndarray]:
    """The header, if a line just above the numbers is as wide as they are, and the numbers."""
    numbered = enumerate(text.replace("\u2212", "-").split("\n"), start=1)
    lines = {
        number: line.strip() if "\t" not in line else line
        for number, line in numbered
        if line.strip(' \t,;|"')
    }
    if not lines:
        raise ValueError("it is empty.")
    sample = list(lines.values())[len(lines) // 2]
    delimiter = max(";\t|, ", key=lambda mark: min(7, sum(map(_is_number, _cells(sample, mark)))))
    names: list[str] | None = None
    rows: list[list[float]] = []
    for number, line in lines.items():
        is_comment = line.startswith("#") and not _SHEET_ERROR.match(line)
        cells = _cells(line.lstrip("# ") if is_comment else line, delimiter)
        if is_comment or (not rows and sum(map(_is_number, cells)) < 7):
            names = cells if not rows and len(cells) >= 7 else names
            continue
        if not rows and cells[-8:] == [str(n) for n in range(len(cells))][-8:]:
            continue  # numbered columns, as pandas writes them
        if bad := [cell for cell in cells if not _is_number(cell)]:
            raise ValueError(f"line {number}: {bad[0]!r:.40} is not a number.")
        if rows and len(cells) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(cells)} columns, and those above it have {len(rows[0])}."
            )
        rows.append([float(cell.replace(",", ".")) for cell in cells])
        if not np.isfinite(rows[-1]).all():
            raise ValueError(f"line {number} holds a NaN or infinity.")
    if not rows:
        raise ValueError("it holds no rows of numbers.")
    return names if names and len(names) == len(rows[0]) else None, np.array(rows)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = (
            line.split()
            if delimiter == " "
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
    except (csv.Error, StopIteration):  # too long for a cell, or nothing
        return []
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))
