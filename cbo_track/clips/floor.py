"""How a kinematic motion meets the floor."""

from typing import NamedTuple

import mujoco
import numpy as np

from cbo_track.robots.robot import Robot

FARTHEST = 100.0  # metres
TOUCHING = 0.015  # metres above the floor's level in a motion


class Footing(NamedTuple):
    """For each frame, of the robot's point that is nearest to the floor."""

    heights: np.ndarray
    speeds: np.ndarray  # horizontal, as a part of its body

    @property
    def level(self) -> float:
        """Where the motion takes the floor to be. Even a run is on the ground for much of the time."""
        return float(np.percentile(self.heights, 30))

    @property
    def slip(self) -> float:
        """The mean speed of that point while it touches, in m/s."""
        return float(self.speeds[self.heights < self.level + TOUCHING].mean())


def footing(robot: Robot, qpos: np.ndarray, fps: float, frames: np.ndarray | None = None) -> Footing:
    model, data, pairs = robot.model, mujoco.MjData(robot.model), robot.floor_pairs()
    heights, speeds = [], []
    for frame in range(len(qpos)) if frames is None else frames:
        height, body, point = _nearest(model, data, qpos[frame], pairs)
        local = (point - data.xpos[body]) @ data.xmat[body].reshape(3, 3)
        data.qpos = qpos[frame + 1 if frame + 1 < len(qpos) else frame - 1]
        mujoco.mj_kinematics(model, data)
        heights.append(height)
        speeds.append(
            fps * np.linalg.norm((data.xpos[body] + data.xmat[body].reshape(3, 3) @ local - point)[:2])
        )
    return Footing(np.array(heights), np.array(speeds))


def clearance(robot: Robot, qpos: np.ndarray, bodies: np.ndarray | None = None) -> float:
    """How far the robot, or `bodies`, are above the floor. It is negative for what is in it."""
    pairs = robot.floor_pairs(bodies)
    return _nearest(robot.model, mujoco.MjData(robot.model), qpos, pairs)[0] if len(pairs) else 0.0


def _nearest(
    model: mujoco.MjModel, data: mujoco.MjData, qpos: np.ndarray, pairs: np.ndarray
) -> tuple[float, int, np.ndarray]:
    data.qpos, ends = qpos, np.zeros((len(pairs), 6))
    mujoco.mj_kinematics(model, data)
    distances = [
        mujoco.mj_geomDistance(model, data, own, floor, FARTHEST, end)
        for (own, floor), end in zip(pairs.tolist(), ends, strict=True)
    ]
    nearest = int(np.argmin(distances))
    return distances[nearest], model.geom_bodyid[pairs[nearest, 0]], ends[nearest, :3]
