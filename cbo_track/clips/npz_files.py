"""What each array of an NPZ file holds, by its key."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cbo_common import checks
from cbo_common.npz import open_npz
from cbo_track.clips import names, recording
from cbo_track.clips.columns import Table, from_columns
from cbo_track.clips.recording import MAX_BYTES, Poses, Recording
from cbo_track.clips.timing import Clock
from cbo_track.robots.robot import Robot

# What tools call the same thing.
_KEYS = {
    "joints": ("qpos", "joint_pos", "dof_pos", "dof_positions", "joint_positions", "dof"),
    "velocities": ("qvel", "joint_vel", "dof_vel", "dof_velocities", "joint_velocities"),
    "joint_names": ("joint_names", "dof_names"),
    "base_places": ("root_pos", "root_pos_w", "base_pos", "base_pos_w", "root_trans", "root_trans_offset"),
    "base_turns": ("root_quat", "root_quat_w", "base_quat", "base_quat_w", "root_rot"),
    "body_places": ("body_pos_w", "body_positions", "xpos"),
    "body_turns": ("body_quat_w", "body_rotations", "xquat"),
    "body_names": ("body_names", "link_names"),
    "item_places": ("object_pos_w", "object_pos"),
    "item_turns": ("object_quat_w", "object_quat", "object_rot"),
    "rate": ("fps", "frequency", "framerate", "frame_rate", "mocap_framerate", "mocap_frame_rate"),
    "step": ("dt", "frame_time"),
    "times": ("time", "times", "timestamps", "timestamp", "t"),
    "frames": ("frame", "frames", "frame_ids"),
    "starts": ("split_points", "episode_ends", "length_starts"),
    "lengths": ("motion_lengths", "motion_num_frames", "episode_lengths"),
}


def read_npz(path: Path, robot: Robot, joint_names: Sequence[str] | None) -> Recording:
    """`joint_names` take the place of the file's own."""
    with open_npz(path, 4 * MAX_BYTES) as file:
        return _recording(_Archive(file), robot, joint_names)


class _Archive:
    """Arrays by what they hold. An empty one counts as missing."""

    def __init__(self, file: Any) -> None:
        self.file, in_lower_case = file, {key.lower(): key for key in file}
        self.keys = {
            kind: next(in_lower_case[key] for key in keys if key in in_lower_case)
            for kind, keys in _KEYS.items()
            if in_lower_case.keys() & keys
        }

    def numbers(self, kind: str, shape: tuple[int, ...] | None = None) -> Any:
        """A -1 in `shape` is any length."""
        if kind not in self.keys or not (values := self.file[self.keys[kind]]).size:
            return None
        values = np.atleast_1d(checks.real_array(self.keys[kind], values))
        if not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise ValueError(f"its {self.keys[kind]} holds a NaN or infinity, in row {row}.")
        return checks.finite_array(f"its {self.keys[kind]}", values, shape) if shape else values.ravel()

    def names(self, kind: str) -> list[str]:
        return self.file[self.keys[kind]].astype(str).ravel().tolist() if kind in self.keys else []


def _recording(archive: _Archive, robot: Robot, joint_names: Sequence[str] | None) -> Recording:
    if (table := archive.numbers("joints", (-1, -1))) is None:
        raise ValueError(f"it has neither qpos nor joint_pos, but: {', '.join(archive.file):.200}.")
    count, clock = len(table), _clock(archive, table)
    if "qpos_names" in archive.file:
        header = archive.file["qpos_names"].astype(str).tolist()
        found = from_columns(
            robot, Table(checks.finite_array("qpos", table, (count, len(header))), header), joint_names
        )
        found.clock = clock
        return found
    joint_names = joint_names or archive.names("joint_names")
    places, turns = archive.numbers("base_places", (count, 3)), archive.numbers("base_turns", (count, 4))
    bodies, body_names = archive.numbers("body_places", (count, -1, 3)), archive.names("body_names")
    if bodies is not None and body_names and len(body_names) != bodies.shape[1]:
        raise ValueError(f"it has {bodies.shape[1]} bodies, and {len(body_names)} names for them.")
    rows = names.body_rows(robot, body_names)
    if archive.keys["joints"].lower() == "qpos" or table.shape[1] >= len(joint_names or robot.joints) + 6:
        if table.shape[1] - len(joint_names) in (6, 12):  # free joints have names too, at either end
            joint_names = joint_names[1 : -1 if table.shape[1] - len(joint_names) == 12 else None]
        found = recording.from_table(robot, table, joint_names, "wxyz", clock)
    else:
        joints, quaternion, anchor_body = recording.named_joints(robot, table, joint_names), "wxyz", 0
        if places is not None and turns is not None:
            quaternion = "xyzw" if archive.keys["base_turns"].lower() == "root_rot" else "wxyz"
        elif (
            bodies is not None
            and (turns := archive.numbers("body_turns", (*bodies.shape[:2], 4))) is not None
        ):
            anchor_body = min(rows, default=0)
            first_that_moves = int(bodies.any(axis=(0, 2)).argmax())  # the world never does
            row = rows[anchor_body] if rows else first_that_moves
            places, turns = bodies[:, row], turns[:, row]
        else:
            raise ValueError(f"it has no pose of the base, but only: {', '.join(archive.file):.200}.")
        found = Recording(
            joints, bool(joint_names), Poses(places, turns), quaternion, clock, anchor_body=anchor_body
        )
    found.bodies, found.body_rows = bodies, rows or None
    item = Poses(archive.numbers("item_places", (count, 3)), archive.numbers("item_turns", (count, 4)))
    if item.places is not None and item.turns is not None:
        found.item = item
    return found


def _clock(archive: _Archive, table: np.ndarray) -> Clock:
    clock = Clock(archive.numbers("times", (len(table),)))
    if (frames := archive.numbers("frames")) is not None and len(frames) == len(table):
        clock.frames = frames
    if (rates := archive.numbers("rate")) is not None:
        clock.rates += np.unique(rates).tolist()
    if (steps := archive.numbers("step")) is not None:
        clock.rates.append(1 / checks.positive("its dt", steps[0]))
    if (starts := archive.numbers("starts")) is not None:
        clock.starts += starts.astype(int).tolist()
    if (lengths := archive.numbers("lengths")) is not None and lengths.sum() == len(table):
        clock.starts += np.cumsum(lengths).astype(int).tolist()
    velocities = archive.numbers("velocities")
    if velocities is not None and not len(velocities) % len(table):
        velocities = velocities.reshape(len(table), -1)
        if (poses := table.shape[1] - velocities.shape[1]) in (0, 1):
            clock.movement = table[:, 7 * poses :], velocities[:, 6 * poses :]
    return clock
