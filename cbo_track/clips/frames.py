"""What a file says, before it is matched to a robot."""

import dataclasses
import re
import warnings

import numpy as np

from cbo_track.robots.robot import Robot

MAX_BYTES = 500_000_000


@dataclasses.dataclass(frozen=True)
class Frames:
    """A pose is `x y z qw qx qy qz`. The joints are in the robot's order."""

    root: np.ndarray
    joints: np.ndarray
    item: np.ndarray | None
    fps: float | None


def plain(name: str) -> str:
    """A joint's name without what tools put around it."""
    return re.sub(
        r"^(qpos|dof_pos|joint_pos)_|(_joint)?(_pos|_dof)?$", "", re.sub(r"\W+", "_", name.strip().lower())
    )


def joint_columns(robot: Robot, names: list[str], *, others_are_fine: bool = False) -> list[int]:
    """Where each of the robot's joints is among `names`."""
    given, wanted = [plain(name) for name in names], [plain(name) for name in robot.joint_names]
    if missing := [name for name, key in zip(robot.joint_names, wanted, strict=True) if key not in given]:
        raise ValueError(
            f"it lacks {len(missing)} of the robot's joints: {', '.join(missing):.300}. Is it for this robot?"
        )
    if twice := [key for key in wanted if given.count(key) > 1]:
        raise ValueError(f"it names the joint {twice[0]} twice.")
    if not others_are_fine and (
        extra := [name for name, key in zip(names, given, strict=True) if key not in wanted]
    ):
        warnings.warn(f"The robot lacks these joints of the clip: {', '.join(extra):.300}.", stacklevel=2)
    return [given.index(key) for key in wanted]


def split(robot: Robot, table: np.ndarray, order: list[int], fps: float | None) -> Frames:
    """A table of a pose, the joints and perhaps an object's pose. `order` brings a pose into ours."""
    count = len(robot.joints)
    if table.ndim != 2 or table.shape[1] not in (7 + count, 14 + count):
        raise ValueError(
            f"it has {table.shape[-1] if table.ndim == 2 else 'no'} columns, and this robot needs {7 + count}: a "
            f"position, a quaternion and {count} joints. An object adds 7. Is it for this robot?"
        )
    item = table[:, 7 + count :][:, order] if table.shape[1] > 7 + count else None
    return Frames(table[:, order], table[:, 7 : 7 + count], item, fps)


def from_export(robot: Robot, time: np.ndarray, qpos: np.ndarray, names: list[str]) -> Frames:
    """One of ours. Its last row may come early, and is then left out."""
    poses = [column - 3 for column, name in enumerate(names) if name.lower().endswith(".qw") and column >= 3]
    if not poses or len(time) < 3:
        raise ValueError("this export has no floating base, or too few rows.")
    joints = joint_columns(robot, names, others_are_fine=True)
    base = max((first for first in poses if first < min(joints)), default=poses[0])
    rows = len(time) - (not np.isclose(time[-1] - time[-2], time[1] - time[0]))
    item = next((qpos[:rows, first : first + 7] for first in poses[::-1] if first != base), None)
    return Frames(qpos[:rows, base : base + 7], qpos[:rows, joints], item, rate_of(time[:rows]))


def rate_of(time: np.ndarray) -> float:
    steps = np.diff(time)
    if not len(steps) or not steps.min() > 0 or np.ptp(steps) > 0.4 * steps.mean():
        raise ValueError("its times do not rise evenly.")
    return float(f"{1 / steps.mean():.5g}")
