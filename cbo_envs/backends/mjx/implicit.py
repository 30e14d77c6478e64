"""The implicitfast step, with the derivatives that C MuJoCo takes and no others."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from cbo_envs.backends.mjx.internals import calling, private


def integrator(host: mujoco.MjModel) -> Any:
    derivative = functools.partial(_derivative, host, private("derivative.deriv_smooth_vel"))
    return calling("forward.implicit", {"derivative.deriv_smooth_vel": derivative})


def on_one_branch(host: mujoco.MjModel) -> np.ndarray:
    """For two degrees of freedom, whether one is the other or above it. Only those meet in C MuJoCo's matrices."""
    above = np.eye(host.nv, dtype=bool)
    for dof in np.flatnonzero(host.dof_parentid >= 0):
        above[dof] |= above[host.dof_parentid[dof]]
    return above | above.T


def _derivative(host: mujoco.MjModel, of_all: Any, model: Any, data: Any) -> Any:
    """MJX's misses that controls are clamped, that a force at a limit has no slope, and that a force across
    branches of the tree is explicit."""
    apart = ~on_one_branch(host)
    tendon_dofs = [
        host.ten_J_colind[first : first + count]
        for first, count in zip(host.ten_J_rowadr, host.ten_J_rownnz, strict=True)
    ]
    tendon_crosses = np.array([apart[np.ix_(dofs, dofs)].any() for dofs in tendon_dofs], bool)
    crosses = jnp.asarray(_driving(host, "TENDON", tendon_crosses))
    if len(sites := np.flatnonzero(host.actuator_trntype == int(mujoco.mjtTrn.mjTRN_SITE))):
        moves = data._impl.actuator_moment[sites] != 0
        crosses = crosses.at[sites].set((moves[:, :, None] & moves[:, None] & apart).any(axis=(1, 2)))
    is_implicit = ~(crosses | _is_saturated(host, model, data))[:, None]
    model = model.replace(
        actuator_gainprm=model.actuator_gainprm * is_implicit,
        actuator_biasprm=model.actuator_biasprm * is_implicit,
        tendon_damping=model.tendon_damping * ~tendon_crosses,
    )
    if not host.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL):
        limits = np.where(host.actuator_ctrllimited[:, None], host.actuator_ctrlrange, [-np.inf, np.inf])
        data = data.replace(ctrl=jnp.clip(data.ctrl, *limits.T))
    return of_all(model, data)


def _is_saturated(host: mujoco.MjModel, model: Any, data: Any) -> jax.Array:
    """For each actuator: is it at its own force limit, or at that of the joint or the tendon that it is on?"""
    force = data.actuator_force
    saturated = host.actuator_forcelimited & _reaches(force, model.actuator_forcerange)
    if host.jnt_actfrclimited.any():
        joints = host.jnt_actfrclimited & _reaches(data.qfrc_actuator[host.jnt_dofadr], model.jnt_actfrcrange)
        saturated |= _driving(host, "JOINT JOINTINPARENT", joints)
    if host.tendon_actfrclimited.any():
        members = np.array([_driving(host, "TENDON", row) for row in np.eye(host.ntendon, dtype=bool)])
        shares = jnp.where(members, force, 0)
        # MJX has scaled the shares to the limit, so their sum may be just below it.
        rounding = 8 * jnp.finfo(force.dtype).eps * jnp.abs(shares).sum(axis=1)
        tendons = _reaches(shares.sum(axis=1), model.tendon_actfrcrange, rounding)
        saturated |= _driving(host, "TENDON", host.tendon_actfrclimited & tendons)
    return saturated


def _reaches(values: jax.Array, ranges: jax.Array, slack: Any = 0.0) -> jax.Array:
    return (values <= ranges[:, 0] + slack) | (values >= ranges[:, 1] - slack)


def _driving(host: mujoco.MjModel, kinds: str, is_meant: Any) -> Any:
    """For each actuator, whether its transmission is of these kinds and its target is meant."""
    is_kind = np.isin(
        host.actuator_trntype, [int(getattr(mujoco.mjtTrn, f"mjTRN_{k}")) for k in kinds.split()]
    )
    return is_kind & is_meant[np.where(is_kind, host.actuator_trnid[:, 0], 0)] if is_kind.any() else is_kind
