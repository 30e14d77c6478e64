"""The signed distance between two geoms, in `jax.numpy`.

It is exact from a plane to anything, and from a sphere or a capsule to a sphere, a capsule, a box or a cylinder.
Otherwise it is the widest gap along the geoms' face normals and the line between them, which is never too large.
A mesh counts as its convex hull, as it does for contacts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

ROUND = ("sphere", "capsule")
SEARCH_ROUNDS, SEARCH_POINTS = 6, 9  # along a capsule. Each round narrows to a quarter


class Geom(NamedTuple):
    kind: str
    size: np.ndarray
    position: Any
    axes: Any  # in its columns
    corners: np.ndarray  # of a mesh's hull, in its own frame
    normals: np.ndarray  # of its faces, likewise

    @classmethod
    def of(cls, model: mujoco.MjModel, index: int, position: Any, axes: Any) -> "Geom":
        kind = mujoco.mjtGeom(model.geom_type[index]).name.removeprefix("mjGEOM_").lower()
        if kind in ("hfield", "sdf"):
            raise ValueError(f"there is no distance to a geom of the type {kind}.")
        corners, normals = np.zeros((0, 3)), np.vstack([np.eye(3), -np.eye(3)])
        if kind == "mesh":
            from scipy.spatial import ConvexHull  # slow to import

            mesh = model.geom_dataid[index]
            hull = ConvexHull(model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]])
            corners, normals = hull.points[hull.vertices], np.unique(hull.equations[:, :3].round(9), axis=0)
        return cls(kind, model.geom_size[index].copy(), position, axes, corners, normals)

    def reach(self, directions: Any) -> Any:
        """Its support function: how far it extends along each unit direction `(n, 3)`."""
        own, (radius, half, _) = directions @ self.axes, self.size
        if self.kind == "mesh":
            extent = jnp.max(own @ self.corners.T, axis=1)
        elif self.kind == "box":
            extent = jnp.abs(own) @ self.size
        elif self.kind == "ellipsoid":
            extent = jnp.linalg.norm(own * self.size, axis=1)
        elif self.kind == "cylinder":
            extent = radius * jnp.linalg.norm(own[:, :2], axis=1) + half * jnp.abs(own[:, 2])
        else:
            extent = radius + half * jnp.abs(own[:, 2]) * (self.kind == "capsule")
        return directions @ self.position + extent

    def distances(self, points: Any) -> Any:
        """From points `(n, 3)`. They are convex in the point."""
        own, (radius, half, _) = (points - self.position) @ self.axes, self.size
        if self.kind == "mesh":
            return jnp.max(own @ self.normals.T - (self.corners @ self.normals.T).max(axis=0), axis=1)
        if self.kind in ROUND:
            beyond = jnp.maximum(jnp.abs(own[:, 2]) - half * (self.kind == "capsule"), 0)
            return jnp.sqrt(own[:, 0] ** 2 + own[:, 1] ** 2 + beyond**2) - radius
        gaps = jnp.abs(own) - self.size
        if self.kind == "cylinder":
            gaps = jnp.column_stack([jnp.linalg.norm(own[:, :2], axis=1) - radius, jnp.abs(own[:, 2]) - half])
        return jnp.linalg.norm(jnp.maximum(gaps, 0), axis=1) + jnp.minimum(gaps.max(axis=1), 0)


def between(a: Geom, b: Geom) -> jax.Array:
    a, b = sorted((a, b), key=lambda geom: ("plane", *ROUND, geom.kind).index(geom.kind))
    if b.kind == "plane":
        raise ValueError("there is no distance between two planes.")
    if a.kind == "plane":
        return -b.reach(-a.axes[:, 2][None])[0] - a.axes[:, 2] @ a.position
    if a.kind not in ROUND or b.kind == "ellipsoid":
        return _widest_gap(a, b)
    nearest = _nearest_on_the_axis(a, b)
    distance = b.distances(nearest[None])[0] - a.size[0]
    if b.kind != "mesh":
        return distance
    corners = b.position + b.corners @ b.axes.T  # beside a corner, faces alone would give too little
    towards = corners[jnp.argmin(jnp.sum((corners - nearest) ** 2, axis=1))] - nearest
    return jnp.maximum(distance, _gaps(a, b, towards[None])[0])


def _nearest_on_the_axis(a: Geom, b: Geom) -> Any:
    middle, half = a.position, a.size[1]
    for _ in range(SEARCH_ROUNDS if a.kind == "capsule" else 0):
        along = (middle - a.position) @ a.axes[:, 2] + half * np.linspace(-1, 1, SEARCH_POINTS)
        points = a.position + jnp.clip(along, -a.size[1], a.size[1])[:, None] * a.axes[:, 2]
        middle, half = points[jnp.argmin(b.distances(points))], 2 * half / (SEARCH_POINTS - 1)
    return middle


def _widest_gap(a: Geom, b: Geom) -> jax.Array:
    return _gaps(
        a, b, jnp.vstack([a.normals @ a.axes.T, -b.normals @ b.axes.T, b.position - a.position])
    ).max()


def _gaps(a: Geom, b: Geom, directions: Any) -> jax.Array:
    lengths = jnp.linalg.norm(directions, axis=1, keepdims=True)
    directions = jnp.where(lengths > 0, directions / lengths, np.eye(3)[2])
    return -b.reach(-directions) - a.reach(directions)
