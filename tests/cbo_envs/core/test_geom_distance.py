"""Distances to meshes, against C MuJoCo's."""

import jax
import mujoco
import numpy as np
import pytest

from cbo_envs.core.mujoco_state import MujocoState


def scene(kind, corners=40):
    """A round mesh with a larger visual one, and another geom."""
    points = np.random.default_rng(0).normal(size=(corners, 3))
    points *= [0.1, 0.12, 0.15] / np.linalg.norm(points, axis=1, keepdims=True)
    spec = mujoco.MjSpec()
    spec.add_mesh(name="rock", uservert=points.ravel())
    spec.add_mesh(name="halo", uservert=3 * points.ravel())
    body, mesh = spec.worldbody.add_body(name="link", pos=[0.1, 0.2, 0.5]), mujoco.mjtGeom.mjGEOM_MESH
    body.add_geom(name="solid", type=mesh, meshname="rock", quat=[1, 2, 3, 4])
    body.add_geom(type=mesh, meshname="halo", contype=0, conaffinity=0)
    other = spec.worldbody.add_geom(name="other", size=[0.1, 0.3, 0.2], quat=[9, 1, 0, 2])
    other.type, other.meshname = getattr(mujoco.mjtGeom, f"mjGEOM_{kind}"), "rock" * (kind == "MESH")
    return spec.compile()


def distance(model, positions, axes):
    fields = {"geom_xpos": positions, "geom_xmat": axes}
    return MujocoState(model, fields.__getitem__).distance("link", "other")


@pytest.mark.parametrize("kind", ["PLANE", "SPHERE", "CAPSULE", "BOX", "CYLINDER", "ELLIPSOID", "MESH"])
def test_the_distance_from_a_mesh_is_close_and_never_too_large(kind):
    model = scene(kind)
    data = mujoco.MjData(model)
    mujoco.mj_forward(model, data)
    exact = mujoco.mj_geomDistance(model, data, model.geom("solid").id, model.geom("other").id, 9, None)
    found = jax.jit(distance, static_argnums=0)(model, data.geom_xpos, data.geom_xmat)
    assert 0.9 * exact < found < exact + 1e-6


@pytest.mark.parametrize("kind", ["CAPSULE", "BOX", "MESH"])
def test_memory_does_not_grow_with_corners_times_faces(kind):
    model, states = scene(kind, corners=1000), 4096
    batch = jax.jit(jax.vmap(lambda *poses: distance(model, *poses)))
    compiled = batch.lower(np.zeros((states, 3, 3)), np.zeros((states, 3, 9))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200e6
