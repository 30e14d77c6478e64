"""The narrow phase for the common pairs, in lanes. Each collider fills `w.points`, and returns how many.

A point with a distance of `HUGE` is no contact.
"""

import math

import numpy as np

from cbo_sim.lanes.language import (
    EPSILON,
    HUGE,
    any_lane,
    cat,
    clip,
    inline,
    less,
    stage,
    tensor,
    traced,
    where,
)
from cbo_sim.lanes.records import Lanes, Mask, Mat3, Real, Vec3
from cbo_sim.memory.collision import Geom, Pair, Point
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import cross, dot, norm, transpose, unit
from cbo_sim.stages.broadphase import closest_points
from cbo_sim.stages.mujoco_colliders import call_mujoco, geom_pose

_PARALLEL = 2e-8  # a squared sine. MuJoCo's own threshold is 1e-8, and it has the last word
_COINCIDENT = 1e-6  # metres
_UPRIGHT = 4.5 * EPSILON  # a cylinder's tilt that is only rounding


@inline
def _touch_plane(point: Point, plane: Geom, center: Vec3, radius: Real) -> None:
    """A sphere against a plane. With a radius of 0, a corner."""
    distance = dot(plane.axis, center - plane.center) - radius
    point.distance, point.normal, point.tangent = distance, plane.axis, 0.0
    point.pos = center - plane.axis * (radius + 0.5 * distance)


@stage
def plane_sphere(w: World, plane: Geom, sphere: Geom) -> int:
    _touch_plane(w.points[0], plane, sphere.center, sphere.radius)
    return 1


@stage
def plane_capsule(w: World, plane: Geom, capsule: Geom) -> int:
    for index in range(2):
        end = capsule.center + capsule.axis * (capsule.half_length * (1 - 2 * index))
        _touch_plane(w.points[index], plane, end, capsule.radius)
        w.points[index].tangent = capsule.axis
    return 2


@stage
def plane_ellipsoid(w: World, plane: Geom, ellipsoid: Geom) -> int:
    rot, pos = geom_pose(w, ellipsoid)
    lowest = unit(plane.axis @ rot * ellipsoid.size) * ellipsoid.size
    _touch_plane(w.points[0], plane, pos - rot @ lowest, 0.0)
    return 1


@traced
def _lower_corners(rot: Mat3, size: Vec3, normal: Vec3) -> Lanes:
    """From the centre: the lower end of each of a box's four diagonals."""
    signs = tensor([[1, 1, 1], [1, -1, 1], [-1, 1, 1], [-1, -1, 1]])
    corners = signs @ (rot * size).T
    return np.array([where(less(0.0, corner @ normal), -corner, corner) for corner in corners])


@stage
def plane_box(w: World, plane: Geom, box: Geom) -> int:
    rot, pos = geom_pose(w, box)
    corners = _lower_corners(rot, box.size, plane.axis)
    w.points[0].pos, w.points[1].pos = corners[0], corners[1]
    w.points[2].pos, w.points[3].pos = corners[2], corners[3]
    for index in range(4):
        _touch_plane(w.points[index], plane, pos + w.points[index].pos, 0.0)
    return 4


@stage
def plane_cylinder(w: World, plane: Geom, cylinder: Geom) -> int:
    """The lowest point of each rim, and two more that make a triangle on the lower one."""
    rot, pos = geom_pose(w, cylinder)
    normal, axis = plane.axis, transpose(rot)[2]
    down = where(dot(normal, axis) > 0.0, -axis, axis)
    slope = normal @ rot
    outward = -(rot @ cat(slope[:2], 0.0))
    outward = (
        where(dot(slope[:2], slope[:2]) > _UPRIGHT**2, unit(outward), transpose(rot)[0]) * cylinder.size[0]
    )
    sideways = cross(outward, down) * (math.sqrt(3.0) / 2)
    to_base = down * cylinder.size[1]
    w.points[0].pos, w.points[1].pos = to_base + outward, outward - to_base
    w.points[2].pos, w.points[3].pos = to_base - outward * 0.5 + sideways, to_base - outward * 0.5 - sideways
    for index in range(4):
        _touch_plane(w.points[index], plane, pos + w.points[index].pos, 0.0)
    return 4


@stage
def round_round(w: World, pair: Pair, geom1: Geom, geom2: Geom, near: Mask) -> int:
    """Spheres and capsules. MuJoCo takes parallel capsules, which get two contacts, and coincident centres."""
    start, between = closest_points(geom1, geom2)
    length = norm(between)
    point, distance = w.points[0], length - geom1.radius - geom2.radius
    point.normal, point.tangent = between * (1.0 / length), 0.0
    point.distance, point.pos = distance, start + point.normal * (geom1.radius + 0.5 * distance)
    is_special = length < _COINCIDENT
    if geom1.has_axis and geom2.has_axis:
        sine = cross(geom1.axis, geom2.axis)
        is_special |= dot(sine, sine) < _PARALLEL
    return _leave_to_mujoco(w, pair, near & is_special)


@stage
def sphere_box(w: World, pair: Pair, sphere: Geom, box: Geom, near: Mask) -> int:
    """MuJoCo takes a sphere whose centre is inside the box."""
    rot, pos = geom_pose(w, box)
    center = (sphere.center - pos) @ rot
    between = clip(center, -box.size, box.size) - center
    length = norm(between)
    point, distance = w.points[0], length - sphere.radius
    point.normal, point.tangent = rot @ between * (1.0 / length), 0.0
    point.distance, point.pos = distance, sphere.center + point.normal * (sphere.radius + 0.5 * distance)
    return _leave_to_mujoco(w, pair, near & (length < _COINCIDENT))


@inline
def _leave_to_mujoco(w: World, pair: Pair, lanes: Mask) -> int:
    if not any_lane(lanes):
        return 1
    w.points[0].distance = where(lanes, HUGE, w.points[0].distance)
    return call_mujoco(w, pair, lanes, 1)
