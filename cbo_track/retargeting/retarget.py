"""A person's motion on a humanoid, in two passes of inverse kinematics.

The first matches directions alone, with the hips on the person's path at the robot's scale. Its feet slide, as the
proportions differ. The second also holds each planted foot where the first had it on average, on the floor, and keeps
the links out of each other and out of the floor.
"""

import mujoco
import numpy as np
from scipy.ndimage import find_objects, gaussian_filter1d, label
from scipy.spatial.transform import Rotation

from cbo_track.retargeting.collisions import Collisions
from cbo_track.retargeting.humanoid import Humanoid
from cbo_track.retargeting.kinematics import Goal, follow
from cbo_track.retargeting.person import ANKLE, LEG, Person
from cbo_track.retargeting.soles import Sole, sole_of
from cbo_track.retargeting.vectors import Z

WEIGHTS = {
    "upper": 1.0,
    "lower": 1.0,
    "hinge": 0.15,
    "left": 0.7,
    "up": 0.7,
    "foot ahead": 0.3,
    "foot up": 0.7,
    "hand": 0.2,
    "hand across": 0.1,
}
HEAD_WEIGHT, HIPS_WEIGHT, PLANTED_WEIGHT = 0.2, 1.5, 20.0  # the last two for an error of a leg's length
FARTHEST = 0.08  # of a leg, that a planted foot is held from where the first pass had it


def retarget(person: Person, humanoid: Humanoid) -> np.ndarray:
    """`qpos` for each of the person's frames."""
    robot, goals = humanoid.robot, _direction_goals(person, humanoid)
    ankle_height = (
        humanoid.ankle_level - sole_of(robot, humanoid.feet[0], robot.model.qpos0[None]).points[0, 2]
    )
    hips = (person.hips - ANKLE * Z) * humanoid.leg / LEG + ankle_height * Z
    on_path = Goal(*humanoid.hips, hips, HIPS_WEIGHT / humanoid.leg, is_point=True)
    free = follow(robot, [*goals, on_path], _first_guess(person, humanoid, hips[0]))

    shifts, holds = [], []
    for foot, planted in zip(humanoid.feet, person.planted.T, strict=True):
        sole = sole_of(robot, foot, free)
        shifts.append(_shift(sole, planted, FARTHEST * humanoid.leg))
        holds.append(np.maximum(planted, 0.2 * gaussian_filter1d(1.0 * planted, 2)))
        goals.append(
            Goal(
                foot,
                sole.local,
                sole.points + shifts[-1],
                PLANTED_WEIGHT / humanoid.leg * holds[-1],
                is_point=True,
            )
        )
    shares = np.array(holds)[..., None] + 1e-3
    hips = hips + gaussian_filter1d(
        (shares * shifts).sum(axis=0) / shares.sum(axis=0), 3, axis=0, mode="nearest"
    )
    return follow(robot, [*goals, on_path._replace(target=hips)], free[0], Collisions(robot, humanoid.feet))


def _direction_goals(person: Person, humanoid: Humanoid) -> list[Goal]:
    goals = []
    for (part, axis), fixed in humanoid.axes.items():
        if (part, axis) in person.directions:
            weight = HEAD_WEIGHT if part == "head" else WEIGHTS[axis]
            if axis == "foot up" and not humanoid.feet_roll:  # only the whole leg could level such a foot
                weight /= 3
            goals.append(Goal(*fixed, person.directions[part, axis], weight))
    return goals


def _first_guess(person: Person, humanoid: Humanoid, place: np.ndarray) -> np.ndarray:
    """The whole robot, turned as the person's pelvis is."""
    robot, keys = humanoid.robot, [("pelvis", "left"), ("pelvis", "up")]
    data, qpos = mujoco.MjData(robot.model), humanoid.start.copy()
    mujoco.mj_kinematics(robot.model, data)
    own = [data.xmat[humanoid.hips.body].reshape(3, 3) @ humanoid.axes[key].vector for key in keys]
    turn = Rotation.align_vectors([person.directions[key][0] for key in keys], own)[0]
    turn = turn * Rotation.from_quat(qpos[robot.root[3:]], scalar_first=True)
    qpos[robot.root] = np.append(place, turn.as_quat(scalar_first=True))
    return qpos


def _shift(sole: Sole, planted: np.ndarray, farthest: float) -> np.ndarray:
    """What puts a foot's lowest point on the floor and at rest in each stance. Between stances it blends."""
    shift = -np.cumsum(sole.moves, axis=0)
    if not planted.any():
        return np.zeros_like(shift)
    for stance in find_objects(label(planted)[0]):
        shift[stance] -= shift[stance].mean(axis=0)
        excess = shift[stance] - shift[stance].clip(
            -farthest, farthest
        )  # of a foot that the person drags along
        shift[stance] -= gaussian_filter1d(excess, 5, axis=0, mode="nearest")
    shift[:, 2] = -sole.heights
    frames = np.arange(len(planted))
    return np.column_stack([np.interp(frames, frames[planted], part[planted]) for part in shift.T])
