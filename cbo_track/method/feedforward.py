"""Commands that would give a kinematic motion, by inverse dynamics. They are where the search starts.

Contacts take what no actuator can: the forces on the base and on an object. They are found by least squares within
friction pyramids, at whatever is near the floor.
"""

import mujoco
import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.optimize import nnls

from cbo_track.robots import floor
from cbo_track.robots.robot import RATE, Robot

NEAR = 0.025  # metres above the clip's floor
FRICTION, RIDGE = 0.5, 0.03
SMOOTHING = 2.0  # rows
GRIP = 4.0  # in weights of the object
GRIP_REACH, GRIP_LEAD = 0.1, 15  # metres from the object, and rows before it is lifted


def feedforward(
    robot: Robot, qpos: np.ndarray, qvel: np.ndarray, level: float, *, has_object: bool
) -> np.ndarray:
    """`(rows, nu)` for a motion at the commands' rate, whose floor is at the height `level`."""
    model, data = robot.model, mujoco.MjData(robot.model)
    qacc = gaussian_filter1d(np.gradient(qvel, axis=0) * RATE, SMOOTHING, axis=0, mode="nearest")
    forces, idle = np.zeros((2, len(qpos), model.nu))
    needed, moments, bias = np.zeros(model.nv), np.zeros((model.nu, model.nv)), model.actuator_biasprm
    free = np.concatenate([robot.root_dofs, robot.item_dofs])
    grips = _grips(robot, qpos) if has_object else np.zeros_like(qvel)
    for row in range(len(qpos)):
        data.qpos, data.qvel, data.qacc = qpos[row], qvel[row], qacc[row]
        data.qpos[[robot.root[2], *robot.item[2:3]]] -= level + NEAR
        mujoco.mj_fwdPosition(model, data)
        mujoco.mj_fwdVelocity(model, data)
        mujoco.mj_mulM(model, data, needed, data.qacc)
        needed += data.qfrc_bias - data.qfrc_passive + grips[row]
        if len(pushes := _pushes(model, data)):
            ridge = RIDGE * np.eye(len(pushes))
            sizes = nnls(np.vstack([pushes[:, free].T, ridge]), np.pad(needed[free], (0, len(pushes))))[0]
            needed -= sizes @ pushes
        mujoco.mju_sparse2dense(
            moments, data.actuator_moment, data.moment_rownnz, data.moment_rowadr, data.moment_colind
        )
        forces[row] = np.linalg.lstsq(moments.T, needed)[0]
        idle[row] = bias[:, 0] + bias[:, 1] * data.actuator_length + bias[:, 2] * data.actuator_velocity
    gains = model.actuator_gainprm[:, 0]
    return (gaussian_filter1d(forces, SMOOTHING, axis=0, mode="nearest") - idle) / np.where(
        gains, gains, np.inf
    )


def _grips(robot: Robot, qpos: np.ndarray) -> np.ndarray:
    """`(rows, nv)`: the generalized force with which the hands squeeze an object, while it is off the floor.

    A clip's hands only come near the object, and a soft servo would let it slip.
    """
    model, item = robot.model, np.array([robot.item_body])
    tips = np.setdiff1d(
        robot.bodies, [*model.body_parentid, *model.jnt_bodyid[robot.joint_ids[robot.leg_joints]]]
    )
    heights = np.array([floor.clearance(robot, pose, item) for pose in qpos])
    is_carried = maximum_filter1d(heights, 2 * GRIP_LEAD + 1) > max(heights.min(), 0) + NEAR
    reach = GRIP_REACH + model.geom_rbound[model.geom_bodyid == robot.item_body].max()
    force = GRIP * model.body_subtreemass[robot.item_body] * np.linalg.norm(model.opt.gravity)
    grips, jacobian = np.zeros((len(qpos), model.nv)), np.zeros((3, model.nv))
    for row, data in zip(np.flatnonzero(is_carried), robot.along(qpos[is_carried]), strict=True):
        mujoco.mj_comPos(model, data)
        hands = tips[np.linalg.norm(data.xipos[tips] - data.xipos[item], axis=1) < reach]
        for hand in hands if len(hands) > 1 else ():
            inward = data.xipos[hands].mean(axis=0) - data.xipos[hand]
            mujoco.mj_jacBodyCom(model, data, jacobian, None, hand)
            grips[row] += force * inward / max(np.linalg.norm(inward), 1e-6) @ jacobian
    return grips


def _pushes(model: mujoco.MjModel, data: mujoco.MjData) -> np.ndarray:
    """`(edges, nv)`: the generalized force of each edge of each contact's pyramid, between different trees."""
    pushes, jacobians = [], np.zeros((2, 3, model.nv))
    for contact in data.contact:
        bodies = model.geom_bodyid[contact.geom]
        if model.body_rootid[bodies[0]] == model.body_rootid[bodies[1]]:
            continue
        for body, jacobian in zip(bodies, jacobians, strict=True):
            mujoco.mj_jac(model, data, jacobian, None, contact.pos, body)
        normal, *tangents = contact.frame.reshape(3, 3) @ (jacobians[1] - jacobians[0])
        pushes += [normal + side * FRICTION * tangent for tangent in tangents for side in (-1, 1)]
    return np.array(pushes)
