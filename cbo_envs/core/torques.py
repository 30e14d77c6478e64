"""The torques that a model's actuators ask for, and by how much they exceed their limits.

MuJoCo reports forces after its clamps. A force that is not at a clamp is the one that was asked. One that is gets
computed again, as `gain * input + bias`. Where that cannot explain it, as with a muscle, it counts as 1% too large.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjtBias, mjtDyn, mjtGain, mjtTrn

from cbo_envs.models import mujoco_names
from cbo_envs.models.model_tables import is_disabled, is_hinge_or_slide, ranges

ROUNDING, UNEXPLAINED = 1e-6, 0.01  # shares of a clamp's limit

Read = Callable[[str], Any]  # a field of the state, by name


def excess(
    model: mujoco.MjModel, read: Read, limits: float | Mapping[str, float] | None, share: float
) -> Any:
    """A value for each limited joint. With no `limits`, those of other tendons and actuators follow."""
    given, asked = _forces(model, read)
    moments = constant_moments(model)
    torques = _unclamped(read("qfrc_actuator"), _joint_ranges(model), moments @ given)
    torques = torques + moments @ (asked - given)
    if limits:
        dofs, most = mujoco_names.limits_by_dof(model, limits)
        is_driven = moments[dofs].any(axis=1) | (not moments.any(axis=0).all())  # others may drive any joint
        return jnp.abs(torques[dofs[is_driven]]) - share * most[is_driven]

    pulls = _is_on_tendon(model) & (model.actuator_trnid[:, 0] == np.arange(model.ntendon)[:, None])
    (low, high), owners, gears = _limited(model)
    tendons = slice(model.nv, model.nv + model.ntendon)
    tensions = _unclamped(pulls @ given, (low[tendons], high[tendons]), pulls @ asked)
    if not len(limited := np.flatnonzero(np.isfinite(high))):
        raise ValueError("the model limits the torque of no joint. Pass limits.")
    values = jnp.concatenate([torques, tensions, asked])[limited]
    excesses = gears[limited] * jnp.maximum(values - share * high[limited], share * low[limited] - values)
    # For each owner, the places of its excesses, the last of which is repeated to fill the row.
    places = [np.flatnonzero(owners[limited] == owner) for owner in np.unique(owners[limited])]
    width = max(len(row) for row in places)
    return excesses[np.array([np.pad(row, (0, width - len(row)), "edge") for row in places])].max(axis=1)


def _limited(model: mujoco.MjModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ranges of all joints, tendons and actuators in turn, whose excess each counts as, and through which gear."""
    tendon_ranges = ranges(model.tendon_actfrclimited, model.tendon_actfrcrange)
    limits = np.hstack([_joint_ranges(model), tendon_ranges, _force_ranges(model)])
    owners, gears, moments = np.arange(limits.shape[1]), np.ones(limits.shape[1]), constant_moments(model)
    for actuator, target in enumerate(model.actuator_trnid[:, 0]):
        index = model.nv + model.ntendon + actuator
        if _is_on_tendon(model)[actuator]:
            owners[index] = model.nv + target
        elif moments[:, actuator].any():
            owners[index] = model.jnt_dofadr[target]
            gears[index] = abs(moments[owners[index], actuator])
    return limits, owners, gears


def limited_parts(model: mujoco.MjModel) -> list[str]:
    """What each value of `excess` is about, with the model's own limits."""
    parts = [("joint", joint) for joint in model.dof_jntid]
    parts += [("tendon", one) for one in range(model.ntendon)]
    parts += [("actuator", one) for one in range(model.nactuator)]
    (_, high), owners, _ = _limited(model)
    return [mujoco_names.label(model, *parts[owner]) for owner in np.unique(owners[np.isfinite(high)])]


def limits_of_joints(model: mujoco.MjModel) -> np.ndarray:
    """`(2, nv)`: the least and the most torque that the actuators can give each degree of freedom."""
    moments = constant_moments(model)
    reach = np.sort(moments * np.where(moments, _force_ranges(model)[:, None], 0), axis=0).sum(axis=2)
    reach[:, ~moments.any(axis=1)] = [[-np.inf], [np.inf]]
    return reach.clip(*_joint_ranges(model))


def asked_of_joints(
    model: mujoco.MjModel, changes: Mapping[str, np.ndarray], states: Mapping[str, np.ndarray]
) -> np.ndarray:
    """`(rows, nv)` in NumPy, for rows of `qpos`, `qvel`, `act` and `ctrl`, and a model with `changes`.

    It is NaN for a degree of freedom that has no affine actuator with a constant moment.
    """
    moments, signal = constant_moments(model), states["ctrl"][:, model.actuator_ctrladr]
    signal = np.where(_is_motor(model), signal, signal.clip(*_control_ranges(model)))
    if model.na:
        signal = np.where(model.actuator_actadr >= 0, states["act"][:, model.actuator_actadr], signal)
    length = states["qpos"][:, model.jnt_qposadr[model.dof_jntid]] @ moments
    velocity = states["qvel"] @ moments
    forces = _affine(model, changes["actuator_gainprm"], changes["actuator_biasprm"], length, velocity)
    is_known = moments.any(axis=1) & ~moments[:, ~_is_affine(model)].any(axis=1)
    return np.where(is_known, (forces[0] * signal + forces[1]) @ moments.T, np.nan)


