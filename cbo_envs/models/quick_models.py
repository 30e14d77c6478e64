"""Quicker physics for a search. `cbo_plan/search/physics.py` has the trial of whether it is near enough."""

import copy
from typing import NamedTuple

import mujoco
import numpy as np


class Rough(NamedTuple):
    """Liberties with a task's physics: a longer step, and capsules in place of meshes."""

    timestep: float | None = None
    capsules: bool = False


def quick_model(model: mujoco.MjModel, timestep: float | None = None) -> mujoco.MjModel:
    """A copy that the SIMD lanes can step.

    It has MuJoCo's default solver in place of one that is cut short, of another kind, or followed by noslip. With a
    longer `timestep` it gets the integrator implicitfast, which keeps stiff servos stable there.
    """
    model, defaults = copy.copy(model), mujoco.MjOption()
    for name in ("solver", "iterations", "ls_iterations", "tolerance", "noslip_iterations"):
        setattr(model.opt, name, getattr(defaults, name))
    if timestep is not None:
        model.opt.timestep = timestep
        model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    return model


def loose_meshes(model: mujoco.MjModel, data: mujoco.MjData) -> np.ndarray:
    """Those that a capsule may stand for: they move and collide, and unlike feet touch nothing in `data`."""
    mujoco.mj_forward(model, data)
    is_mesh = model.geom_type == mujoco.mjtGeom.mjGEOM_MESH.value
    collides = (model.geom_contype | model.geom_conaffinity) > 0
    moves = model.body_weldid[model.geom_bodyid] > 0
    return np.setdiff1d(np.flatnonzero(is_mesh & collides & moves), data.contact.geom)


def make_capsules(model: mujoco.MjModel, geoms: np.ndarray) -> None:
    """The lanes collide capsules themselves, and leave meshes to MuJoCo. Frames and masses stay.

    MuJoCo lays a mesh's z axis along its length.
    """
    centers, extents = np.split(model.geom_aabb[geoms], 2, axis=1)
    sizes = extents - np.abs(centers)
    radii, ends = sizes.min(axis=1), sizes[:, 2]
    model.geom_type[geoms], model.geom_dataid[geoms] = mujoco.mjtGeom.mjGEOM_CAPSULE, -1
    model.geom_size[geoms], model.geom_rbound[geoms] = (
        np.column_stack([radii, ends - radii + 1e-6, 0 * ends]),
        ends + 1e-6,
    )
    model.geom_aabb[geoms] = np.column_stack([0 * sizes, radii, radii, ends + 1e-6])
