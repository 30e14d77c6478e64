"""Sensors that sum over bodies or contacts: mj_subtreeVel, mj_rnePostConstraint, and touch."""

from cbo_sim.lanes.language import (
    LANES,
    TINY,
    address_of,
    any_lane,
    call_for_double,
    cat,
    export_lane,
    inline,
    lane_bits,
    maximum,
    only_lane,
    stage,
    where,
    zeros_like,
)
from cbo_sim.lanes.records import Lanes, Mask, Real, Spatial, Vec3
from cbo_sim.memory import probes as kinds
from cbo_sim.memory.constraints import Contact, Contacts
from cbo_sim.memory.probes import Probe
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import (
    add_product,
    cross,
    full,
    inertial_force,
    point_motion,
    rigid_inertia,
    spatial_inertia,
)
from cbo_sim.stages.cones import contact_wrench
from cbo_sim.stages.state import alive


@stage
def subtree_reading(w: World, probe: Probe, pos: Vec3) -> Vec3:
    """`pos` is the probe's own position. Sums are taken about it, which keeps them small."""
    mass: Real = zeros_like(w.status)
    moment, wrench = zeros_like(pos), zeros_like(cat(pos, pos))
    for index in range(probe.first_body, probe.end_body):
        body = w.bodies[index]
        link = w.links[body.link]
        here = pos - w.trees[link.tree].origin
        com = add_product(link.pos, link.rot, body.com) - here
        mass, moment = mass + body.mass, moment + com * body.mass
        if probe.kind == kinds.SUBTREE_COM:
            continue
        vel = cat(link.vel[:3], point_motion(link.vel, here))
        if probe.kind == kinds.SUBTREE_VELOCITY:
            wrench += cat(0.0, 0.0, 0.0, point_motion(vel, com) * body.mass)
            continue
        inertia = rigid_inertia(link.rot, com, body.mass, body.inertia_root)
        if probe.kind == kinds.SUBTREE_MOMENTUM:
            wrench += spatial_inertia(inertia, body.mass) @ vel
        else:
            acc = link.acc + link.bias_acc
            wrench += inertial_force(inertia, body.mass, vel, cat(acc[:3], point_motion(acc, here)))

    inverse_mass = 1.0 / maximum(mass, TINY)
    if probe.kind == kinds.SUBTREE_COM:
        return pos + moment * inverse_mass
    if probe.kind == kinds.SUBTREE_VELOCITY:
        return wrench[3:] * inverse_mass
    if probe.kind == kinds.SUBTREE_MOMENTUM:
        return wrench[:3] - cross(moment * inverse_mass, wrench[3:])
    wrench -= _contact_wrench(w.plain[0], probe, pos) + _contact_wrench(w.spinning[0], probe, pos)
    return wrench[3:] if probe.kind == kinds.FORCE else wrench[:3]


@inline
def _force_of(contact: Contact) -> Lanes:
    return -(full(contact.weights) @ contact.solution)


@inline
def _is_on(probe: Probe, contact: Contact, geom: Real) -> Mask:
    return (contact.D > 0.0) & (geom >= probe.first_geom) & (geom < probe.end_geom)


@stage
def _contact_wrench(group: Contacts, probe: Probe, pos: Vec3) -> Spatial:
    """What contacts do to the probe's geoms, about `pos`."""
    total = zeros_like(cat(pos, pos))
    for position in range(group.count):
        if group.live[position] < group.first_slot:  # not a contact between geoms
            continue
        contact = group.items[group.live[position]]
        on_first = _is_on(probe, contact, contact.geoms[0])
        on_second = _is_on(probe, contact, contact.geoms[1])
        if any_lane(on_first | on_second):
            wrench = contact_wrench(contact.frame, contact.pos - pos, _force_of(contact))
            total += where(on_second, wrench, 0.0) - where(on_first, wrench, 0.0)
    return total


@stage
def contact_force(w: World, probe: Probe, pos: Vec3) -> Vec3:
    return _contact_force(w.plain[0], probe, pos) + _contact_force(w.spinning[0], probe, pos)


@inline
def _is_other(probe: Probe, geom: Real) -> Mask:
    return (geom >= probe.first_other) & (geom < probe.end_other)


@stage
def _contact_force(group: Contacts, probe: Probe, pos: Vec3) -> Vec3:
    """The force on the probe's geoms from its others."""
    total = zeros_like(pos)
    for position in range(group.count):
        if group.live[position] < group.first_slot:
            continue
        contact = group.items[group.live[position]]
        on_first = _is_on(probe, contact, contact.geoms[0]) & _is_other(probe, contact.geoms[1])
        on_second = _is_on(probe, contact, contact.geoms[1]) & _is_other(probe, contact.geoms[0])
        if any_lane(on_first | on_second):
            force = _force_of(contact)[:3] @ contact.frame[:3]
            total += where(on_second, force, 0.0) - where(on_first, force, 0.0)
    return total


@stage
def touch(w: World, probe: Probe) -> Real:
    return _touch(w, w.plain[0], probe) + _touch(w, w.spinning[0], probe)


@stage
def _touch(w: World, group: Contacts, probe: Probe) -> Real:
    """The normal forces on the probe's geoms whose outward rays meet its zone."""
    link, total = w.links[probe.link], zeros_like(w.status)
    for position in range(group.count):
        if group.live[position] < group.first_slot:
            continue
        contact = group.items[group.live[position]]
        force, on_second = _force_of(contact)[0], _is_on(probe, contact, contact.geoms[1])
        lanes = alive(w) & (force > 0.0) & (on_second | _is_on(probe, contact, contact.geoms[0]))
        if any_lane(lanes):
            zone = add_product(link.pos, link.rot, probe.pos) + w.trees[link.tree].origin
            ray = where(on_second, -contact.frame[0], contact.frame[0])
            numbers = cat(zone, link.rot @ probe.rot, probe.zone_size, contact.pos, ray)
            total += where(_rays_hit(w, numbers, probe.zone_type, lanes), force, 0.0)
    return total


@stage
def _rays_hit(w: World, numbers: Lanes, shape: int, lanes: Mask) -> Mask:
    """mju_rayGeom. `numbers` are its arguments: a position, a matrix, a size, a point and a direction."""
    start, chosen = address_of(w.scratch, 0), lane_bits(lanes)
    arguments = (start, start + 8 * 3, start + 8 * 12, start + 8 * 15, start + 8 * 18, shape, 0)
    for lane in range(LANES):
        if chosen >> lane & 1:
            export_lane(numbers, lane, w.scratch, 0)
            if call_for_double(w.ray_function, arguments) < 0.0:
                lanes &= ~only_lane(lane)
    return lanes
