"""Whether numbers make sense as a motion of a robot."""

import mujoco
import numpy as np
from scipy.ndimage import median_filter

from cbo_track.clips import names
from cbo_track.clips.recording import Recording
from cbo_track.robots import floor
from cbo_track.robots.robot import Robot

BEYOND, OFTEN = 0.5, 0.25  # radians past a joint's limit, and the share of the frames
MOST_RADIANS = 7.0
FASTEST = 30.0  # m/s
JUMP = 0.08  # of the bodies in a frame, in sizes of the robot
SUDDEN = 5.0  # the same, over that in the frames around


def check_quaternions(found: Recording) -> None:
    for what, poses in (("base", found.anchor), ("object", found.item)):
        if poses is not None and (off := np.abs(np.linalg.norm(poses.turns, axis=1) - 1)).max() > 0.05:
            raise ValueError(
                f"in frame {off.argmax()} the {what}'s quaternion is not of length 1. Are the columns in another "
                "order, or are these Euler angles?"
            )


def are_degrees(robot: Robot, joints: np.ndarray) -> bool:
    """A wheel may turn for ever, so only joints with limits can tell."""
    is_limited = np.isfinite(robot.joint_limits).all(axis=1)
    return bool(np.mean(np.abs(joints[:, is_limited]).max(axis=1, initial=0) > MOST_RADIANS) > OFTEN)


def within_a_turn(robot: Robot, joints: np.ndarray) -> np.ndarray:
    """Without the whole turns that wrapping has added: within a hinge's range, or else with no jumps."""
    joints = joints.copy()
    is_hinge = robot.model.jnt_type[robot.joint_ids] == mujoco.mjtJoint.mjJNT_HINGE.value
    for joint in np.flatnonzero(is_hinge):
        angles, (low, high) = joints[:, joint], robot.joint_limits[joint]
        if high - low >= 2 * np.pi:
            angles[:] = np.unwrap(angles)
        if np.isfinite(high - low):
            off = (angles if high - low < 2 * np.pi else np.median(angles)) - (low + high) / 2
            angles -= 2 * np.pi * np.round(off / max(2 * np.pi, high - low))
    return joints


def oddness(robot: Robot, qpos: np.ndarray, seconds: float) -> float:
    """0 for a robot that is upright, within its limits, and rests on the floor. For `qpos`, see `floor.footing`.

    Retargeted captures come to 0.02 to 0.35, and to several times their own figure if they are misread.
    """
    qpos = qpos.reshape(-1, 3, qpos.shape[-1])
    footing = floor.footing(robot, qpos, seconds)
    rows = footing.is_supported if footing.is_supported.any() else slice(None)
    heights, speeds = footing.heights[rows], footing.speeds[rows]
    unevenness = np.mean(np.abs(heights - np.median(heights)))
    of_feet = np.percentile(speeds, 30) + 10 * unevenness + 3 * abs(footing.level)
    tilt = np.mean(qpos[:, 1, robot.root[4]] ** 2 + qpos[:, 1, robot.root[5]] ** 2)
    return float(of_feet / robot.size + 5 * _excess(robot, qpos[:, 1]).mean(axis=0).sum() + 0.3 * tilt)


def miss_of_bodies(own: np.ndarray, given: np.ndarray, rows: names.Family | None) -> float:
    """Between places `(frames, bodies, 3)`. With no names, the file may have more bodies than the robot, or fewer."""
    distances = np.linalg.norm(own[:, :, None] - given[:, None], axis=3).mean(axis=0)
    nearest = (
        [distances[list(rows), list(rows.values())]]
        if rows
        else [distances.min(axis=1), distances.min(axis=0)]
    )
    return min(float(np.percentile(misses, 90)) for misses in nearest)


def check_limits(robot: Robot, qpos: np.ndarray) -> None:
    if (often := np.mean(_excess(robot, qpos) > BEYOND, axis=0)).max() > OFTEN:
        raise ValueError(
            f"{robot.joint_names[often.argmax()]} is often far beyond its limits. If the clip is for this robot, its "
            "joints are in another order. Name them with --joint-order."
        )


def check_motion(robot: Robot, qpos: np.ndarray, times: np.ndarray, first_frame: int) -> None:
    steps, moves = np.diff(times), np.linalg.norm(np.diff(robot.places(qpos), axis=0), axis=2).mean(axis=1)
    speeds = moves / steps
    is_cut = (moves > JUMP * robot.size) & (speeds > SUDDEN * median_filter(speeds, 7, mode="mirror"))
    if is_cut.any():
        row = int(is_cut.argmax())
        raise ValueError(
            f"it jumps by {100 * moves[row]:.0f} cm after frame {first_frame + row}, at {times[row]:.2f} s. Mend the "
            "frame, or keep one side of the cut with --start or --end."
        )
    if speeds.max() > FASTEST:
        raise ValueError(
            f"after frame {first_frame + speeds.argmax()} it moves at {speeds.max():.0f} m/s. Is the --fps right?"
        )


def _excess(robot: Robot, qpos: np.ndarray) -> np.ndarray:
    joints = qpos[:, robot.joints]
    return np.abs(joints - joints.clip(*robot.joint_limits.T))
