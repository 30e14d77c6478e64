"""From solref and solimp to the constants of `stages.impedance`, and the rules that mix two geoms' parameters."""

import mujoco
import numpy as np

from cbo_sim.model.allow_list import UnsupportedError, is_disabled


def softness(model: mujoco.MjModel, solref: np.ndarray, solimp: np.ndarray) -> np.ndarray:
    """For each row: the least impedance, its span, 1 / width, the midpoint, the curve's factors below and above
    that, and the stiffness and damping."""
    if ((solref[:, 0] > 0) != (solref[:, 1] > 0)).any():
        raise UnsupportedError(["a solref that mixes the standard and the direct format"])
    first, last, midpoint = np.clip(solimp[:, [0, 1, 3]], mujoco.mjMINIMP, mujoco.mjMAXIMP).T
    width, power = solimp[:, 2], exponent(solimp)
    is_flat = width <= mujoco.mjMINVAL

    time, ratio = solref.T
    is_standard = time > 0
    if not is_disabled(model, "REFSAFE"):
        time = np.maximum(time, 2 * model.opt.timestep)
    stiffness = np.where(is_standard, inverse((last * time * ratio) ** 2), -solref[:, 0] / last**2)
    damping = np.where(is_standard, 2 * inverse(last * time), -solref[:, 1] / last)
    columns = [
        np.where(is_flat, (first + last) / 2, first),
        np.where(is_flat, 0, last - first),
        np.where(is_flat, 0, inverse(width)),
        midpoint,
        midpoint ** (1 - power),
        (1 - midpoint) ** (1 - power),
        stiffness,
        damping,
    ]
    return np.column_stack(columns)


def exponent(solimp: np.ndarray) -> np.ndarray:
    return np.maximum(solimp[:, 4], 1)


def inverse(value: np.ndarray) -> np.ndarray:
    return 1 / np.maximum(value, mujoco.mjMINVAL)


def mix_friction(model: mujoco.MjModel, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if model.opt.fricmix == mujoco.mjtFricMix.mjFRICMIX_GEOMETRIC:
        return np.sqrt(first * second)
    return (np.minimum if model.opt.fricmix == mujoco.mjtFricMix.mjFRICMIX_MIN else np.maximum)(first, second)


def mix_solimp(model: mujoco.MjModel, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    mixed = (first + second) / 2
    if model.opt.solmix == mujoco.mjtSolMix.mjSOLMIX_SERIES:
        mixed[:, :2] = _harmonic_mean(first[:, :2], second[:, :2])
    return mixed


def mix_solref(model: mujoco.MjModel, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    both_standard = (first[:, :1] > 0) & (second[:, :1] > 0)
    if model.opt.solmix == mujoco.mjtSolMix.mjSOLMIX_AVERAGE:
        return np.where(both_standard, (first + second) / 2, np.minimum(first, second))
    (k1, b1), (k2, b2) = _spring_and_damper(first), _spring_and_damper(second)
    stiffness = _harmonic_mean(k1, k2)
    ratio = (k2 * b1 * inverse(2 * np.sqrt(k1)) + k1 * b2 * inverse(2 * np.sqrt(k2))) * inverse(k1 + k2)
    pure_dampers = [(k1 == 0) & (k2 == 0), k1 == 0, k2 == 0]
    damping = np.select(pure_dampers, [_harmonic_mean(b1, b2), b1, b2], 2 * np.sqrt(stiffness) * ratio)
    return np.where(both_standard, np.column_stack([2 * inverse(damping), ratio]), -np.c_[stiffness, damping])


def _spring_and_damper(solref: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    time, ratio = solref.T
    spring = np.where(time > 0, inverse((time * ratio) ** 2), -time)
    return spring, np.where(time > 0, 2 * inverse(time), -ratio)


def _harmonic_mean(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return 2 * first * second * inverse(first + second)
