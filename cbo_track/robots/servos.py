"""Position servos in place of torque motors, as a real robot's drives have them."""

import mujoco
import numpy as np

# A servo reaches its motor's limit at an error of a radian, if its joint then swings at a frequency in this range.
SLOWEST, FASTEST = 20.0, 70.0  # rad/s, for the joint's own inertia with all others free
DAMPING_SECONDS = 0.03  # kd over kp


def add_servos(model: mujoco.MjModel) -> dict[str, tuple[float, float]]:
    """Turn the motors of `model` into servos with the same limits. Returns `(kp, kd)` by joint."""
    data, gains = mujoco.MjData(model), {}
    mujoco.mj_forward(model, data)
    for index in range(model.nactuator):
        if not _is_motor(model, index):
            continue
        joint, strength = model.actuator_trnid[index, 0], model.actuator_gainprm[index, 0]
        limits = np.array([-np.inf, np.inf])
        if model.actuator_ctrllimited[index]:
            limits = np.sort(strength * model.actuator_ctrlrange[index])
        if model.actuator_forcelimited[index]:
            limits = limits.clip(*model.actuator_forcerange[index])
        limits = np.sort(limits * model.actuator_gear[index, 0])
        most = min(limits[1], model.jnt_actfrcrange[joint, 1] if model.jnt_actfrclimited[joint] else np.inf)
        inertia = 1 / model.dof_invweight0[model.jnt_dofadr[joint]]
        kp = float(f"{np.clip(most, inertia * SLOWEST**2, inertia * FASTEST**2):.2g}")
        kd = round(DAMPING_SECONDS * kp, 6)
        model.actuator_gear[index, 0], model.actuator_gainprm[index, 0] = 1, kp
        model.actuator_biastype[index], model.actuator_biasprm[index, :3] = (
            mujoco.mjtBias.mjBIAS_AFFINE,
            (0, -kp, -kd),
        )
        model.actuator_ctrllimited[index] = False
        if np.isfinite(limits).all():
            model.actuator_forcelimited[index], model.actuator_forcerange[index] = True, limits
        if model.jnt_limited[joint] and np.isfinite(
            most
        ):  # a target beyond the joint's end gives force there
            model.actuator_ctrllimited[index] = True
            model.actuator_ctrlrange[index] = model.jnt_range[joint] + np.array([-1, 1]) * min(most / kp, 0.5)
        gains[model.joint(joint).name or f"joint{joint}"] = kp, kd
    mujoco.mj_setConst(model, data)
    return gains


def _is_motor(model: mujoco.MjModel, index: int) -> bool:
    return bool(
        model.actuator_trntype[index] == mujoco.mjtTrn.mjTRN_JOINT.value
        and model.actuator_gaintype[index] == mujoco.mjtGain.mjGAIN_FIXED.value
        and not (model.actuator_biastype[index] and model.actuator_biasprm[index].any())
    )
