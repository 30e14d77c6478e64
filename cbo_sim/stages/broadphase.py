"""Which pairs of geoms are near enough, in some lane, to need the narrow phase.

Every geom lies inside a capsule, and has an odometer that bounds how far that has moved. A pair whose capsules are
apart sleeps until its two odometers could have closed the gap. This decides only what is skipped, never a result.
"""

import math

from cbo_sim.lanes.language import (
    EPSILON,
    HUGE,
    TINY,
    clip,
    greatest,
    inline,
    least,
    lowest_bit,
    maximum,
    stage,
    traced,
    where,
)
from cbo_sim.lanes.records import Mask, Real, Table, Vec3
from cbo_sim.memory.collision import Geom, Watch
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import add_product, cross, dot
from cbo_sim.stages.state import alive

_ROUNDING = 100 * EPSILON  # metres: room for the error of a distance
_PAIRS_IN_A_WORD = 63  # the bits of a positive integer


@stage
def place_geoms(w: World) -> None:
    sound, farthest = alive(w), 0.0
    for index in range(0 if w.is_fresh else w.first_moving_geom, w.ngeom):
        geom = w.geoms[index]
        link = w.links[geom.link]
        center = add_product(link.pos, link.rot, geom.local_center) + w.trees[link.tree].origin
        shift = center - geom.center
        squared = dot(shift, shift)
        geom.center = center
        if geom.has_axis:  # one of its ends moves the most
            axis = link.rot @ geom.local_axis
            swing = (axis - geom.axis) * geom.half_length
            squared += dot(swing, swing) + 2.0 * abs(dot(swing, shift))
            geom.axis = axis
        if w.is_fresh:
            w.odometers[index] = 0.0
        else:
            moved = math.sqrt(greatest(where(sound, squared, 0.0)))
            w.odometers[index] += moved
            farthest = max(farthest, moved)
    w.skin_left -= 2 * farthest


@stage
def list_awake_pairs(w: World) -> int:
    """Only the pairs that were within a skin of waking are watched, until some geoms could have crossed that."""
    if w.is_fresh:
        for index in range(w.npair):
            w.watches[index].wakes_at = -1.0
    if w.is_fresh or w.skin_left <= 0:
        w.nwatched = _list_waking(w, w.every_pair, w.npair, w.skin, w.watched)
        w.skin_left = 0.0 if w.is_fresh else w.skin
    return _list_waking(w, w.watched, w.nwatched, 0.0, w.awake)


@inline
def _list_waking(w: World, pairs: Table[int], count: int, within: float, waking: Table[int]) -> int:
    """Copy those of `count` pairs that are `within` some metres of waking, in order, and count them.

    The answers go into bits first. The CPU could not predict a branch on each. And where loads may not overtake
    stores, as on some virtual machines, a store whose place depends on one answer holds up the next.
    """
    watches, odometers, found = w.watches, w.odometers, 0
    for start in range(0, count, _PAIRS_IN_A_WORD):
        bits = 0
        for position in range(min(start + _PAIRS_IN_A_WORD, count) - 1, start - 1, -1):
            watch = watches[pairs[position]]
            bits = 2 * bits + (odometers[watch.geom1] + odometers[watch.geom2] + within >= watch.wakes_at)
        while bits:
            waking[found] = pairs[start + lowest_bit(bits)]
            found, bits = found + 1, bits & (bits - 1)
    return found


@stage
def mark_near_lanes(w: World, count: int) -> None:
    """For each of `count` awake pairs, note in `w.near` the lanes in which its capsules touch."""
    sound, awake, watches, near = alive(w), w.awake, w.watches, w.near
    for position in range(count):
        near[position].value = where(_near_lanes(w, watches[awake[position]], sound), 1.0, 0.0)


@traced
def closest_parameters(
    between: Vec3, axis1: Vec3, half1: Real, axis2: Vec3, half2: Real
) -> tuple[Real, Real]:
    """Where two segments come closest, along each from its centre. `between` leads from the first centre."""
    cosine, along1, along2 = axis1 @ axis2, axis1 @ between, axis2 @ between
    normal = cross(axis1, axis2)  # unlike 1 − cosine², this does not cancel for parallel axes
    first = clip(cross(between, axis2) @ normal / maximum(normal @ normal, TINY), -half1, half1)
    second = clip(first * cosine - along2, -half2, half2)
    return clip(along1 + second * cosine, -half1, half1), second


@inline
def closest_points(geom1: Geom, geom2: Geom) -> tuple[Vec3, Vec3]:
    """The point on the first capsule's segment that is closest to the second's, and the way from it to there."""
    start, between = geom1.center, geom2.center - geom1.center
    if geom1.has_axis and geom2.has_axis:
        along1, along2 = closest_parameters(
            between, geom1.axis, geom1.half_length, geom2.axis, geom2.half_length
        )
        return start + geom1.axis * along1, between + geom2.axis * along2 - geom1.axis * along1
    if geom1.has_axis:
        along1 = clip(dot(geom1.axis, between), -geom1.half_length, geom1.half_length)
        return start + geom1.axis * along1, between - geom1.axis * along1
    if geom2.has_axis:
        along2 = clip(dot(geom2.axis, between), -geom2.half_length, geom2.half_length)
        return start, between - geom2.axis * along2
    return start, between


@inline
def _near_lanes(w: World, watch: Watch, sound: Mask) -> Mask:
    """The lanes in which a pair's capsules touch. It also sets how long the pair sleeps."""
    geom1, geom2 = w.geoms[watch.geom1], w.geoms[watch.geom2]
    reach = watch.reach + _ROUNDING
    if watch.has_plane:
        height = dot(geom1.axis, geom2.center - geom1.center)
        if geom2.has_axis:
            height -= abs(dot(geom1.axis, geom2.axis)) * geom2.half_length
        height = where(sound, height, HUGE)
        near, nearest = height < reach, least(height)
    else:
        between = closest_points(geom1, geom2)[1]
        squared = where(sound, dot(between, between), HUGE)
        near, nearest = squared < reach * reach, math.sqrt(least(squared))
    watch.wakes_at = w.odometers[watch.geom1] + w.odometers[watch.geom2] + 0.999 * (nearest - reach)
    return near
