"""A person's motion on a humanoid, in two passes of inverse kinematics.

The first matches directions alone, with the hips on the person's path at the robot's scale. Its feet slide, as the
proportions differ. The second also holds each planted foot where the first had it on average, on the floor, and keeps
the links out of each other and out of the floor.
"""

import itertools

import mujoco
import numpy as np
from scipy.ndimage import distance_transform_edt, find_objects, gaussian_filter1d, label
from scipy.spatial.transform import Rotation

from cbo_track.retargeting.branches import LIMBS
from cbo_track.retargeting.collisions import Collisions
from cbo_track.retargeting.humanoid import Humanoid
from cbo_track.retargeting.kinematics import Goal, match, refine
from cbo_track.retargeting.person import ANKLE, LEG, Person
from cbo_track.retargeting.soles import Sole, sole_of
from cbo_track.retargeting.vectors import Z, across, angle, unit

WEIGHTS = {
    "upper": 1.0,
    "lower": 1.0,
    "hinge": 0.15,
    "left": 0.8,
    "up": 1.0,
    "foot_ahead": 0.5,
    "foot_up": 0.5,
    "hand": 0.2,
    "hand_across": 0.1,
}
HEAD_WEIGHT = 0.2
STANCE = 3.0  # what a flat, planted foot adds to the weights of its directions, as a factor
HIPS_WEIGHT, SWING_WEIGHT, PLANTED_WEIGHT = 3.0, 8.0, 30.0  # for an error of a leg's length
CLEARANCE, RISE = 0.05, 4  # of a leg, under a foot that swings; the frames in which it gets there
GAP = 0.005  # metres between planted feet
FARTHEST = 0.08  # of a leg, that a planted foot is held from where the first pass had it


def retarget(person: Person, humanoid: Humanoid) -> np.ndarray:
    """`qpos` for each of the person's frames."""
    robot, goals = humanoid.robot, _direction_goals(person, humanoid)
    ankle_height = humanoid.ankle_level - sole_of(robot, humanoid.feet[0], robot.model.qpos0[None]).heights[0]
    hips = (person.hips - ANKLE * Z) * humanoid.leg / LEG + ankle_height * Z
    on_path = Goal(*humanoid.hips, hips, HIPS_WEIGHT / humanoid.leg, is_point=True)
    free = match(robot, [*goals, on_path], _first_guess(person, humanoid, hips[0]))

    planted, soles = person.planted.T, [sole_of(robot, foot, free) for foot in humanoid.feet]
    shifts = np.array(
        [_held_still(*foot, FARTHEST * humanoid.leg) for foot in zip(soles, planted, strict=True)]
    )
    _set_apart(humanoid, free, shifts, planted)
    support = gaussian_filter1d(1.0 * planted, 1.5) + 1e-3
    for side, (foot, sole) in enumerate(zip(humanoid.feet, soles, strict=True)):
        shifts[side] = _blended(shifts[side], planted[side])
        goals.append(_foot_goal(foot, sole, shifts[side], planted[side], support[1 - side], humanoid.leg))
    shift = (support[..., None] * shifts).sum(axis=0) / support.sum(axis=0)[:, None]
    goals.append(on_path._replace(target=hips + gaussian_filter1d(shift, 3, axis=0, mode="nearest")))
    return refine(robot, goals, free, Collisions(robot, humanoid.feet))


def limb_error(person: Person, humanoid: Humanoid, qpos: np.ndarray) -> float:
    """The mean angle of thighs, shins, upper arms and forearms from the person's, in radians."""
    keys = [(limb, bone) for limb in LIMBS for bone in ("upper", "lower")]
    bodies, vectors = map(np.array, zip(*(humanoid.axes[key] for key in keys), strict=True))
    turns = np.array([data.xmat[bodies].reshape(-1, 3, 3) for data in humanoid.robot.along(qpos)])
    bones = np.vecdot(turns, vectors[:, None])
    return float(angle(bones, np.stack([person.directions[key] for key in keys], axis=1)).mean())