def _affine(
    model: mujoco.MjModel, gains: np.ndarray, biases: np.ndarray, length: Any, velocity: Any
) -> tuple[Any, Any]:
    """Each actuator's gain and bias."""
    has_affine_gain = model.actuator_gaintype == mjtGain.mjGAIN_AFFINE.value
    has_affine_bias = model.actuator_biastype == mjtBias.mjBIAS_AFFINE.value
    gain = gains[:, 0] + has_affine_gain * (gains[:, 1] * length + gains[:, 2] * velocity)
    return gain, has_affine_bias * (biases[:, 0] + biases[:, 1] * length + biases[:, 2] * velocity)


def _forces(model: mujoco.MjModel, read: Read) -> tuple[Any, Any]:
    """What each actuator gives, and what it asks for. A motor's `ctrlrange` is a clamp too, and a servo's is not."""
    given, length, velocity = (
        read(f"actuator_{name}")[model.actuator_outadr] for name in ("force", "length", "velocity")
    )
    control = signal = within = read("ctrl")[model.actuator_ctrladr]
    if not is_disabled(model, mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL):
        signal = within = jnp.clip(control, *_control_ranges(model))
    if model.na:
        signal = jnp.where(model.actuator_actadr >= 0, read("act")[model.actuator_actadr], within)

    gain, bias = _affine(model, model.actuator_gainprm, model.actuator_biasprm, length, velocity)
    factors = read("gain_factors")
    estimate = _is_affine(model) * factors * (gain * signal + bias)

    asked = _unclamped(given, ranges(model.actuator_forcelimited, model.actuator_forcerange), estimate)
    # A tendon's clamp scales all its actuators down, so that none need be at a limit of its own.
    is_scaled = _is_on_tendon(model) & np.isin(
        model.actuator_trnid[:, 0], np.flatnonzero(model.tendon_actfrclimited)
    )
    asked = jnp.where(is_scaled & _is_affine(model), estimate, asked)
    return given, asked + _is_motor(model) * factors * gain * (control - within)


def _unclamped(values: Any, limits: Any, estimates: Any) -> Any:
    """`values` before they were clamped to `limits`, given `estimates` of that."""
    (low, high), slack = limits, ROUNDING * jnp.abs(values)
    side = 1.0 * (values >= high - slack) - (values <= low + slack)
    beyond = side * (estimates - values)
    return values + side * jnp.where(beyond >= -slack, beyond, UNEXPLAINED * jnp.abs(values))


def constant_moments(model: mujoco.MjModel) -> np.ndarray:
    """`(nv, actuators)`: from the forces of those on a hinge, a slide or a fixed tendon to the joints' torques."""
    moments = np.zeros((model.nv, model.nactuator))
    for actuator, target in enumerate(model.actuator_trnid[:, 0]):
        kind = model.actuator_trntype[actuator]
        if kind <= mjtTrn.mjTRN_JOINTINPARENT.value and is_hinge_or_slide(model)[target]:
            moments[model.jnt_dofadr[target], actuator] = 1
        elif kind == mjtTrn.mjTRN_TENDON and model.tendon_type[target] == mujoco.mjtTendon.mjTENDON_FIXED:
            wraps = model.tendon_adr[target] + np.arange(model.tendon_num[target])
            moments[model.jnt_dofadr[model.wrap_objid[wraps]], actuator] = model.wrap_prm[wraps]
    return moments * model.actuator_gear[model.actuator_outadr, 0]


def _joint_ranges(model: mujoco.MjModel) -> np.ndarray:
    return ranges(model.jnt_actfrclimited, model.jnt_actfrcrange)[:, model.dof_jntid]


def _control_ranges(model: mujoco.MjModel) -> np.ndarray:
    return ranges(model.actuator_ctrllimited, model.actuator_ctrlrange)[:, model.actuator_ctrladr]


def _force_ranges(model: mujoco.MjModel) -> np.ndarray:
    """Each actuator's `forcerange`, cut to what a motor's `ctrlrange` gives."""
    limits, motors = ranges(model.actuator_forcelimited, model.actuator_forcerange), _is_motor(model)
    by_control = np.sort(_control_ranges(model)[:, motors] * model.actuator_gainprm[motors, 0], axis=0)
    limits[:, motors] = np.clip(by_control, *limits[:, motors])
    return limits


def _is_on_tendon(model: mujoco.MjModel) -> np.ndarray:
    return model.actuator_trntype == mjtTrn.mjTRN_TENDON.value


def _is_affine(model: mujoco.MjModel) -> np.ndarray:
    return (
        (model.actuator_gaintype <= mjtGain.mjGAIN_AFFINE.value)
        & (model.actuator_biastype <= mjtBias.mjBIAS_AFFINE.value)
        & (model.actuator_plugin < 0)
    )


def _is_motor(model: mujoco.MjModel) -> np.ndarray:
    """Whether the force is a multiple of the control, at once or after a filter."""
    is_multiple = (model.actuator_gainprm[:, 0] != 0) & ~model.actuator_biasprm.any(axis=1)
    return _is_affine(model) & is_multiple & (model.actuator_dyntype != mjtDyn.mjDYN_INTEGRATOR.value)
