"""The table of geoms, each with a capsule and a hull around it."""

import functools
import itertools

import mujoco
import numpy as np

from cbo_sim.lanes.records import blank
from cbo_sim.memory.collision import Geom, Patch, Vertex
from cbo_sim.model.frames import Frames

PATCH_SIZE = 24

_TYPES = mujoco.mjtGeom
_CORNERS = np.array(list(itertools.product((-1, 1), repeat=3)))


def geom_table(frames: Frames, ids: np.ndarray) -> np.ndarray:
    model, geoms, links = frames.model, blank(Geom, len(ids)), frames.link_of_geom[ids]
    geoms["id"], geoms["link"], geoms["size"] = ids, links, model.geom_size[ids]
    geoms["local_rot"] = frames.local_rot(links, frames.data.geom_xmat[ids])
    geoms["local_pos"] = frames.local_pos(links, frames.data.geom_xpos[ids])
    geoms["box_center"], geoms["box_size"] = model.geom_aabb[ids, :3], model.geom_aabb[ids, 3:]
    for geom in geoms:
        center, axis, geom["half_length"], geom["radius"] = _bounding_capsule(model, geom["id"])
        geom["local_center"] = geom["local_pos"] + geom["local_rot"] @ center
        geom["local_axis"] = geom["local_rot"][:, axis]
    geoms["has_axis"] = (geoms["half_length"] > 0) | (model.geom_type[ids] == int(_TYPES.mjGEOM_PLANE))
    return geoms


def hull_tables(model: mujoco.MjModel, geoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The patches and the vertices. It also tells each geom its patches, and by what they are widened."""
    groups: list[np.ndarray] = []
    for geom in geoms:
        hull, geom["ball_radius"], geom["disk_radius"] = _hull(model, geom["id"])
        geom["first_patch"] = len(groups)
        groups += _split(np.asarray(hull, float).tobytes()) if len(hull) else []
        geom["end_patch"] = len(groups)
    patches, vertices = blank(Patch, len(groups)), blank(Vertex, sum(map(len, groups)))
    if groups:
        vertices["pos"], counts = np.vstack(groups), [len(group) for group in groups]
        patches["end"] = np.cumsum(counts)
        patches["first"] = first = patches["end"] - counts
        patches["center"] = np.add.reduceat(vertices["pos"], first) / np.array(counts)[:, None]
        reaches = np.linalg.norm(vertices["pos"] - patches["center"].repeat(counts, axis=0), axis=1)
        patches["radius"] = 1.001 * np.maximum.reduceat(reaches, first) + 1e-6  # room for rounding
    return patches, vertices


@functools.lru_cache(maxsize=256)  # every variant of a model has the same
def _split(coordinates: bytes) -> list[np.ndarray]:
    points = np.frombuffer(coordinates).reshape(-1, 3)
    groups = [points]
    while len(groups[0]) > PATCH_SIZE:
        in_order = (group[np.argsort(group[:, np.ptp(group, axis=0).argmax()])] for group in groups)
        groups = [half for group in in_order for half in np.array_split(group, 2)]
    return groups


def _hull(model: mujoco.MjModel, geom: int) -> tuple[np.ndarray, float, float]:
    """Vertices, and the radii of a ball and a disk. Planes and height fields have none."""
    kind, size = _TYPES(model.geom_type[geom]), model.geom_size[geom]
    if kind in (_TYPES.mjGEOM_PLANE, _TYPES.mjGEOM_HFIELD):
        return np.zeros((0, 3)), 0, 0
    if kind == _TYPES.mjGEOM_BOX:
        return _CORNERS * size, 0, 0
    if kind == _TYPES.mjGEOM_MESH:
        mesh = model.geom_dataid[geom]
        points = model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]]
        if (start := model.mesh_graphadr[mesh]) < 0:
            return points, 0, 0
        # The graph holds two counts, and then two lists: where edges begin, and the hull's vertices.
        count = model.mesh_graph[start]
        return points[model.mesh_graph[start + 2 + count :][:count]], 0, 0
    _, axis, half_length, radius = _bounding_capsule(model, geom)
    ends = np.outer([-half_length, half_length], np.eye(3)[axis])
    return (ends, 0, radius) if kind == _TYPES.mjGEOM_CYLINDER else (ends, radius, 0)


def _bounding_capsule(model: mujoco.MjModel, geom: int) -> tuple[np.ndarray, int, float, float]:
    """Its centre in the geom's frame, which of that frame's axes it lies along, its half length and its radius."""
    kind, size = _TYPES(model.geom_type[geom]), model.geom_size[geom]
    if kind == _TYPES.mjGEOM_PLANE:
        return np.zeros(3), 2, 0.0, 0.0
    if kind == _TYPES.mjGEOM_SPHERE:
        return np.zeros(3), 2, 0.0, size[0]
    if kind in (_TYPES.mjGEOM_CAPSULE, _TYPES.mjGEOM_CYLINDER):
        return np.zeros(3), 2, size[1], size[0]
    center, box = model.geom_aabb[geom, :3], model.geom_aabb[geom, 3:]
    axis = int(np.argmax(box))
    if kind == _TYPES.mjGEOM_ELLIPSOID:
        return np.zeros(3), axis, size[axis] - np.sort(size)[1], np.sort(size)[1]
    points = _CORNERS * box
    if kind == _TYPES.mjGEOM_MESH:
        mesh = model.geom_dataid[geom]
        points = model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]] - center
    squared_radii = (np.delete(points, axis, axis=1) ** 2).sum(axis=1)
    half_length = (abs(points[:, axis]) - np.sqrt(squared_radii.max() - squared_radii)).max()
    return center, axis, max(half_length, 0.0), np.sqrt(squared_radii.max())
