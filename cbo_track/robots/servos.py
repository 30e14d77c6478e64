"""Position servos, as a real robot's drives are given them."""

import math

import mujoco
import numpy as np

from cbo_envs.export.servos import servo_actuators, torque_limit

# A servo reaches its motor's limit at an error of a radian, if its joint then swings at a frequency in this range.
SLOWEST, FASTEST = 20.0, 70.0  # rad/s, for the joint's own inertia with all others free
DAMPING_SECONDS = 0.03  # kd over kp

# BeyondMimic's rule, which the public runners for the G1 follow: each rotor alone swings at 10 Hz, overdamped.
ROTOR_FREQUENCY, ROTOR_DAMPING_RATIO = 20 * math.pi, 2.0
# The reflected inertia of each kind of drive, by its torque limit. The figures are those of Menagerie's g1_mjx.xml.
ROTORS = {"unitree_g1": {5: 0.00425, 25: 0.003609725, 50: 0.00721945, 88: 0.01017752004, 139: 0.025101925}}


def set_servos(model: mujoco.MjModel, menagerie_name: str | None) -> None:
    """Turn the torque motors of `model` into servos with the same limits, whose targets are not clamped.

    The servos in a user's own file stay as they are. Menagerie's are made for a simulator: their targets end with
    the joint's range, which withholds most of the torque there, and some have no damping of their own.
    """
    rotors, servos = ROTORS.get(menagerie_name or "", {}), servo_actuators(model)
    for actuator in range(model.nactuator):
        if _is_motor(model, actuator):
            _limit_force_in_place_of_control(model, actuator)
        elif menagerie_name is None or actuator not in servos:
            continue
        model.actuator_ctrllimited[actuator] = False
        joint = model.actuator_trnid[actuator, 0]
        limit = torque_limit(model, actuator)
        if limit in rotors:
            kp = rotors[int(limit)] * ROTOR_FREQUENCY**2
            set_gains(model, actuator, kp, 2 * ROTOR_DAMPING_RATIO * kp / ROTOR_FREQUENCY)
        elif actuator not in servos or not model.actuator_biasprm[actuator, 2]:
            inertia = 1 / model.dof_invweight0[model.jnt_dofadr[joint]]
            kp = float(f"{np.clip(limit, inertia * SLOWEST**2, inertia * FASTEST**2):.2g}")
            set_gains(model, actuator, kp, round(DAMPING_SECONDS * kp, 6))
    mujoco.mj_setConst(model, mujoco.MjData(model))


def _is_motor(model: mujoco.MjModel, actuator: int) -> bool:
    return bool(
        model.actuator_trntype[actuator] == mujoco.mjtTrn.mjTRN_JOINT.value
        and model.actuator_gaintype[actuator] == mujoco.mjtGain.mjGAIN_FIXED.value
        and not (model.actuator_biastype[actuator] and model.actuator_biasprm[actuator].any())
    )


def _limit_force_in_place_of_control(model: mujoco.MjModel, motor: int) -> None:
    """The gear becomes 1, so that the force is the joint's torque."""
    limits = np.array([-np.inf, np.inf])
    if model.actuator_ctrllimited[motor]:
        limits = np.sort(model.actuator_gainprm[motor, 0] * model.actuator_ctrlrange[motor])
    if model.actuator_forcelimited[motor]:
        limits = limits.clip(*model.actuator_forcerange[motor])
    if np.isfinite(limits).all():
        model.actuator_forcelimited[motor] = True
        model.actuator_forcerange[motor] = np.sort(limits * model.actuator_gear[motor, 0])
    model.actuator_gear[motor, 0] = 1


def set_gains(model: mujoco.MjModel, actuator: int, kp: float, kd: float) -> None:
    model.actuator_gainprm[actuator, 0] = kp
    model.actuator_biastype[actuator] = mujoco.mjtBias.mjBIAS_AFFINE
    model.actuator_biasprm[actuator, :3] = 0, -kp, -kd
