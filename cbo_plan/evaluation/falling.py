"""Whether a robot is at rest, and whether it is still up."""

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from cbo_envs.closed_loop.feedback import LinearFeedback
from cbo_envs.models import disturbances

STILL, STILL_SECONDS = 0.2, 0.1  # m/s, as the root mean square over the mass; for how long before the end
TILT = 1.0  # radians
DROP = 0.4  # in sizes of the robot


def ends_at_rest(model: mujoco.MjModel, motion: LinearFeedback, speed: float = STILL) -> bool:
    data, momentum = mujoco.MjData(model), np.zeros(model.nv)
    mass = model.body_mass[model.body_weldid > 0].sum()
    for step in range(max(0, motion.steps - round(STILL_SECONDS / model.opt.timestep)), motion.steps + 1):
        data.qpos = motion.qpos[step]
        mujoco.mj_fwdPosition(model, data)
        mujoco.mj_mulM(model, data, momentum, motion.qvel[step])
        if not momentum @ motion.qvel[step] < mass * speed**2:
            return False
    return True


class Falls:
    """A fall is a base that tilts or drops, an object that drops, or a joint with no actuator that swings away."""

    def __init__(self, model: mujoco.MjModel) -> None:
        kinds, firsts, is_actuated = model.jnt_type, model.jnt_qposadr, disturbances.actuated_dofs(model)
        is_passive = ~is_actuated[model.jnt_dofadr]
        is_of_robot = np.isin(model.dof_treeid[model.jnt_dofadr], model.dof_treeid[is_actuated])
        is_free = kinds == mujoco.mjtJoint.mjJNT_FREE.value
        is_hinge = kinds == mujoco.mjtJoint.mjJNT_HINGE.value
        is_lift = (kinds == mujoco.mjtJoint.mjJNT_SLIDE.value) & is_passive & (model.jnt_axis[:, 2] > 0.9)
        self._bases = firsts[is_free & is_of_robot]
        self._heights = np.append(firsts[is_free] + 2, firsts[is_lift])
        self._hinges = firsts[is_hinge & is_of_robot]
        self._passive_hinges = firsts[is_hinge & is_of_robot & is_passive]
        self._drop = DROP * disturbances.size(model, model.dof_bodyid[is_actuated.argmax()])

    def along(self, qpos: np.ndarray, wanted: np.ndarray, *, any_joint: bool = False) -> np.ndarray:
        """For each row of `qpos`, whether it has fallen from that row of `wanted`, or from its only one."""
        errors, hinges = qpos - wanted, self._hinges if any_joint else self._passive_hinges
        fallen = (np.abs(errors[:, hinges]) > TILT).any(axis=1) | (
            errors[:, self._heights] < -self._drop
        ).any(axis=1)
        for base in self._bases:
            ups = [_up_in_the_body(poses[:, base + 3 : base + 7]) for poses in (qpos, wanted)]
            fallen |= np.sum(ups[0] * ups[1], axis=1) < np.cos(TILT)
        return fallen


def _up_in_the_body(quaternions: np.ndarray) -> np.ndarray:
    return Rotation.from_quat(np.nan_to_num(quaternions, nan=1.0), scalar_first=True).as_matrix()[:, 2]
