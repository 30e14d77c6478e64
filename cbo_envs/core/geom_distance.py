"""The signed distance between two geoms, in `jax.numpy`.

It is exact from a plane to anything, and from a sphere or a capsule to a sphere, a capsule, a box or a cylinder.
Otherwise it is the widest gap along the geoms' face normals and the line between them, which is never too large.
A mesh counts as its convex hull, as it does for contacts.
"""

from collections.abc import Callable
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
    faces: np.ndarray  # likewise: each one's normal, and its distance from the origin

    @classmethod
    def of(cls, model: mujoco.MjModel, index: int, position: Any, axes: Any) -> "Geom":
        kind = mujoco.mjtGeom(model.geom_type[index]).name.removeprefix("mjGEOM_").lower()
        if kind in ("hfield", "sdf"):
            raise ValueError(f"there is no distance to a geom of the type {kind}.")
        corners, faces = np.zeros((0, 3)), np.zeros((0, 4))
        if kind == "mesh":
            from scipy.spatial import ConvexHull  # slow to import

            mesh = model.geom_dataid[index]
            hull = ConvexHull(model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]])
            corners = hull.points[hull.vertices]
            faces = np.unique(hull.equations.round(12), axis=0) * [1, 1, 1, -1]
        return cls(kind, model.geom_size[index].copy(), position, axes, corners, faces)

    def reach(self, directions: Any) -> Any:
        """Its support function: how far it extends along each unit direction `(n, 3)`."""
        return directions @ self.position + self.extent(*(directions @ self.axes).T)

    def extent(self, x: Any, y: Any, z: Any) -> Any:
        """The same in its own frame."""
        radius, half, _ = self.size
        if self.kind == "mesh":
            return _largest(lambda corner: _dot(corner, (x, y, z)), self.corners)
        if self.kind == "box":
            return _dot((abs(x), abs(y), abs(z)), self.size)
        if self.kind == "ellipsoid":
            return jnp.sqrt(_dot((x**2, y**2, z**2), self.size**2))
        if self.kind == "cylinder":
            return radius * jnp.sqrt(x**2 + y**2) + half * abs(z)
        return radius + half * abs(z) * (self.kind == "capsule")

    def distances(self, points: Any) -> Any:
        """From points `(n, 3)`. They are convex in the point."""
        own, (radius, half, _) = (points - self.position) @ self.axes, self.size
        if self.kind == "mesh":
            coordinates = tuple(own.T)
            return _largest(lambda face: _dot(face, coordinates) - face[3], self.faces)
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
    # Beside a corner, faces alone would give too little.
    offsets = b.corners - (nearest - b.position) @ b.axes
    towards = b.axes @ offsets[jnp.argmin(jnp.sum(offsets**2, axis=1))]
    return jnp.maximum(distance, _gaps(a, b, towards[None])[0])


def _nearest_on_the_axis(a: Geom, b: Geom) -> Any:
    middle, half = a.position, a.size[1]
    for _ in range(SEARCH_ROUNDS if a.kind == "capsule" else 0):
        along = (middle - a.position) @ a.axes[:, 2] + half * np.linspace(-1, 1, SEARCH_POINTS)
        points = a.position + jnp.clip(along, -a.size[1], a.size[1])[:, None] * a.axes[:, 2]
        middle, half = points[jnp.argmin(b.distances(points))], 2 * half / (SEARCH_POINTS - 1)
    return middle


def _widest_gap(a: Geom, b: Geom) -> jax.Array:
    axes = [sign * geom.axes.T for geom in (a, b) if geom.kind != "mesh" for sign in (1, -1)]
    gap = _gaps(a, b, jnp.vstack([*axes, b.position - a.position])).max()
    for mesh, other in ((a, b), (b, a)):
        if mesh.kind == "mesh":
            gap = jnp.maximum(gap, _gap_off_faces(mesh, other))
    return gap


def _gaps(a: Geom, b: Geom, directions: Any) -> jax.Array:
    lengths = jnp.linalg.norm(directions, axis=1, keepdims=True)
    directions = jnp.where(lengths > 0, directions / lengths, np.eye(3)[2])
    return -b.reach(-directions) - a.reach(directions)


def _gap_off_faces(mesh: Geom, other: Geom) -> jax.Array:
    # In the mesh's frame, and as separate numbers, each of which is contiguous in a batch of states.
    position = tuple((other.position - mesh.position) @ mesh.axes)
    axes = [tuple(axis) for axis in other.axes.T @ mesh.axes]

    def gap(face: Any) -> Any:
        return _dot(face, position) - other.extent(*(-_dot(face, axis) for axis in axes)) - face[3]

    return _largest(gap, mesh.faces)


def _largest(function: Callable[[Any], Any], rows: np.ndarray) -> Any:
    """The largest `function(row)`, a row at a time. All corners or faces at once would take gigabytes in a batch."""

    def include(largest: Any, row: Any) -> tuple[Any, None]:
        return jnp.maximum(largest, function(row)), None

    return jax.lax.scan(include, function(rows[0]), rows[1:])[0]


def _dot(a: Any, b: Any) -> Any:
    """Unlike a matrix product, it fuses with what follows."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
