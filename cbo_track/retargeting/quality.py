"""How near a retargeted motion is to the person's, and how well it keeps to the floor and to the robot's shape."""

from typing import NamedTuple

import mujoco
import numpy as np

from cbo_track.retargeting.branches import LIMBS
from cbo_track.retargeting.bvh import FPS
from cbo_track.retargeting.collisions import Collisions
from cbo_track.retargeting.humanoid import Humanoid
from cbo_track.retargeting.person import Person
from cbo_track.retargeting.soles import sole_of
from cbo_track.retargeting.vectors import angle, length


class Quality(NamedTuple):
    limbs: float  # the mean angle of thighs, shins, upper arms and forearms from the person's, in radians
    slip: float  # the mean speed of a planted foot's lowest point, in m/s
    floor: float  # the most that a link is under the floor or a planted foot above it, in metres
    overlap: float  # the deepest of two links, in metres
    step: float  # the largest of a joint in a frame

    def figures(self) -> dict[str, str]:
        return {
            "Limbs off": f"{np.degrees(self.limbs):.1f}°",
            "Planted feet": f"{100 * self.slip:.1f} cm/s",
            "Off the floor": f"{100 * self.floor:.1f} cm",
            "Overlap": f"{100 * self.overlap:.1f} cm",
            "Joint step": f"{self.step:.2f} rad",
        }


def measure(person: Person, humanoid: Humanoid, qpos: np.ndarray) -> Quality:
    robot, collisions = humanoid.robot, Collisions(humanoid.robot, humanoid.feet)
    keys = [(limb, bone) for limb in LIMBS for bone in ("upper", "lower")]
    bodies, vectors = map(np.array, zip(*(humanoid.axes[key] for key in keys), strict=True))
    data, bones, depths = mujoco.MjData(collisions.model), [], []
    for data.qpos in qpos:
        mujoco.mj_kinematics(collisions.model, data)
        bones.append(np.vecdot(data.xmat[bodies].reshape(-1, 3, 3), vectors[:, None]))
        depths.append(
            [
                -collisions.distances(data, pairs)[0].min(initial=0)
                for pairs in (collisions.floor, collisions.links)
            ]
        )
    sunk, overlap = np.abs(depths).max(axis=0)
    soles = [sole_of(robot, foot, qpos) for foot in humanoid.feet]
    planted = person.planted.T
    speeds = FPS * length(np.array([sole.moves[1:, :2] for sole in soles]))[planted[:, 1:] & planted[:, :-1]]
    return Quality(
        float(angle(np.array(bones), np.stack([person.directions[key] for key in keys], axis=1)).mean()),
        float(speeds.mean()) if speeds.size else 0.0,
        float(np.array([sole.heights for sole in soles])[planted].max(initial=sunk)),
        float(overlap),
        float(np.abs(np.diff(qpos[:, robot.joints], axis=0)).max()),
    )
