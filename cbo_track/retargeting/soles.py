"""The point of a robot's foot that is nearest to the floor, through a clip."""

from typing import NamedTuple

import numpy as np

from cbo_track.robots import floor
from cbo_track.robots.robot import Robot


class Sole(NamedTuple):
    """For each frame."""

    points: np.ndarray
    local: np.ndarray  # the same, in the foot's frame
    heights: np.ndarray
    moves: np.ndarray  # of that point as a part of the foot, since the frame before


def sole_of(robot: Robot, foot: int, qpos: np.ndarray) -> Sole:
    pairs = robot.floor_pairs(np.flatnonzero(robot.model.body_weldid == foot))
    if not len(pairs):
        raise ValueError(f"nothing on the robot's foot, {robot.model.body(foot).name}, can touch the floor.")
    points, places, turns = np.zeros((len(qpos), 3)), np.zeros((len(qpos), 3)), np.zeros((len(qpos), 3, 3))
    heights = np.zeros(len(qpos))
    for frame, data in enumerate(robot.along(qpos)):
        heights[frame], _, points[frame] = floor.nearest(data, pairs)
        places[frame], turns[frame] = data.xpos[foot], data.xmat[foot].reshape(3, 3)
    local = np.einsum("tij,ti->tj", turns, points - places)
    before = np.maximum(np.arange(len(qpos)) - 1, 0)
    return Sole(
        points, local, heights, points - places[before] - np.einsum("tij,tj->ti", turns[before], local)
    )