def _direction_goals(person: Person, humanoid: Humanoid) -> list[Goal]:
    goals = []
    for (part, axis), fixed in humanoid.axes.items():
        if (part, axis) in person.directions:
            weight = HEAD_WEIGHT if part == "head" else WEIGHTS[axis]
            if axis == "foot_up" and not humanoid.feet_roll:  # only the whole leg could level such a foot
                weight /= 4
            if axis.startswith("foot"):
                is_level = person.directions[part, "foot_up"] @ Z > 0.97
                is_flat = is_level & person.planted[:, LIMBS.index(part)]
                weight *= 1 + STANCE * gaussian_filter1d(1.0 * is_flat, 1)
            goals.append(Goal(*fixed, person.directions[part, axis], weight))
    return goals


def _first_guess(person: Person, humanoid: Humanoid, place: np.ndarray) -> np.ndarray:
    """The whole robot, turned as the person's pelvis is."""
    robot, keys = humanoid.robot, [("pelvis", "left"), ("pelvis", "up")]
    data, qpos = robot.at(robot.model.qpos0), humanoid.start.copy()
    own = [data.xmat[humanoid.hips.body].reshape(3, 3) @ humanoid.axes[key].vector for key in keys]
    turn = Rotation.align_vectors([person.directions[key][0] for key in keys], own)[0]
    turn = turn * Rotation.from_quat(qpos[robot.root[3:]], scalar_first=True)
    qpos[robot.root] = np.append(place, turn.as_quat(scalar_first=True))
    qpos[robot.joints] = qpos[robot.joints].clip(*robot.joint_limits.T)
    return qpos


def _held_still(sole: Sole, planted: np.ndarray, farthest: float) -> np.ndarray:
    """The shifts that put a foot's lowest point on the floor and at rest in each stance."""
    shift = -np.cumsum(sole.moves, axis=0)
    for stance in find_objects(label(planted)[0]):
        shift[stance] -= shift[stance].mean(axis=0)
        # A foot that the person drags along must give way.
        excess = shift[stance] - shift[stance].clip(-farthest, farthest)
        shift[stance] -= gaussian_filter1d(excess, 5, axis=0, mode="nearest")
    shift[:, 2] = -sole.heights
    return shift


def _set_apart(humanoid: Humanoid, qpos: np.ndarray, shifts: np.ndarray, planted: np.ndarray) -> None:
    """Move each stance that begins on the other foot aside. Left to the collisions, it would stand on that foot."""
    model, data = humanoid.robot.model, mujoco.MjData(humanoid.robot.model)
    geoms = [np.flatnonzero(model.body_weldid[model.geom_bodyid] == foot) for foot in humanoid.feet]
    stances = [(span, side) for side in (0, 1) for (span,) in find_objects(label(planted[side])[0])]
    for span, side in sorted(stances, key=lambda stance: stance[0].start):
        if not planted[1 - side, span.start]:
            continue
        data.qpos = qpos[span.start]
        mujoco.mj_kinematics(model, data)
        for own, shift in zip(geoms, shifts[:, span.start], strict=True):
            data.geom_xpos[own] += shift
        centres = [data.geom_xpos[own].mean(axis=0) for own in geoms]
        step = GAP * unit(across(centres[side] - centres[1 - side] + 1e-9, Z))
        while any(
            mujoco.mj_geomDistance(model, data, *pair, GAP, None) < GAP for pair in itertools.product(*geoms)
        ):
            data.geom_xpos[geoms[side]] += step
            shifts[side, span] += step


def _blended(shift: np.ndarray, planted: np.ndarray) -> np.ndarray:
    """Straight from one stance to the next."""
    if not planted.any():
        return np.zeros_like(shift)
    frames = np.arange(len(planted))
    return np.column_stack([np.interp(frames, frames[planted], part[planted]) for part in shift.T])


def _foot_goal(
    foot: int, sole: Sole, shift: np.ndarray, planted: np.ndarray, other: np.ndarray, leg: float
) -> Goal:
    """A robot's foot is long for its leg, and would scrape the floor. So it is lifted while the `other` stands."""
    heights = (sole.heights + shift[:, 2]) / leg
    clearance = CLEARANCE * other * np.minimum(distance_transform_edt(~planted) / RISE, 1)
    targets = sole.points + shift + np.outer(leg * np.maximum(clearance - heights, 0), Z)
    weights = np.where(planted, PLANTED_WEIGHT, SWING_WEIGHT * np.exp(-5 * np.abs(heights)))
    return Goal(foot, sole.local, targets, weights / leg, is_point=True)
