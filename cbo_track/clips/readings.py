"""The ways to read a recording's numbers, and the choice among them.

A file seldom says in which order its joints and quaternions are, which axis is up, or its unit of length. Each
possible reading is turned into poses of the robot. Those that put its bodies elsewhere than the file does are out.
The others are scored by the joints' limits and the feet. The usual reading stands unless another is clearly better.
"""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from cbo_track.clips import names, plausibility
from cbo_track.clips.recording import Poses, Recording
from cbo_track.robots import floor
from cbo_track.robots.robot import Robot

QUATERNIONS = ("xyzw", "wxyz")
UP_AXES = {"z": 0, "y": 90, "-z": 180, "-y": -90}  # the turn about x, in degrees, that makes it z
UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
SOUND, POSSIBLE, CLEARLY = 0.25, 0.6, 0.6  # see plausibility.oddness
SAME_PLACE, SAME_POSE = 0.04, 0.02  # in sizes of the robot; in metres or radians
SAMPLES = 40


class Reading(NamedTuple):
    quaternion: str
    joint_order: str
    up: str
    unit: str
    turns_robots_axes: bool  # whether that axis is up in the robot's own frame too


def choose(
    robot: Robot, found: Recording, rows: slice, fps: float, name: str, quaternion: str | None, up: str | None
) -> Reading:
    """`quaternion` and `up` are what the user has decided."""
    usual = Reading(quaternion or found.quaternion, "mujoco", up or "z", "m", False)
    samples, seconds = floor.glances(rows.stop - rows.start, fps, SAMPLES)
    samples += rows.start
    poses = {
        one: as_qpos(robot, found, one, samples.ravel()) for one in _possible(robot, found, quaternion, up)
    }
    if found.bodies is not None:
        poses = _with_the_files_bodies(robot, found, poses, samples[:, 1])
    if usual in poses and plausibility.oddness(robot, poses[usual], seconds) <= SOUND:
        return usual
    scores = {one: plausibility.oddness(robot, qpos, seconds) for one, qpos in poses.items()}
    good = [one for one in scores if scores[one] <= max(SOUND, min(scores.values()) / CLEARLY)]
    good.sort(key=lambda one: (len(_differences(one, usual)), scores[one]))
    best = good[0]
    plausibility.check_limits(robot, poses[best])
    if best == usual:
        return best
    rivals = [
        one
        for one in good
        if len(_differences(one, usual)) == len(_differences(best, usual))
        and np.abs(poses[one] - poses[best]).max() > SAME_POSE
    ]
    is_doubtful = scores[best] > POSSIBLE or (found.states_quaternion and best.quaternion != usual.quaternion)
    if rivals or (usual in poses and is_doubtful):
        other = rivals[0] if rivals else usual
        first, second = (" ".join(_differences(*pair)) for pair in ((best, other), (other, best)))
        raise ValueError(
            f"it can be read in two ways, and the robot's feet do not show which. Give {first} or {second}."
        )
    warnings.warn(
        f"{name} fits the robot only with {' '.join(_differences(best, usual))}, so it is read so.",
        stacklevel=3,
    )
    return best


def _possible(robot: Robot, found: Recording, quaternion: str | None, up: str | None) -> list[Reading]:
    orders = {tuple(order): key for key, order in reversed(names.joint_orders(robot).items())}
    is_large = np.median(np.linalg.norm(found.anchor.places, axis=1)) > 8 * robot.size
    options = itertools.product(
        [quaternion] if quaternion else dict.fromkeys([found.quaternion, *QUATERNIONS]),
        ["mujoco"] if found.has_joint_names else orders.values(),
        [up] if up else UP_AXES,
        UNITS if is_large else ["m"],
        (False, True),
    )
    return [one for one in itertools.starmap(Reading, options) if one.up != "z" or not one.turns_robots_axes]


def _differences(reading: Reading, other: Reading) -> list[str]:
    """As the flags that give `reading`."""
    flags = ["--quaternion {}", "--joint-order {}", "--up {}", "lengths in {}", "(the robot's own axes too)"]
    return [
        flag.format(own) for flag, own, theirs in zip(flags, reading, other, strict=True) if own != theirs
    ]


def _with_the_files_bodies(
    robot: Robot, found: Recording, poses: dict[Reading, np.ndarray], rows: np.ndarray
) -> dict[Reading, np.ndarray]:
    assert found.bodies is not None
    misses = {
        one: plausibility.miss_of_bodies(
            robot.places(qpos[1::9]),
            UNITS[one.unit] * found.bodies[rows[::3]] @ _upright(one).as_matrix().T,
            found.body_rows,
        )
        for one, qpos in poses.items()
    }
    if (least := min(misses.values())) > SAME_PLACE * robot.size:
        raise ValueError(
            f"its bodies are {100 * least:.0f} cm from where its joints put this robot's. It is for another robot, or "
            "has its joints in another order. Name them with --joint-order."
        )
    return {one: qpos for one, qpos in poses.items() if misses[one] <= 2 * least + 1e-4}


def as_qpos(robot: Robot, found: Recording, reading: Reading, rows: np.ndarray) -> np.ndarray:
    qpos = np.tile(robot.model.qpos0, (len(rows), 1))
    order = names.joint_orders(robot)[reading.joint_order]
    qpos[:, robot.joints[order]] = found.joints[rows]
    qpos[:, robot.joints] = plausibility.within_a_turn(robot, qpos[:, robot.joints])
    places, turns = _in_our_frame(found.anchor, reading, rows)
    if found.anchor_body:
        places, turns = _base_from(robot, found.anchor_body, qpos, places, turns)
    qpos[:, robot.root] = np.hstack([places, turns.as_quat(scalar_first=True)])
    if found.item is not None and robot.item_body is not None:
        places, turns = _in_our_frame(found.item, reading, rows)
        qpos[:, robot.item] = np.hstack([places, turns.as_quat(scalar_first=True)])
    return qpos


def _upright(reading: Reading) -> Rotation:
    return Rotation.from_euler("x", UP_AXES[reading.up], degrees=True)


def _in_our_frame(poses: Poses, reading: Reading, rows: np.ndarray) -> tuple[np.ndarray, Rotation]:
    upright = _upright(reading)
    turns = upright * Rotation.from_quat(
        poses.turns[rows][:, [reading.quaternion.index(axis) for axis in "xyzw"]]
    )
    places = upright.apply(UNITS[reading.unit] * poses.places[rows])
    return places, turns * upright.inv() if reading.turns_robots_axes else turns


def _base_from(
    robot: Robot, body: int, qpos: np.ndarray, places: np.ndarray, turns: Rotation
) -> tuple[np.ndarray, Rotation]:
    """The base's poses, from the joints in `qpos` and the poses of another of the robot's bodies."""
    qpos, anchor = qpos.copy(), robot.bodies[body]
    qpos[:, robot.root] = 0, 0, 0, 1, 0, 0, 0
    relative = [np.hstack([data.xpos[anchor], data.xquat[anchor]]) for data in robot.along(qpos)]
    offsets, own_turns = np.split(np.array(relative), [3], axis=1)
    turns = turns * Rotation.from_quat(own_turns, scalar_first=True).inv()
    return places - turns.apply(offsets), turns
