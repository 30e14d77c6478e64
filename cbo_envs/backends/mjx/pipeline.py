"""MJX's forward pass and integrators, corrected in the places where they would part from C MuJoCo."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import mujoco

from cbo_envs.backends.mjx import implicit
from cbo_envs.backends.mjx.collision import collision_stage
from cbo_envs.backends.mjx.internals import calling, private

Stage = Callable[[Any, Any], Any]  # (mjx.Model, mjx.Data) -> mjx.Data


class Pipeline(NamedTuple):
    make_data: Callable[[], Any]
    forward: Stage
    integrate: Stage  # follows `forward`


def pipeline(host: mujoco.MjModel) -> Pipeline:
    collide, make_data = collision_stage(host)
    softness = functools.partial(_softness, private("constraint._kbi"))
    position_stages = {
        "smooth.tendon_armature": functools.partial(
            _tendon_armature, host, private("smooth.tendon_armature")
        ),
        "collision_driver.collision": collide,
        "constraint.make_constraint": calling("constraint.make_constraint", {"_kbi": softness}),
    }
    forward = calling("forward._forward", {"fwd_position": calling("forward.fwd_position", position_stages)})
    integrators = {
        "mjINT_EULER": private("forward.euler"),
        "mjINT_RK4": calling("forward.rungekutta4", {"_forward": forward}),
        "mjINT_IMPLICITFAST": implicit.integrator(host),
    }
    integrate = integrators[mujoco.mjtIntegrator(host.opt.integrator).name]
    return Pipeline(make_data, forward, integrate)


def _tendon_armature(host: mujoco.MjModel, add_armature: Stage, model: Any, data: Any) -> Any:
    """In C MuJoCo it couples no two branches of the tree. In MJX it does, if the mass matrix is dense."""
    if not host.tendon_armature.any():
        return data
    data = add_armature(model, data)
    if data._impl.M.ndim == 1:
        return data
    return data.tree_replace({"_impl.M": data._impl.M * implicit.on_one_branch(host)})


def _softness(of_mjx: Any, model: Any, solref: Any, solimp: Any, depth: Any) -> tuple[Any, Any, Any]:
    """MJX's impedance cannot fall with depth, and with no width it is the last value in place of the mean."""
    stiffness, damping, _ = of_mjx(model, solref, solimp, depth)
    first, last = jnp.clip(solimp[:2], mujoco.mjMINIMP, mujoco.mjMAXIMP)
    low, high = jnp.minimum(first, last), jnp.maximum(first, last)
    rising = of_mjx(model, solref, jnp.array([low, high, *solimp[2:]]), depth)[2]
    impedance = jnp.where(first <= last, rising, first + last - rising)
    return stiffness, damping, jnp.where(solimp[2] <= mujoco.mjMINVAL, (first + last) / 2, impedance)
