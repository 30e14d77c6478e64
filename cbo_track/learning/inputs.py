"""What the network is given: errors from the plan, what they mean for the balance, and a code for the time.

The errors are in the anchor's orientation, the gyro, the joints' angles and their speeds. The last action follows.
"""

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from cbo_track.learning.reference import Reference
from cbo_track.learning.standing import heading

CORRECTION = 0.25  # radians on the plan's command, for an action of 1
SIZES = (0.1, 0.7, 0.15, 2.0, 1.0)  # the usual ones of the errors and of the action
FOOT_PLACE, FOOT_SPEED = 0.05, 0.4  # the same, in m and m/s
LARGEST = 6.0  # of an input, in its usual size
CODE, AHEAD = 24, (0, 5, 12)  # a code's size, and the frames from which it is made


def sizes(joints: int) -> np.ndarray:
    return np.repeat(SIZES, [3, 3, joints, joints, joints]).astype(np.float32)


def balance_maps(reference: Reference) -> np.ndarray:
    """`(frames, errors, 6 feet)`: to the errors in each foot's place and velocity from the centre of mass.

    They hold to first order, along the plan's heading. For a foot that stands, they show where the robot falls to.
    """
    robot, model, dofs = reference.robot, reference.robot.model, reference.dofs
    base = robot.root_dofs[3:]
    of_centre, of_foot, of_anchor = np.zeros((3, 3, model.nv))
    maps = np.zeros((len(reference.qpos), len(reference.feet), 2, 3, 6 + 2 * len(dofs)))
    for data, turn, of_frame in zip(robot.along(reference.qpos), reference.anchor_turns, maps, strict=True):
        mujoco.mj_comPos(model, data)
        mujoco.mj_jacSubtreeCom(model, data, of_centre, robot.bodies[0])
        mujoco.mj_jacBody(model, data, None, of_anchor, reference.anchor)
        facing = Rotation.from_euler("z", -heading(data.qpos[robot.root[3:]])).as_matrix()
        for foot, (place, velocity) in zip(reference.feet, of_frame, strict=True):
            mujoco.mj_jacBody(model, data, of_foot, None, foot)
            jacobian = facing @ (of_foot - of_centre)
            by_turning = jacobian[:, base] @ of_anchor[:, base].T
            place[:, :3] = -by_turning @ turn  # the error is the plan's orientation, as seen from the robot's
            place[:, 6 : 6 + len(dofs)] = jacobian[:, dofs] - by_turning @ of_anchor[:, dofs]
            velocity[:, 3:6], velocity[:, 6 + len(dofs) :] = jacobian[:, base], jacobian[:, dofs]
    maps *= sizes(len(dofs))[: maps.shape[-1]] / np.array([FOOT_PLACE, FOOT_SPEED])[:, None, None]
    return np.ascontiguousarray(maps.reshape(len(maps), -1, maps.shape[-1]).transpose(0, 2, 1), np.float32)


def first_codes(reference: Reference) -> np.ndarray:
    """The principal components of the motion around each frame, so that like moments begin with like codes."""
    robot, frames, turns = reference.robot, np.arange(len(reference.qpos)), reference.anchor_turns
    heights = reference.bodies["body_pos"][:, reference.feet - 1, 2]
    state = np.hstack(
        [
            reference.qpos[:, robot.joints[robot.leg_joints]] / 0.3,
            reference.qpos[:, robot.joints],
            np.einsum("ni,nij->nj", reference.qvel[:, robot.root_dofs[:3]], turns) / 0.5,
            turns[:, 2] / 0.2,
            2 * np.tanh((heights - heights[0]) / 0.03),
        ]
    )
    around = np.hstack([state[np.minimum(frames + ahead, frames[-1])] for ahead in AHEAD])
    components, values, _ = np.linalg.svd(around - around.mean(axis=0), full_matrices=False)
    return components[:, :CODE] * np.sqrt(len(frames) * values[:CODE] / values[:CODE].mean())
