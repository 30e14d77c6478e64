"""All that a file says of a motion, whatever tool wrote it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbo_track.clips import names
from cbo_track.clips.timing import Clock
from cbo_track.robots.robot import Robot

MAX_BYTES = 500_000_000


class Poses(NamedTuple):
    """For each frame. The numbers of a quaternion are in the file's order."""

    places: np.ndarray
    turns: np.ndarray


@dataclasses.dataclass
class Recording:
    """
    Attributes:
        joints: in the robot's order if `has_joint_names`, and otherwise in the file's.
        anchor: the poses of the body `anchor_body`, an index into `robot.bodies`. That is nearly always the base.
        quaternion: the order of a quaternion's numbers, as the file states it or as is usual in its format.
        bodies: `(frames, bodies, 3)`, places that show whether the rest was read right.
        body_rows: where the robot's bodies are among those, if they have names.
    """

    joints: np.ndarray
    has_joint_names: bool
    anchor: Poses
    quaternion: str
    clock: Clock
    states_quaternion: bool = False
    anchor_body: int = 0
    item: Poses | None = None
    bodies: np.ndarray | None = None
    body_rows: names.Family | None = None


def in_robots_order(robot: Robot, values: np.ndarray, joints: Sequence[int]) -> np.ndarray:
    """From the columns of these joints. The others are at rest."""
    rest = robot.model.qpos0[robot.joints].clip(*robot.joint_limits.T)
    table = np.tile(rest, (len(values), 1))
    table[:, joints] = values
    return table


def named_joints(robot: Robot, table: np.ndarray, joint_names: Sequence[str] | None) -> np.ndarray:
    """A table that holds only joints, in the robot's order if they have names."""
    if table.shape[1] != len(joint_names or robot.joints):
        expected = f"{len(joint_names)} are named" if joint_names else f"this robot has {len(robot.joints)}"
        raise ValueError(
            f"it has {table.shape[1]} columns of joints, and {expected}. If it is for this robot, name them with "
            "--joint-order."
        )
    if not joint_names:
        return table
    columns = names.joint_columns(robot, joint_names, all_are_joints=True)
    return in_robots_order(robot, table[:, list(columns.values())], list(columns))


def from_table(
    robot: Robot, table: np.ndarray, joint_names: Sequence[str] | None, quaternion: str, clock: Clock
) -> Recording:
    """From columns with no names of their own: the base's pose, the joints, and perhaps an object's pose."""
    count = len(joint_names or robot.joints)
    if table.shape[1] not in (7 + count, 14 + count):
        raise ValueError(
            f"it has {table.shape[1]} columns, and this robot needs {7 + count}: a position, a quaternion and "
            f"{count} joints. An object adds 7. If it is for this robot, name its joints with --joint-order."
        )
    joints = named_joints(robot, table[:, 7 : 7 + count], joint_names)
    item = split_poses(table[:, 7 + count :]) if table.shape[1] > 7 + count else None
    return Recording(joints, bool(joint_names), split_poses(table[:, :7]), quaternion, clock, item=item)


def split_poses(table: np.ndarray) -> Poses:
    """The quaternion is at that end of the seven columns whose four have a length of 1."""
    first, last = (np.abs(np.linalg.norm(part, axis=1) - 1).mean() for part in (table[:, :4], table[:, 3:]))
    return Poses(table[:, 4:], table[:, :4]) if first < last - 1e-5 else Poses(table[:, :3], table[:, 3:])
