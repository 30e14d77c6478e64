"""The data that a MuJoCo task starts from: a keyframe, and the positions and velocities that the user sets."""

from collections.abc import Mapping
from typing import Any

import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.models.model_tables import is_disabled
from cbo_envs.models.mujoco_names import find, joint_slices, mocap_index

_QUATERNION_OFFSETS = {int(mujoco.mjtJoint.mjJNT_FREE): 3, int(mujoco.mjtJoint.mjJNT_BALL): 0}


def start_data(model: mujoco.MjModel, keyframe: Any, qpos: Any, qvel: Any, mocap: Any) -> mujoco.MjData:
    data = mujoco.MjData(model)
    if keyframe is not None:
        mujoco.mj_resetDataKeyframe(model, data, _keyframe_index(model, keyframe))
    if qpos is not None:
        _set_joints(model, "qpos", data.qpos, qpos)
        for joint, (kind, first) in enumerate(zip(model.jnt_type, model.jnt_qposadr, strict=True)):
            if kind in _QUATERNION_OFFSETS:
                quaternion = data.qpos[first + _QUATERNION_OFFSETS[kind] :][:4]
                quaternion[:] = _unit(f"qpos of joint {model.joint(joint).name or joint!r}", quaternion)
    if qvel is not None:
        _set_joints(model, "qvel", data.qvel, qvel)
    for field, values in (("qpos", qpos), ("qvel", qvel)):
        if isinstance(values, Mapping):
            _move_coupled_joints(model, data, field, {find(model, "joint", name) for name in values})
    if not isinstance(mocap, Mapping | None):
        raise ValueError(f"mocap must be a dict from bodies' names to poses, got {checks.shown(mocap)}.")
    for name, pose in (mocap or {}).items():
        _set_mocap(data, mocap_index(model, name), f"mocap[{name!r}]", pose)
    return data


def _keyframe_index(model: mujoco.MjModel, keyframe: Any) -> int:
    is_index = isinstance(keyframe, int | np.integer) and not isinstance(keyframe, bool)
    if is_index and 0 <= keyframe < model.nkey:
        return int(keyframe)
    names = [model.key(i).name or str(i) for i in range(model.nkey)]
    return names.index(checks.choice("keyframe", keyframe, names))


def _set_joints(model: mujoco.MjModel, field: str, target: np.ndarray, values: Any) -> None:
    """From a whole array, or from a dict by joint."""
    if not isinstance(values, Mapping):
        target[:] = checks.finite_array(field, np.atleast_1d(checks.real_array(field, values)), target.shape)
        return
    for name, value in values.items():
        positions, velocities = joint_slices(model, name)
        _set_joints(model, f"{field}[{name!r}]", target[positions if field == "qpos" else velocities], value)


def _move_coupled_joints(model: mujoco.MjModel, data: mujoco.MjData, field: str, given: set[int]) -> None:
    """Set `field` of the joints that equalities tie to those `given`: `y - y0 = polynomial(x - x0)`."""
    if is_disabled(model, mujoco.mjtDisableBit.mjDSBL_EQUALITY, mujoco.mjtDisableBit.mjDSBL_CONSTRAINT):
        return
    is_coupling = (
        (model.eq_type == int(mujoco.mjtEq.mjEQ_JOINT)) & (model.eq_obj2id >= 0) & (data.eq_active != 0)
    )
    couplings = [
        (model.eq_obj1id[i], model.eq_obj2id[i], model.eq_data[i, :5]) for i in np.flatnonzero(is_coupling)
    ]
    known = set(given)
    while waiting := [coupling for coupling in couplings if (coupling[0] in known) != (coupling[1] in known)]:
        follower, leader, coefficients = waiting[0]
        curve = np.polynomial.Polynomial(coefficients)
        (y, x), (dy, dx) = model.jnt_qposadr[[follower, leader]], model.jnt_dofadr[[follower, leader]]
        if follower in known and (coefficients[2:].any() or not coefficients[1]):
            names = [model.joint(joint).name for joint in (follower, leader)]
            raise ValueError(
                f"{field}: {names[0]!r} follows {names[1]!r}, but does not fix it. Set that joint too."
            )
        if field == "qvel" and leader in known:
            data.qvel[dy] = curve.deriv()(data.qpos[x] - model.qpos0[x]) * data.qvel[dx]
        elif field == "qvel":
            data.qvel[dx] = data.qvel[dy] / coefficients[1]
        elif leader in known:
            data.qpos[y] = model.qpos0[y] + curve(data.qpos[x] - model.qpos0[x])
        else:
            data.qpos[x] = (
                model.qpos0[x] + (data.qpos[y] - model.qpos0[y] - coefficients[0]) / coefficients[1]
            )
        known |= {follower, leader}


def _set_mocap(data: mujoco.MjData, index: int, what: str, pose: Any) -> None:
    if not isinstance(pose, Mapping):
        numbers = checks.finite_array(what, pose, (-1,))
        if len(numbers) not in (3, 7):
            raise ValueError(
                f"{what} must be a position (x, y, z), a position and a quaternion (x, y, z, w, x, y, z), or a "
                f"dict with 'pos', 'quat' or both; got {len(numbers)} numbers."
            )
        pose = {"pos": numbers[:3]} | ({"quat": numbers[3:]} if len(numbers) == 7 else {})
    for key, value in pose.items():
        if checks.choice(f"key of {what}", key, ("pos", "quat")) == "pos":
            data.mocap_pos[index] = checks.finite_array(f"{what}['pos']", value, (3,))
        else:
            data.mocap_quat[index] = _unit(what, checks.finite_array(f"{what}['quat']", value, (4,)))


def _unit(what: str, quaternion: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(quaternion)
    if length < 1e-9:
        raise ValueError(f"{what} has a quaternion of zeros. No rotation is (1, 0, 0, 0).")
    return quaternion if abs(length - 1) < 1e-12 else quaternion / length
