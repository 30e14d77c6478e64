"""Box against box, in lanes, with the contact points of MuJoCo's mjc_BoxBox.

Of 15 directions, the one with the least overlap is the normal. Across two edges there is one point. On a face, the
points are the corners of what that face shares with the other box's opposing one. Wherever rounding would decide
between two answers, as for equal faces that lie exactly on each other, MuJoCo's own function takes the lane.
"""

import itertools

import numpy as np

from cbo_sim.lanes.language import (
    EPSILON,
    HUGE,
    TINY,
    any_lane,
    cat,
    clip,
    either,
    inline,
    less,
    maximum,
    minimum,
    sqrt,
    stage,
    traced,
    where,
    zeros_like,
)
from cbo_sim.lanes.records import Lanes, Mask, Mat3, Real, Vec3
from cbo_sim.memory.collision import MAX_POINTS, Geom, Pair
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import add_product, cross, dot, identity, transpose
from cbo_sim.stages.mujoco_colliders import call_mujoco, geom_pose

# MuJoCo's preferences. An edge must be better by a share, and by a larger one if its normal is nearly the face's.
_EDGE_HANDICAP, _ALIKE, _ALIKE_HANDICAP = 1e-6, 0.99, 0.05
_UNDECIDED = 1e-4  # a component of a normal, whose sign picks an edge
_GRAZING = 3e-7  # metres


@traced
def _sign(value: Lanes) -> Lanes:
    return where(less(value, 0.0), -1.0, 1.0)


@traced
def _largest(values: Lanes) -> tuple[Real, Lanes]:
    """The first of the largest, and a 1 in its place among zeros."""
    places = np.eye(len(values)).astype(object)
    best, place = values[0], places[0]
    for value, other in zip(values[1:], places[1:], strict=True):
        is_better = less(best, value)
        best, place = where(is_better, value, best), where(is_better, other, place)
    return best, place


@traced
def _best_edges(rot: Mat3, between: Vec3, size1: Vec3, size2: Vec3, best: Real) -> tuple[Real, Lanes]:
    """The gap of the pair of edges that beats the gap `best`. Then which edge of each box, or zeros."""
    edges = zeros_like(cat(size1, size2))
    for i, j in itertools.product(range(3), repeat=2):
        first, second = identity()[i], identity()[j]
        axis, seen_by_second = cross(first, rot[:, j]), cross(rot[i], second)
        reach = sum(
            abs(part) * size for part, size in zip(cat(axis, seen_by_second), cat(size1, size2), strict=True)
        )
        gap = (abs(axis @ between) - reach) * (1 / sqrt(maximum(axis @ axis, TINY)))
        is_better = less(8 * EPSILON, axis @ axis) & less(best, gap - _EDGE_HANDICAP * abs(gap))
        best, edges = where(is_better, gap, best), where(is_better, cat(first, second), edges)
    return best, edges


@traced
def _where_edges_cross(
    rot: Mat3, between: Vec3, size1: Vec3, size2: Vec3, edges: Lanes
) -> tuple[Lanes, Mask]:
    """The distance, position and normal in the first box's frame, and whether the choice of edges is a near thing."""
    along1, along2 = edges[:3], rot @ edges[3:]
    normal = cross(along1, along2)
    sine_squared = maximum(normal @ normal, TINY)
    normal = normal * (_sign(normal @ between) / sqrt(sine_squared))
    corner1 = _sign(normal) * size1 * (1 - edges[:3])
    corner2 = between - rot @ (_sign(normal @ rot) * size2 * (1 - edges[3:]))
    half1, half2, cosine, apart = edges[:3] @ size1, edges[3:] @ size2, along1 @ along2, corner2 - corner1
    first = clip((apart @ along1 - cosine * (apart @ along2)) / sine_squared, -half1, half1)
    second = clip(cosine * first - apart @ along2, -half2, half2)
    first = clip(apart @ along1 + cosine * second, -half1, half1)
    point1, point2 = corner1 + along1 * first, corner2 + along2 * second
    is_undecided = either(less(abs(cat(normal, normal @ rot)) + edges, _UNDECIDED))
    return cat((point2 - point1) @ normal, (point1 + point2) * 0.5, normal), is_undecided


@traced
def _turned(place: Vec3) -> Mat3:
    """Rows that pick the two axes after the one in `place`, and then that one."""
    return np.array([np.roll(place, 1), np.roll(place, 2), place])


@traced
def _face_frame(rot: Mat3, place: Vec3, towards: Vec3) -> Mat3:
    """The rows are a face's two sides, and its outward normal."""
    rows = _turned(place) @ rot.T
    rows[2] = rows[2] * _sign(rows[2] @ towards)
    return rows


@traced
def _opposing_face(rot: Mat3, center: Vec3, size: Vec3) -> Mat3:
    """The centre and two half sides of the face that looks down the most."""
    place = _largest(abs(rot[2]))[1]
    one, other, out = _turned(place) @ (rot * size).T
    return np.array([center - out * _sign(out[2]), one, other])


@traced
def _part_within(start: Vec3, step: Vec3, half: Lanes) -> tuple[Real, Real]:
    """From where to where a segment lies over a rectangle, as shares of its `step`."""
    enters, leaves = 0.0, 1.0
    for k in range(2):
        rate = 1 / maximum(abs(step[k]), 1e-18)
        middle = -start[k] * _sign(step[k])
        enters = maximum(enters, (middle - half[k]) * rate)
        leaves = minimum(leaves, (middle + half[k]) * rate)
    return enters, leaves


