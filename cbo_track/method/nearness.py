"""How far a motion may be from its clip. Lengths go with the robot's size: the G1's base may be 25 cm off."""

from types import ModuleType
from typing import Any

import mujoco
import numpy as np
from scipy.ndimage import minimum_filter1d

from cbo_track.robots.robot import Robot

BASE, BODY, OBJECT = 0.178, 0.3, 0.12  # in sizes of the robot
TURN, JOINT = 0.8, 0.9  # radians
BRIEF = 0.2  # seconds for which a limb may swing wide, unless the motion ends so
BASE_PLACE = "the base's place"


def misses(
    robot: Robot, qpos: np.ndarray, wanted: np.ndarray, fps: float, *, has_object: bool
) -> dict[str, np.ndarray]:
    """For each frame, each error over its limit. One that is not a number counts as infinite."""
    columns = np.concatenate([robot.root, robot.item])
    found = of_poses(robot, qpos[:, columns], wanted[:, columns], np, has_object=has_object)
    slides = robot.model.jnt_type[robot.joint_ids] == mujoco.mjtJoint.mjJNT_SLIDE.value
    joints = np.abs(qpos - wanted)[:, robot.joints] / np.where(slides, BASE * robot.size, JOINT)
    limbs = dict(zip(robot.joint_names, joints.T, strict=True))
    distances = np.linalg.norm(robot.places(np.nan_to_num(qpos)) - robot.places(wanted), axis=2)
    limbs["a limb's place"] = distances.max(axis=1) / (BODY * robot.size)
    frames = max(1, round(BRIEF * fps))
    for name, errors in limbs.items():
        found[name] = minimum_filter1d(errors, frames, mode="nearest", origin=-(frames // 2))
    is_sound = np.isfinite(qpos).all(axis=1)
    return {name: np.where(is_sound, errors, np.inf) for name, errors in found.items()}


def of_poses(robot: Robot, poses: Any, wanted: Any, xp: ModuleType, *, has_object: bool) -> dict[str, Any]:
    """The same for the poses of the base and then any object, side by side in the last axis."""
    found = {}
    for owner, first, limit in [("base", 0, BASE), ("object", 7, OBJECT)][: 1 + has_object]:
        place, turn = np.s_[..., first : first + 3], np.s_[..., first + 3 : first + 7]
        found[f"the {owner}'s place"] = xp.linalg.norm(poses[place] - wanted[place], axis=-1) / (
            limit * robot.size
        )
        found[f"the {owner}'s orientation"] = angles(poses[turn], wanted[turn], xp) / TURN
    return found


def angles(turns: Any, others: Any, xp: ModuleType = np) -> Any:
    """Between unit quaternions, in radians."""
    return 2 * xp.arccos(xp.minimum(xp.abs(xp.sum(turns * others, axis=-1)), 1))
