"""MJX's forward pass and integrators, corrected in the places where they would part from C MuJoCo."""

import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np

from cbo_envs.support.runtime import import_mjx

Stage = Callable[[Any, Any], Any]  # (mjx.Model, mjx.Data) -> mjx.Data


def pipeline(host: mujoco.MjModel) -> tuple[Stage, Stage]:
    """The forward pass, and the integrator that follows it."""
    mjx = import_mjx()
    from mujoco.mjx._src import (
        forward as stages,
    )  # the public functions have no place for another collision stage

    collider = types.SimpleNamespace(collision=functools.partial(_collide, host))
    forward = _calling(stages._forward, fwd_position=_calling(stages.fwd_position, collision_driver=collider))
    integrators = {
        "mjINT_EULER": mjx.euler,
        "mjINT_RK4": _calling(stages.rungekutta4, _forward=forward),
        "mjINT_IMPLICITFAST": functools.partial(_implicit, host),
    }
    return forward, integrators[mujoco.mjtIntegrator(host.opt.integrator).name]


def _calling(stage: Any, **replacements: Any) -> Stage:
    """A copy of one of MJX's functions, in which some global names mean something else. MJX itself is untouched."""
    plain = inspect.unwrap(stage)
    if missing := replacements.keys() - plain.__globals__.keys():
        raise NotImplementedError(f"this release of MJX has no {', '.join(missing)}")
    return types.FunctionType(plain.__code__, plain.__globals__ | replacements, argdefs=plain.__defaults__)


def _collide(host: mujoco.MjModel, model: Any, data: Any) -> Any:
    """C MuJoCo turns the friction pyramid of a capsule on a plane along the capsule. MJX does not if it is steep."""
    data = import_mjx().collision(model, data)
    is_plane = host.geom_type == int(mujoco.mjtGeom.mjGEOM_PLANE)
    is_capsule = host.geom_type == int(mujoco.mjtGeom.mjGEOM_CAPSULE)
    if not (data._impl.ncon and is_plane.any() and is_capsule.any()):
        return data
    contact = data._impl.contact
    (first, second), normals = contact.geom.T, contact.frame[:, 0]
    across = jnp.cross(normals, data.geom_xmat[second, :, 2])
    length = jnp.linalg.norm(across, axis=1)
    turns = jnp.asarray(is_plane)[first] & jnp.asarray(is_capsule)[second] & (length > 1e-12)
    across /= jnp.where(turns, length, 1)[:, None]
    frames = jnp.stack([normals, jnp.cross(across, normals), across], axis=1)
    return data.tree_replace({"_impl.contact.frame": jnp.where(turns[:, None, None], frames, contact.frame)})


def _implicit(host: mujoco.MjModel, model: Any, data: Any) -> Any:
    """MJX's derivatives miss that controls are clamped, and that a force at its limit has no slope."""
    if host.actuator_forcelimited.any():
        low, high = host.actuator_forcerange.T
        is_free = ~host.actuator_forcelimited | ((low < data.actuator_force) & (data.actuator_force < high))
        model = model.replace(
            actuator_gainprm=model.actuator_gainprm * is_free[:, None],
            actuator_biasprm=model.actuator_biasprm * is_free[:, None],
        )
    controls = data.ctrl
    if not host.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL):
        limits = np.where(host.actuator_ctrllimited[:, None], host.actuator_ctrlrange, [-np.inf, np.inf])
        data = data.replace(ctrl=jnp.clip(controls, *limits.T))
    return import_mjx().implicit(model, data).replace(ctrl=controls)
