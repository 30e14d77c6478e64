"""mj_instantiateContact: from a point that the narrow phase found to a constraint."""

from cbo_sim.lanes.language import any_lane, cat, inline, stage, traced, where
from cbo_sim.lanes.records import Lanes, Mask, Real
from cbo_sim.memory.collision import Pair
from cbo_sim.memory.constraints import Bond, Contact, Contacts
from cbo_sim.memory.world import OUT_OF_SLOTS, World
from cbo_sim.stages.cones import contact_frame, project
from cbo_sim.stages.impedance import damping_of, soften
from cbo_sim.stages.jacobians import add_point, clear_jacobian, common_ancestor
from cbo_sim.stages.state import fail


@inline
def _renew(w: World, contact: Contact) -> Contact:
    """Note in which lanes it has a solution to start from."""
    contact.previous_D = 0.0
    if contact.stamp == w.stamp - 1:
        contact.previous_D = contact.D
    contact.stamp = w.stamp
    return contact


@inline
def make_live(w: World, group: Contacts, index: int) -> Contact:
    """List a contact for the solver."""
    contact = _renew(w, group.items[index])
    group.live[group.count] = index
    group.count += 1
    if contact.block >= 0:
        clear_jacobian(w, contact.block)
    return contact


@traced
def _reference(push: Real, velocity: Lanes, damping: Real, friction_damping: Real) -> Lanes:
    return cat(push - damping * velocity[0], velocity[1:] * -friction_damping)


@stage
def add_contact(w: World, group: Contacts, pair: Pair, own_contacts: int, index: int, touching: Mask) -> None:
    """Turn `w.points[index]` into a constraint in the lanes that are `touching`."""
    point, geom1, geom2 = w.points[index], w.geoms[pair.geom1], w.geoms[pair.geom2]
    # Other lanes may hold anything, and even a weight of 0 would not undo a NaN.
    frame = contact_frame(group.items[0].aref, point.normal, point.tangent, pair.friction)
    frame, pos = where(touching, frame, 0.0), where(touching, point.pos, 0.0)
    # Let the force act on the one that moves, or on the bond's link.
    if geom2.link < w.first_dof or (pair.bond >= 0 and geom2.link < geom1.link):
        geom1, geom2, frame = geom2, geom1, -frame
    link1, link2 = w.links[geom1.link], w.links[geom2.link]

    arm = pos - w.trees[link2.tree].origin
    velocity = project(frame, arm, link2.vel)
    if own_contacts < 0:
        velocity -= project(frame, pos - w.trees[link1.tree].origin, link1.vel)
    depth = where(touching, pair.margin - point.distance, 0.0)
    D, stiffness = soften(depth, pair.softness, pair.exponent, pair.inverse_weight)
    aref = _reference(stiffness * depth, velocity, damping_of(pair.softness), pair.friction_damping)

    if own_contacts >= 0:
        contact = make_live(w, group, own_contacts + index)
        contact.frame, contact.arm, contact.aref = frame, arm, aref
        contact.D, contact.cone_shape = where(touching, D, 0.0), pair.cone_shape
        contact.inverse_weight = pair.inverse_weight
        if w.keeps_contacts:
            contact.geoms, contact.pos = cat(geom1.id, geom2.id), pos
        if pair.spins:
            contact.next, link2.first_spin = link2.first_spin, own_contacts + index
        else:
            contact.next, link2.first_contact = link2.first_contact, own_contacts + index
        return

    ancestor = 0 if pair.bond >= 0 else common_ancestor(w, geom1.link, geom2.link)
    for slot in range(w.bonds[pair.bond].slots if pair.bond >= 0 else group.slots):
        contact = (
            _open_slot_of(w, group, w.bonds[pair.bond], slot)
            if pair.bond >= 0
            else _open_slot(w, group, slot)
        )
        here = touching & (contact.D == 0.0)
        if not any_lane(here):
            continue
        contact.D, contact.aref = where(here, D, contact.D), where(here, aref, contact.aref)
        contact.cone_shape = where(here, pair.cone_shape, contact.cone_shape)
        contact.inverse_weight = where(here, pair.inverse_weight, contact.inverse_weight)
        if w.keeps_contacts:
            contact.geoms = where(here, cat(geom1.id, geom2.id), contact.geoms)
            contact.pos = where(here, pos, contact.pos)
        if w.keeps_contacts or pair.bond >= 0:
            contact.frame = where(here, frame, contact.frame)
        if pair.bond >= 0:
            contact.arm = where(here, arm - link2.pos, contact.arm)
        else:
            add_point(w, contact, here, frame, pos, geom2.link, ancestor)
            add_point(w, contact, here, -frame, pos, geom1.link, ancestor)
        touching &= ~here
        if not any_lane(touching):
            return
    fail(w, touching, OUT_OF_SLOTS)


@inline
def _open_slot(w: World, group: Contacts, slot: int) -> Contact:
    if slot < group.slots_used:
        return group.items[group.first_slot + slot]
    group.slots_used += 1
    contact = make_live(w, group, group.first_slot + slot)
    contact.D, contact.aref, contact.cone_shape = 0.0, 0.0, 1.0
    return contact


@inline
def _open_slot_of(w: World, group: Contacts, bond: Bond, slot: int) -> Contact:
    contact = group.items[bond.first_slot + slot]
    if bond.stamp != w.stamp:
        link = w.links[bond.link]
        bond.stamp, bond.slots_used, bond.is_stale = w.stamp, 0, 1
        bond.origin = link.pos + w.trees[link.tree].origin
    if slot == bond.slots_used:
        bond.slots_used += 1
        _renew(w, contact)
        contact.D, contact.aref, contact.cone_shape, contact.frame, contact.arm = 0.0, 0.0, 1.0, 0.0, 0.0
    return contact
