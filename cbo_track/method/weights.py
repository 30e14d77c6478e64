"""What errors cost, for each second. The search and the polish share these."""

import numpy as np

from cbo_track.method.target import Target

BODIES = 300.0  # on the mean square of their distances
JOINTS, TURN = 1.0, 5.0  # on each joint's angle, and on the base's
SPEED, SPIN, JOINT_SPEED = 1.0, 0.03, 0.002
CAPTURE_POINT = 60.0  # in the search only, and more each time that it is repeated
OBJECT, OBJECT_TURN = 150.0, 5.0


def on_positions(target: Target) -> np.ndarray:
    """For each degree of freedom."""
    robot, weights = target.robot, np.zeros(target.robot.model.nv)
    weights[robot.dofs], weights[robot.root_dofs[3:]] = JOINTS, TURN
    if target.has_object:
        weights[robot.item_dofs] = np.repeat([OBJECT, OBJECT_TURN], 3)
    return weights


def on_velocities(target: Target) -> np.ndarray:
    robot, weights = target.robot, np.zeros(target.robot.model.nv)
    weights[robot.dofs], weights[robot.root_dofs] = JOINT_SPEED, np.repeat([SPEED, SPIN], 3)
    return weights
