"""The narrow phase for all other pairs: cull in lanes, then call MuJoCo's own function for each lane that is left.

The function reads the two poses from a scratch MjData, which holds nothing else.
"""

from cbo_sim.lanes.language import (
    EPSILON,
    HUGE,
    LANES,
    address_of,
    any_lane,
    as_reals,
    call_for_int,
    either,
    export_lane,
    inline,
    lane_bits,
    less,
    only_lane,
    stage,
    traced,
    where,
)
from cbo_sim.lanes.records import Mask, Mat3, Real, Vec3
from cbo_sim.memory.collision import Geom, Pair
from cbo_sim.memory.world import OUT_OF_SLOTS, World
from cbo_sim.stages.algebra import add_product, dot, transpose
from cbo_sim.stages.separation import may_touch
from cbo_sim.stages.state import fail

_POINT_SIZE = 10  # numbers in an mjPreContact, and in a Point
_SLACK = 1e-5 + 100 * EPSILON  # metres: convex collisions are only so exact


@inline
def geom_pose(w: World, geom: Geom) -> tuple[Mat3, Vec3]:
    link = w.links[geom.link]
    pos = add_product(link.pos, link.rot, geom.local_pos) + w.trees[link.tree].origin
    return link.rot @ geom.local_rot, pos


@traced
def _boxes_are_apart(rot1: Mat3, size1: Vec3, rot2: Mat3, size2: Vec3, between: Vec3, margin: Real) -> Mask:
    """Whether the face of either box separates them."""
    overlap = abs(rot1.T @ rot2)
    gaps1 = abs(between @ rot1) - add_product(size1, overlap, size2)
    gaps2 = abs(between @ rot2) - add_product(size2, overlap.T, size1)
    return either(less(margin, gaps1)) | either(less(margin, gaps2))


@stage
def in_mujoco(w: World, pair: Pair, geom1: Geom, geom2: Geom, near: Mask) -> int:
    rot1, pos1 = geom_pose(w, geom1)
    rot2, pos2 = geom_pose(w, geom2)
    between = add_product(pos2, rot2, geom2.box_center) - add_product(pos1, rot1, geom1.box_center)
    near &= ~_boxes_are_apart(rot1, geom1.box_size, rot2, geom2.box_size, between, pair.margin + _SLACK)
    if any_lane(near) and geom1.first_patch < geom1.end_patch:
        near = may_touch(
            w, pair, transpose(rot1) @ rot2, (pos2 - pos1) @ rot1, abs(pair.margin) + _SLACK, near
        )
    if not any_lane(near):
        return 0
    count = call_mujoco(w, pair, near, 0)
    pair.touched = where(w.points[0].distance < pair.margin, 1.0 * (count > 0), 0.0)
    return count


@stage
def plane_in_mujoco(w: World, pair: Pair, plane: Geom, geom: Geom, near: Mask) -> int:
    rot, pos = geom_pose(w, geom)
    height = dot(plane.axis, add_product(pos, rot, geom.box_center) - plane.center)
    near &= height - dot(abs(plane.axis @ rot), geom.box_size) < pair.margin + _SLACK
    return call_mujoco(w, pair, near, 0) if any_lane(near) else 0


@stage
def call_mujoco(w: World, pair: Pair, lanes: Mask, count: int) -> int:
    """Add the contacts of these lanes to the `count` points that other lanes already have."""
    geom1, geom2 = w.geoms[pair.geom1], w.geoms[pair.geom2]
    rot1, pos1 = geom_pose(w, geom1)
    rot2, pos2 = geom_pose(w, geom2)
    chosen, found, points = lane_bits(lanes), w.scratch, as_reals(w.points)
    arguments = (w.mj_model, w.mj_data, address_of(found, 0), geom1.id, geom2.id, pair.margin + pair.gap)
    for lane in range(LANES):
        if not chosen >> lane & 1:
            continue
        export_lane(pos1, lane, w.geom_xpos, 3 * geom1.id)
        export_lane(rot1, lane, w.geom_xmat, 9 * geom1.id)
        export_lane(pos2, lane, w.geom_xpos, 3 * geom2.id)
        export_lane(rot2, lane, w.geom_xmat, 9 * geom2.id)
        w.c_calls += 1
        kept = 0
        for index in range(call_for_int(pair.function, arguments)):
            if found[index * _POINT_SIZE] >= pair.margin:  # in the gap, where there is no force
                continue
            if kept == pair.points:
                fail(w, only_lane(lane), OUT_OF_SLOTS)
                break
            if kept == count:
                w.points[kept].distance = HUGE
                count += 1
            for number in range(_POINT_SIZE):
                points[(kept * _POINT_SIZE + number) * LANES + lane] = found[index * _POINT_SIZE + number]
            kept += 1
    return count