@inline
def _keep(w: World, lanes: Mask, point: Vec3, filled: Real) -> Real:
    """Put a point after those that each of these lanes has, and count them again."""
    waiting = lanes
    for index in range(MAX_POINTS):
        if not any_lane(waiting):
            break
        here = waiting & (filled == index)
        w.points[index].pos = where(here, point, w.points[index].pos)
        waiting &= ~here
    return where(lanes, filled + 1.0, filled)


@stage
def _shared_corners(w: World, face: Mat3, half: Lanes, margin: float, lanes: Mask) -> tuple[Real, Mask]:
    """Fill in the points' `pos` in the frame of a rectangle, with the `face` over it. It counts them."""
    center, one, other = face[0], face[1], face[2]
    filled, grazes = zeros_like(center[0]), lanes & ~lanes
    for _ in range(4):  # the face's sides
        start, step = center + one + other, one * -2.0
        enters, leaves = _part_within(start, step, half)
        first, last = start + step * enters, start + step * leaves
        crosses = lanes & (enters < leaves)
        filled = _keep(w, crosses & (first[2] < margin), first, filled)
        filled = _keep(w, crosses & (leaves < 1.0) & (last[2] < margin), last, filled)
        grazes |= either(abs(abs(start[:2]) - half) < _GRAZING)
        one, other = other, -one
    inverse_area = 1.0 / (one[0] * other[1] - one[1] * other[0])
    corner = half
    for index in range(4):  # the rectangle's corners
        apart = corner - center[:2]
        shares = cat(apart[0] * other[1] - apart[1] * other[0], one[0] * apart[1] - one[1] * apart[0])
        shares *= inverse_area
        height = center[2] + shares[0] * one[2] + shares[1] * other[2]
        is_under = lanes & ~either(abs(shares) >= 1.0) & (height < margin)
        filled = _keep(w, is_under, cat(corner, height), filled)
        grazes |= either(abs(abs(shares) - 1.0) * (half[0] + half[1]) < _GRAZING)
        corner *= cat(2.0 * (index % 2) - 1.0, 1.0 - 2.0 * (index % 2))
    return filled, lanes & grazes


@stage
def _on_faces(w: World, pair: Pair, geom1: Geom, geom2: Geom, place: Lanes, lanes: Mask) -> tuple[int, Mask]:
    """The points of the lanes whose normal is that of a face. `place` says which of the six it is."""
    (rot1, pos1), (rot2, pos2) = geom_pose(w, geom1), geom_pose(w, geom2)
    is_first = either(place[:3] > 0.0)
    side, axis = where(is_first, 1.0, -1.0), place[:3] + place[3:]
    towards = (pos2 - pos1) * side
    frame = _face_frame(where(is_first, rot1, rot2), axis, towards)
    half = _turned(axis) @ where(is_first, geom1.size, geom2.size)
    center = frame @ towards - cat(0.0, 0.0, half[2])
    face = _opposing_face(
        frame @ where(is_first, rot2, rot1), center, where(is_first, geom2.size, geom1.size)
    )
    filled, grazes = _shared_corners(w, face, half[:2], pair.margin, lanes)
    filled, origin, count = where(grazes, 0.0, filled), where(is_first, pos1, pos2), 0
    while count < MAX_POINTS and any_lane(filled > count):
        point = w.points[count]
        local = point.pos
        point.distance = where(filled > count, local[2], HUGE)
        point.pos = origin + cat(local[:2], half[2] + 0.5 * local[2]) @ frame
        point.normal, point.tangent = frame[2] * side, 0.0
        count += 1
    return count, grazes


@stage
def box_box(w: World, pair: Pair, geom1: Geom, geom2: Geom, near: Mask) -> int:
    (rot1, pos1), (rot2, pos2) = geom_pose(w, geom1), geom_pose(w, geom2)
    rot, between = transpose(rot1) @ rot2, (pos2 - pos1) @ rot1
    gaps1 = abs(between) - add_product(geom1.size, abs(rot), geom2.size)
    gaps2 = abs(between @ rot) - add_product(geom2.size, transpose(abs(rot)), geom1.size)
    face_gap, place = _largest(cat(gaps1, gaps2))
    if not any_lane(near & (face_gap < pair.margin)):
        return 0
    gap, edges = _best_edges(rot, between, geom1.size, geom2.size, face_gap)
    near &= gap < pair.margin
    if not any_lane(near):
        return 0

    crossing, is_undecided = _where_edges_cross(rot, between, geom1.size, geom2.size, edges)
    is_alike = abs(dot(crossing[4:], place[:3] + rot @ place[3:])) > _ALIKE
    is_alike &= gap < face_gap + _ALIKE_HANDICAP * abs(face_gap) + 1e-15
    on_edges = near & either(edges > 0.0) & ~is_alike
    count, for_mujoco = 0, on_edges & is_undecided
    if any_lane(near & ~on_edges):
        count, grazes = _on_faces(w, pair, geom1, geom2, place, near & ~on_edges)
        for_mujoco |= grazes
    on_edges &= ~is_undecided
    if any_lane(on_edges):
        point = w.points[0]
        point.distance = where(on_edges, crossing[0], point.distance if count else zeros_like(gap) + HUGE)
        point.pos = where(on_edges, pos1 + rot1 @ crossing[1:4], point.pos)
        point.normal, point.tangent = where(on_edges, rot1 @ crossing[4:], point.normal), 0.0
        count = max(count, 1)
    return call_mujoco(w, pair, for_mujoco, count) if any_lane(for_mujoco) else count
