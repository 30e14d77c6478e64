"""Refuses clips whose numbers mean something else than their format says."""

import dataclasses

import numpy as np

from cbo_track.clips import floor
from cbo_track.clips.clip import Clip
from cbo_track.clips.frames import Frames
from cbo_track.robots.robot import Robot

BEYOND, OFTEN = 0.5, 0.25  # radians past a joint's limit, and the share of the frames
TALLEST = 8.0  # the base's usual height, in sizes of the robot
FASTEST = 30.0  # m/s
ODD, CLEARLY = 0.25, 0.6  # see _oddness
CHECKED_FRAMES = 100


def check_numbers(robot: Robot, frames: Frames) -> None:
    for what, pose in (("base", frames.root), ("object", frames.item)):
        if pose is not None and len(pose) != len(frames.joints):
            raise ValueError(
                f"it has {len(pose)} rows for the {what}, and {len(frames.joints)} for the joints."
            )
        if pose is not None and (off := np.abs(np.linalg.norm(pose[:, 3:], axis=1) - 1)).max() > 0.05:
            raise ValueError(
                f"in frame {off.argmax()} the {what}'s quaternion is not of length 1. Are the columns in another "
                "order, or are these Euler angles?"
            )
    if _beyond_limits(robot, frames.joints).max() > OFTEN or np.median(np.abs(frames.joints).max(axis=1)) > 7:
        if (
            _beyond_limits(robot, np.radians(frames.joints)).max() <= OFTEN
            and np.abs(frames.joints).max() > 7
        ):
            raise ValueError("its joint angles look like degrees. They must be in radians.")
        name = robot.joint_names[_beyond_limits(robot, frames.joints).argmax()]
        raise ValueError(
            f"{name} is often far beyond its limits. Is the clip for another robot, or in another order?"
        )
    size, height = (
        np.ptp(robot.places(robot.model.qpos0[None])[0], axis=0).max(),
        np.median(frames.root[:, 2]),
    )
    if abs(height) > TALLEST * size:
        raise ValueError(
            f"its base is at a height of {height:.4g}, like centimetres or millimetres. It must be in metres."
        )


def check_motion(clip: Clip) -> None:
    root = clip.robot.root
    speeds = clip.fps * np.linalg.norm(np.diff(clip.qpos[:, root[:3]], axis=0), axis=1)
    if speeds.max() > FASTEST:
        raise ValueError(
            f"after frame {speeds.argmax()} its base moves at {speeds.max():.0f} m/s. Is there a cut in it, are "
            "its lengths centimetres, or is the fps wrong?"
        )
    if (own := _oddness(clip)) < ODD:
        return
    for shift in (1, -1):
        qpos = clip.qpos.copy()
        qpos[:, root[3:]] = np.roll(qpos[:, root[3:]], shift, axis=1)
        if _oddness(dataclasses.replace(clip, qpos=qpos)) < CLEARLY * own:
            raise ValueError(
                "its quaternions seem to be in the other order: only that puts the robot on the floor. A CSV has "
                "qx qy qz qw, unless its header says otherwise, and an NPZ has qw qx qy qz."
            )


def _beyond_limits(robot: Robot, joints: np.ndarray) -> np.ndarray:
    low, high = robot.joint_limits.T
    return np.mean((joints < low - BEYOND) | (joints > high + BEYOND), axis=0)


def _oddness(clip: Clip) -> float:
    """How far the lowest point is from resting on the floor: its speed, and its height over a tenth of a second."""
    frames = np.unique(np.linspace(0, len(clip.qpos) - 1, CHECKED_FRAMES).astype(int))
    heights, speeds = floor.footing(clip.robot, clip.qpos, clip.fps, frames)
    unevenness = np.mean(np.abs(heights - np.median(heights)))
    return float(np.percentile(speeds, 30) + 10 * unevenness + 3 * abs(np.percentile(heights, 30)))
