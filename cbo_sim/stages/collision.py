"""mj_collision: from the broad phase, through each pair's collider, to constraints."""

from cbo_sim.lanes.language import any_lane, inline, stage
from cbo_sim.lanes.records import Mask
from cbo_sim.memory import collision as kinds
from cbo_sim.memory.collision import Pair
from cbo_sim.memory.world import World
from cbo_sim.stages import colliders
from cbo_sim.stages.boxes import box_box
from cbo_sim.stages.broadphase import list_awake_pairs, mark_near_lanes, place_geoms
from cbo_sim.stages.contacts import add_contact
from cbo_sim.stages.joint_space import list_bonds
from cbo_sim.stages.mujoco_colliders import in_mujoco, plane_in_mujoco


@stage
def collision(w: World) -> None:
    place_geoms(w)
    count = list_awake_pairs(w)
    mark_near_lanes(w, count)
    for position in range(count):
        pair, near = w.pairs[w.awake[position]], w.near[position].value > 0.0
        if not any_lane(near):
            continue
        for point in range(_narrow_phase(w, pair, near)):
            touching = near & (w.points[point].distance < pair.margin)
            if not any_lane(touching):
                continue
            if pair.spins:
                add_contact(w, w.spinning[0], pair, pair.spin_contact, point, touching)
            else:
                add_contact(w, w.plain[0], pair, pair.contact, point, touching)
    list_bonds(w)


@inline
def _narrow_phase(w: World, pair: Pair, near: Mask) -> int:
    geom1, geom2, collider = w.geoms[pair.geom1], w.geoms[pair.geom2], pair.collider
    if collider == kinds.ROUND:
        return colliders.round_round(w, pair, geom1, geom2, near)
    if collider == kinds.PLANE_SPHERE:
        return colliders.plane_sphere(w, geom1, geom2)
    if collider == kinds.PLANE_CAPSULE:
        return colliders.plane_capsule(w, geom1, geom2)
    if collider == kinds.PLANE_ELLIPSOID:
        return colliders.plane_ellipsoid(w, geom1, geom2)
    if collider == kinds.PLANE_CYLINDER:
        return colliders.plane_cylinder(w, geom1, geom2)
    if collider == kinds.PLANE_BOX:
        return colliders.plane_box(w, geom1, geom2)
    if collider == kinds.SPHERE_BOX:
        return colliders.sphere_box(w, pair, geom1, geom2, near)
    if collider == kinds.BOX_BOX:
        return box_box(w, pair, geom1, geom2, near)
    if collider == kinds.PLANE_IN_C:
        return plane_in_mujoco(w, pair, geom1, geom2, near)
    return in_mujoco(w, pair, geom1, geom2, near)
