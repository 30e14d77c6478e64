"""The position servos that an export's controls are targets for. docs/export.md describes the arrays."""

import mujoco
import numpy as np

_ONE_NUMBER = (mujoco.mjtJoint.mjJNT_HINGE.value, mujoco.mjtJoint.mjJNT_SLIDE.value)
_INTEGRATOR = mujoco.mjtDyn.mjDYN_INTEGRATOR.value


def servo_actuators(model: mujoco.MjModel) -> list[int]:
    """Those whose torque on a joint is `kp (target - position) - kd velocity`."""
    return [
        actuator
        for actuator in range(model.nactuator)
        if model.actuator_trntype[actuator] == mujoco.mjtTrn.mjTRN_JOINT.value
        and model.jnt_type[model.actuator_trnid[actuator, 0]] in _ONE_NUMBER
        and model.actuator_gear[model.actuator_outadr[actuator], 0] == 1
        and model.actuator_dyntype[actuator] != _INTEGRATOR
        and model.actuator_gaintype[actuator] == mujoco.mjtGain.mjGAIN_FIXED.value
        and model.actuator_biastype[actuator] == mujoco.mjtBias.mjBIAS_AFFINE.value
        and model.actuator_biasprm[actuator, 0] == 0
        and 0 < model.actuator_gainprm[actuator, 0] == -model.actuator_biasprm[actuator, 1]
    ]


def torque_limit(model: mujoco.MjModel, actuator: int) -> float:
    joint = model.actuator_trnid[actuator, 0]
    of_actuator = model.actuator_forcerange[actuator, 1] if model.actuator_forcelimited[actuator] else np.inf
    of_joint = model.jnt_actfrcrange[joint, 1] if model.jnt_actfrclimited[joint] else np.inf
    return float(min(of_actuator, of_joint))


def servo_arrays(model: mujoco.MjModel) -> dict[str, np.ndarray]:
    """They are empty for a model with no servos."""
    servos = np.array(servo_actuators(model), int)
    controls, no_limits = model.actuator_ctrladr[servos], [-np.inf, np.inf]
    joints = [model.joint(joint).name or f"joint{joint}" for joint in model.actuator_trnid[servos, 0]]
    return {
        "servo_joints": np.array(joints, str),
        "servo_actuators": servos,
        "servo_kp": model.actuator_gainprm[servos, 0],
        "servo_kd": 0 - model.actuator_biasprm[servos, 2],
        "servo_target_range": np.where(
            model.actuator_ctrllimited[controls, None], model.actuator_ctrlrange[controls], no_limits
        ),
        "servo_force_range": np.where(
            model.actuator_forcelimited[servos, None], model.actuator_forcerange[servos], no_limits
        ),
    }
