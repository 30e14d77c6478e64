"""The links of a model, and where their frames are at qpos0."""

import mujoco
import numpy as np

FREE_JOINT, BALL_JOINT = int(mujoco.mjtJoint.mjJNT_FREE), int(mujoco.mjtJoint.mjJNT_BALL)


def quat_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    product = np.empty(4)
    mujoco.mju_mulQuat(product, first, second)
    return product


class Frames:
    """Anything that moves with a link keeps the pose in that link's frame that it has at qpos0."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self.model, self.data = model, mujoco.MjData(model)
        mujoco.mj_kinematics(model, self.data)
        self.first_dof = 1 + model.nmocap
        self.count = self.first_dof + model.nv
        self.rot, self.pos = np.tile(np.eye(3), (self.count, 1, 1)), np.zeros((self.count, 3))
        self.quat = np.tile([1.0, 0, 0, 0], (self.count, 1))
        self.link_of_joint = self.first_dof + model.jnt_dofadr
        self.link_of_body = np.zeros(model.nbody, int)
        for body in range(1, model.nbody):
            self._place_body(body)
        self.link_of_geom = self.link_of_body[model.geom_bodyid]

    def _place_body(self, body: int) -> None:
        model, data = self.model, self.data
        joints = range(model.body_jntadr[body], model.body_jntadr[body] + model.body_jntnum[body])
        is_mocap = model.body_mocapid[body] >= 0
        if not (joints or is_mocap):
            self.link_of_body[body] = self.link_of_body[model.body_parentid[body]]
            return
        last_dof = model.body_dofadr[body] + model.body_dofnum[body] - 1
        link = self.link_of_body[body] = (
            1 + model.body_mocapid[body] if is_mocap else self.first_dof + last_dof
        )
        if is_mocap or model.jnt_type[joints[0]] == FREE_JOINT:
            self.rot[link], self.pos[link] = data.xmat[body].reshape(3, 3), data.xpos[body]
            self.quat[link] = data.xquat[body]
            return
        for joint in joints:
            link, z = self.link_of_joint[joint], data.xaxis[joint]
            if model.jnt_type[joint] == BALL_JOINT:
                self.rot[link + 2], self.pos[link + 2] = data.xmat[body].reshape(3, 3), data.xanchor[joint]
                self.quat[link + 2] = data.xquat[body]
                continue
            x = np.cross(np.eye(3)[np.argmin(abs(z))], z)
            x /= np.linalg.norm(x)
            self.rot[link], self.pos[link] = np.column_stack([x, np.cross(z, x), z]), data.xanchor[joint]
            mujoco.mju_mat2Quat(self.quat[link], self.rot[link].ravel())

    def local_pos(self, links: np.ndarray | int, pos: np.ndarray) -> np.ndarray:
        return np.einsum("...ji,...j->...i", self.rot[links], pos - self.pos[links])

    def local_rot(self, links: np.ndarray | int, rot: np.ndarray) -> np.ndarray:
        return self.rot[links].swapaxes(-1, -2) @ rot.reshape(self.rot[links].shape)

    def local_quat(self, link: int, quat: np.ndarray) -> np.ndarray:
        return quat_product(self.quat[link] * [1, -1, -1, -1], quat)
