"""Proves in lanes that two convex geoms are apart, which spares the calls of MuJoCo's narrow phase.

A pair remembers a plane that once separated them, and mostly that still does. If not, a few steps of the
Gilbert-Johnson-Keerthi method look for another. This decides only what is skipped, never a result.
"""

from cbo_sim.lanes.language import (
    HUGE,
    TINY,
    any_lane,
    cat,
    clip,
    less,
    maximum,
    stage,
    traced,
    where,
    zeros_like,
)
from cbo_sim.lanes.records import Mask, Mat3, Vec3
from cbo_sim.memory.collision import Geom, Pair
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import cross, dot, unit

MOST_STEPS = 10
ROOMY = 0.7  # of the distance: a plane with less room would soon have to be found again


@stage
def _farthest(w: World, geom: Geom, direction: Vec3, lanes: Mask) -> Vec3:
    """The geom's point that lies the most in a unit direction. Both are in its own frame."""
    patches, vertices = w.patches, w.vertices
    at_least = best = zeros_like(direction[0]) - HUGE
    for index in range(geom.first_patch, geom.end_patch):
        at_least = maximum(at_least, dot(vertices[patches[index].first].pos, direction))
    point = zeros_like(direction)
    for index in range(geom.first_patch, geom.end_patch):
        patch = patches[index]
        if not any_lane(lanes & (dot(patch.center, direction) + patch.radius >= maximum(at_least, best))):
            continue
        for member in range(patch.first, patch.end):
            height = dot(vertices[member].pos, direction)
            point, best = where(height > best, vertices[member].pos, point), maximum(best, height)
    return point + direction * geom.ball_radius + cat(unit(direction[:2]) * geom.disk_radius, 0.0)


@traced
def _nearest_on_triangle(new: Vec3, a: Vec3, b: Vec3) -> Vec3:
    """To the origin, in the triangle's inside or on its two sides at `new`."""
    on_sides = [
        new + side * clip(-(new @ side) / maximum(side @ side, TINY), 0.0, 1.0) for side in (a - new, b - new)
    ]
    nearest = where(less(on_sides[0] @ on_sides[0], on_sides[1] @ on_sides[1]), *on_sides)
    normal = cross(a - new, b - new)
    is_inside = (
        less(0.0, cross(new, a) @ normal)
        & less(0.0, cross(a, b) @ normal)
        & less(0.0, cross(b, new) @ normal)
    )
    return where(is_inside, normal * (normal @ new / maximum(normal @ normal, TINY)), nearest)


@stage
def may_touch(w: World, pair: Pair, rot: Mat3, between: Vec3, room: float, lanes: Mask) -> Mask:
    """Those of the lanes that may be nearer than `room`. The second geom's pose is in the first one's frame."""
    geom1, geom2 = w.geoms[pair.geom1], w.geoms[pair.geom2]
    turn = -(pair.parting @ rot) - pair.parting_of_second
    swing = dot(turn, geom2.box_center) + dot(abs(turn), geom2.box_size)
    lanes &= ~(dot(pair.parting, between) - pair.extents - swing > room)
    searching = lanes & (pair.touched == 0.0)
    nearest = where(dot(pair.parting, pair.parting) > 0.5, pair.parting, between)
    a = b = c = nearest
    best_gap = zeros_like(between[0]) - HUGE
    for step in range(MOST_STEPS):
        if not any_lane(searching):
            break
        direction = unit(nearest)
        back = -(direction @ rot)
        first, second = _farthest(w, geom1, direction, searching), _farthest(w, geom2, back, searching)
        new = between + rot @ second - first
        gap = dot(new, direction)
        is_best = searching & (gap > best_gap) & (dot(direction, direction) > 0.5)
        best_gap = where(is_best, gap, best_gap)
        pair.parting = where(is_best, direction, pair.parting)
        pair.parting_of_second = where(is_best, back, pair.parting_of_second)
        pair.extents = where(is_best, dot(first, direction) + dot(second, back), pair.extents)
        if step == 0:
            a = b = c = nearest = new
            searching &= gap <= room
            continue
        options = (
            _nearest_on_triangle(new, b, c),
            _nearest_on_triangle(new, a, c),
            _nearest_on_triangle(new, a, b),
        )
        size_a, size_b, size_c = (
            dot(options[0], options[0]),
            dot(options[1], options[1]),
            dot(options[2], options[2]),
        )
        drops_a = (size_a <= size_b) & (size_a <= size_c)
        drops_b = ~drops_a & (size_b <= size_c)
        a, b, c = where(drops_a, b, a), where(drops_a | drops_b, c, b), new
        before, nearest = nearest, where(drops_a, options[0], where(drops_b, options[1], options[2]))
        size = dot(nearest, nearest)
        is_settled = (best_gap > room) & (best_gap * best_gap > ROOMY * ROOMY * size)
        searching &= ~is_settled & (size > room * room) & (size < dot(before, before))
    return lanes & ~(best_gap > room)
