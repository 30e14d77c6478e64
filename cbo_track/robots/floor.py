"""How a kinematic motion meets the floor."""

from typing import NamedTuple

import mujoco
import numpy as np

from cbo_track.robots.robot import Robot

FARTHEST = 100.0  # metres
TOUCHING = 0.015  # metres above the floor's level in a motion
DEEPEST = 0.03  # metres under that level
GLANCE = 1 / 30  # seconds, over which speeds and accelerations are taken


class Footing(NamedTuple):
    """For each frame, of the robot's point that is nearest to the floor."""

    heights: np.ndarray
    speeds: np.ndarray  # horizontal, as a part of its body
    is_supported: np.ndarray  # false while the centre of mass falls freely

    @property
    def level(self) -> float:
        """Where the motion takes the floor to be. Neither a flight nor standing on something else shows that."""
        if not self.is_supported.any():
            return min(0.0, float(self.heights.min()))
        lowest, usual = np.percentile(self.heights[self.is_supported], [2, 30])
        return float(min(usual, max(lowest, 0) + DEEPEST))

    @property
    def slip(self) -> float:
        """The mean speed of that point while it touches, in m/s."""
        touches = self.heights < self.level + TOUCHING
        return float(self.speeds[touches].mean()) if touches.any() else 0.0


def glances(count: int, fps: float, most: int | None = None) -> tuple[np.ndarray, float]:
    """`(samples, 3)`: frames all over a clip, each between two others, and the seconds between those."""
    stride = max(1, min(round(fps * GLANCE), (count - 1) // 2))
    middles = np.unique(np.linspace(stride, count - 1 - stride, most or count).round().astype(int))
    return (middles[:, None] + [-stride, 0, stride]).clip(0, count - 1), stride / fps


def footing(robot: Robot, qpos: np.ndarray, seconds: float) -> Footing:
    """`qpos` `(samples, 3, nq)` and `seconds` are those of `glances`."""
    model, data, pairs = robot.model, mujoco.MjData(robot.model), robot.floor_pairs()
    heights, speeds, centres = np.zeros(len(qpos)), np.zeros(len(qpos)), np.zeros(qpos.shape[:2])
    shares = model.body_mass[robot.bodies] / model.body_mass[robot.bodies].sum()
    for sample, frames in enumerate(qpos):
        for moment in (1, 0, 2):  # the point is found in the middle, and followed to the last
            data.qpos = frames[moment]
            mujoco.mj_kinematics(model, data)
            centres[sample, moment] = shares @ data.xipos[robot.bodies, 2]
            if moment == 1:
                heights[sample], body, point = nearest(data, pairs)
                local = (point - data.xpos[body]) @ data.xmat[body].reshape(3, 3)
        moved = data.xpos[body] + data.xmat[body].reshape(3, 3) @ local - point
        speeds[sample] = np.linalg.norm(moved[:2]) / seconds
    return Footing(heights, speeds, centres @ [1, -2, 1] / seconds**2 >= model.opt.gravity[2] / 2)


def footing_of(robot: Robot, qpos: np.ndarray, fps: float, most: int | None = None) -> Footing:
    rows, seconds = glances(len(qpos), fps, most)
    return footing(robot, qpos[rows], seconds)


def clearance(robot: Robot, qpos: np.ndarray, bodies: np.ndarray | None = None) -> float:
    """How far the robot, or `bodies`, are above the floor. It is negative for what is in it."""
    pairs = robot.floor_pairs(bodies)
    return nearest(robot.at(qpos), pairs)[0] if len(pairs) else 0.0


def lowest_point(robot: Robot, qpos: np.ndarray, body: int) -> np.ndarray:
    """In the body's own frame."""
    data = robot.at(qpos)
    point = nearest(data, robot.floor_pairs(np.array([body])))[2]
    return (point - data.xpos[body]) @ data.xmat[body].reshape(3, 3)


def nearest(data: mujoco.MjData, pairs: np.ndarray) -> tuple[float, int, np.ndarray]:
    """Of the `floor_pairs` that is nearest: the height, the robot's body, and its point in the world."""
    model, ends = data.model, np.zeros((len(pairs), 6))
    distances = [
        mujoco.mj_geomDistance(model, data, own, floor, FARTHEST, end)
        for (own, floor), end in zip(pairs.tolist(), ends, strict=True)
    ]
    pair = int(np.argmin(distances))
    return distances[pair], model.geom_bodyid[pairs[pair, 0]], ends[pair, :3]
