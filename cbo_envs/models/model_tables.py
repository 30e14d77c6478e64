"""Common readings of MuJoCo's arrays."""

import mujoco
import numpy as np

UNLIMITED = (-np.inf, np.inf)


def ranges(is_limited: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The lows and the highs."""
    return np.where(is_limited[:, None], limits, UNLIMITED).T


def is_hinge_or_slide(model: mujoco.MjModel) -> np.ndarray:
    """For each joint."""
    return model.jnt_type >= mujoco.mjtJoint.mjJNT_SLIDE.value


def is_translation(model: mujoco.MjModel) -> np.ndarray:
    """For each degree of freedom."""
    kinds, places = model.jnt_type[model.dof_jntid], np.arange(model.nv) - model.jnt_dofadr[model.dof_jntid]
    is_free = kinds == mujoco.mjtJoint.mjJNT_FREE.value
    return (kinds == mujoco.mjtJoint.mjJNT_SLIDE.value) | (is_free & (places < 3))


def is_disabled(model: mujoco.MjModel, *flags: mujoco.mjtDisableBit) -> bool:
    """Whether any of them is."""
    return any(model.opt.disableflags & int(flag) for flag in flags)


def actuator_moments(model: mujoco.MjModel, data: mujoco.MjData) -> np.ndarray:
    """`(nout, nv)`."""
    return dense(model, data.actuator_moment, data.moment_rownnz, data.moment_rowadr, data.moment_colind)


def dense(
    model: mujoco.MjModel, values: np.ndarray, counts: np.ndarray, starts: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    matrix = np.zeros((len(counts), model.nv))
    mujoco.mju_sparse2dense(matrix, values, counts, starts, columns)
    return matrix
