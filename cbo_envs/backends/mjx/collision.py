"""MJX's collision stage, with C MuJoCo's contacts for capsules and its least friction."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import mujoco

from cbo_envs.backends.mjx.internals import calling, private

_PLANE, _SPHERE, _CAPSULE = (
    int(getattr(mujoco.mjtGeom, f"mjGEOM_{shape}")) for shape in ("PLANE", "SPHERE", "CAPSULE")
)
_PARALLEL = 1e-8  # a squared sine, as in C MuJoCo
_OUT_OF_REACH = 1e3  # metres


def collision_stage(host: mujoco.MjModel) -> tuple[Any, Callable[[], Any]]:
    """The stage, and a maker of blank data with room for its contacts."""
    colliders = private("collision_driver._COLLISION_FUNC") | {
        (_SPHERE, _CAPSULE): _Capsules(first_is_sphere=True),
        (_CAPSULE, _CAPSULE): _Capsules(first_is_sphere=False),
    }
    collide = calling("collision_driver.collision", {"_COLLISION_FUNC": colliders})
    dimensions = calling("collision_driver.make_condim", {"_COLLISION_FUNC": colliders})
    make_data = calling("io._make_data_jax", {"collision_driver.make_condim": dimensions})
    return functools.partial(_collide, host, collide), functools.partial(make_data, host)


def _collide(host: mujoco.MjModel, collide: Any, model: Any, data: Any) -> Any:
    data = collide(model, data)
    if not data._impl.ncon:
        return data
    contact = data._impl.contact
    contact = contact.replace(friction=jnp.maximum(contact.friction, mujoco.mjMINMU))
    if _PLANE in host.geom_type and _CAPSULE in host.geom_type:
        contact = contact.replace(frame=_along_capsules(host, data, contact))
    return data.tree_replace({"_impl.contact": contact})


def _along_capsules(host: mujoco.MjModel, data: Any, contact: Any) -> jax.Array:
    """C MuJoCo turns the friction pyramid of a capsule on a plane along the capsule. MJX does not if it is steep."""
    (first, second), normals, shapes = contact.geom.T, contact.frame[:, 0], jnp.asarray(host.geom_type)
    across = jnp.cross(normals, data.geom_xmat[second, :, 2])
    length = jnp.linalg.norm(across, axis=1)
    turns = (shapes[first] == _PLANE) & (shapes[second] == _CAPSULE) & (length > 1e-12)
    across /= jnp.where(turns, length, 1)[:, None]
    frames = jnp.stack([normals, jnp.cross(across, normals), across], axis=1)
    return jnp.where(turns[:, None, None], frames, contact.frame)


class _Capsules:
    """A collider for MJX's table. MJX's own miss the closest points of short capsules, and give parallel ones a
    single contact in place of two."""

    def __init__(self, *, first_is_sphere: bool) -> None:
        self.ncon = 1 if first_is_sphere else 2
        self._first_is_sphere, self._make_frame = first_is_sphere, private("math.make_frame")

    def __call__(self, model: Any, data: Any, key: Any, geoms: jax.Array) -> tuple[jax.Array, ...]:
        shapes = data.geom_xpos[geoms], data.geom_xmat[geoms, :, 2], model.geom_size[geoms]
        distances, points, normals = map(jnp.concatenate, jax.vmap(self._of_pair)(*shapes))
        return distances, points, jax.vmap(self._make_frame)(normals)

    def _of_pair(self, centres: jax.Array, axes: jax.Array, sizes: jax.Array) -> tuple[jax.Array, ...]:
        """Places are measured along each axis from its centre, with a row for each contact."""
        radii, halves, offset = sizes[:, 0], sizes[:, 1], centres[1] - centres[0]
        cosine, (ahead, behind) = jnp.sum(axes[0] * axes[1]), jnp.sum(axes * offset, axis=1)
        across = jnp.cross(axes[0], axes[1])

        def on_first(place: Any) -> jax.Array:
            return jnp.clip(place, -halves[0], halves[0])

        def nearest_on_second(first: jax.Array) -> jax.Array:
            return jnp.clip(first * cosine - behind, -halves[1], halves[1])

        if self._first_is_sphere:
            first, is_used = jnp.zeros(1), jnp.ones(1, bool)
        else:
            sine_squared = jnp.sum(across * across)
            is_parallel = sine_squared < _PARALLEL
            of_lines = jnp.sum(across * jnp.cross(offset, axes[1])) / jnp.maximum(sine_squared, _PARALLEL)
            closest = ahead + cosine * nearest_on_second(on_first(of_lines))
            ends_of_overlap = ahead + jnp.array([-1, 1]) * jnp.abs(cosine) * halves[1]
            first = on_first(jnp.where(is_parallel, ends_of_overlap, closest))
            is_used = jnp.array([True, False]) | is_parallel
        between = offset + nearest_on_second(first)[:, None] * axes[1] - first[:, None] * axes[0]
        normals = _unit(between, otherwise=_unit(across, otherwise=jnp.array([1.0, 0, 0])))
        distances = jnp.sum(between * normals, axis=1) - radii.sum()
        points = centres[0] + first[:, None] * axes[0] + normals * (radii[0] + distances[:, None] / 2)
        return jnp.where(is_used, distances, _OUT_OF_REACH), points, normals


def _unit(vectors: jax.Array, otherwise: jax.Array) -> jax.Array:
    squares = jnp.sum(vectors * vectors, axis=-1, keepdims=True)
    is_null = squares < mujoco.mjMINVAL**2
    return jnp.where(is_null, otherwise, vectors / jnp.sqrt(jnp.where(is_null, 1, squares)))
