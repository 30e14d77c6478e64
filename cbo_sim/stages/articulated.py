"""The linear solve, by Featherstone's articulated-body algorithm. No mass matrix is formed.

It solves `(M + Jᵀ W J) qacc = force + Jᵀ W aref` for the joint rows and the grounded contacts, which only add to
one link's inertia. `coupling` corrects the result for the other constraints.
"""

import numpy as np

from cbo_sim.lanes.language import cat, inline, stage, tensor, traced, zeros_like
from cbo_sim.lanes.records import Lanes, Real, Spatial, Symmetric
from cbo_sim.memory.constraints import Contacts
from cbo_sim.memory.tree import FREE, Link, Segment
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import add_product, dot, full, outer, spatial_inertia, upper
from cbo_sim.stages.cones import add_stiffness, contact_wrench
from cbo_sim.stages.jacobians import columns_of, list_blocks_on

_FREE_AXES = [3, 4, 5, 0, 1, 2]  # of a spatial vector, in the order of a free joint's links


@stage
def factor(w: World) -> None:
    """The inward pass, over the segments that are stale."""
    for index in range(w.nsegment - 1, -1, -1):
        segment = w.segments[index]
        segment.is_new, segment.is_stale = segment.is_stale, 0
        if not segment.is_new:
            continue
        if segment.parent >= 0:
            w.segments[segment.parent].is_stale = 1
        last = w.links[segment.last]
        if last.kind == FREE:
            inertia = add_contact_stiffness(w, last, children_inertia(w, segment))
            wrench = add_contact_wrenches(w, last, children_wrench(w, segment))
            _factor_free_joint(last, inertia + upper(spatial_inertia(last.inertia, last.mass)), wrench)
        else:  # two loops, since inertia and wrench together would not fit into the registers
            _pass_inertia(w, segment)
            _pass_wrench(w, segment)


@stage
def _pass_inertia(w: World, segment: Segment) -> None:
    inertia = children_inertia(w, segment)
    for index in range(segment.last, segment.first - 1, -1):
        link = w.links[index]
        inertia = add_contact_stiffness(w, link, inertia)
        diagonal, link.reduced_force = with_rows(w, link)
        inertia += upper(spatial_inertia(link.inertia, link.mass))
        momentum = full(inertia) @ link.axis
        link.inverse_pivot = 1.0 / (diagonal + dot(link.axis, momentum))
        link.gain = momentum * link.inverse_pivot
        inertia -= upper(outer(link.gain, momentum))
    if segment.parent >= 0:
        segment.inertia = inertia


@inline
def _pass_wrench(w: World, segment: Segment) -> None:
    wrench = children_wrench(w, segment)
    for index in range(segment.last, segment.first - 1, -1):
        link = w.links[index]
        wrench = add_contact_wrenches(w, link, wrench)
        link.reduced_force += dot(link.axis, wrench)
        wrench -= link.gain * link.reduced_force
    segment.wrench = wrench


@inline
def children_inertia(w: World, segment: Segment) -> Symmetric:
    inertia, child = zeros_like(segment.inertia), segment.child
    while child >= 0:
        inertia, child = inertia + w.segments[child].inertia, w.segments[child].sibling
    return inertia


@inline
def children_wrench(w: World, segment: Segment) -> Spatial:
    wrench, child = zeros_like(segment.wrench), segment.child
    while child >= 0:
        wrench, child = wrench + w.segments[child].wrench, w.segments[child].sibling
    return wrench


@inline
def add_contact_stiffness(w: World, link: Link, inertia: Symmetric) -> Symmetric:
    inertia = _add_listed_stiffness(w.plain[0], link.first_contact, inertia)
    return _add_listed_stiffness(w.spinning[0], link.first_spin, inertia)


@inline
def _add_listed_stiffness(group: Contacts, index: int, inertia: Symmetric) -> Symmetric:
    while index >= 0:
        contact = group.items[index]
        inertia, index = add_stiffness(inertia, contact.frame, contact.arm, contact.weights), contact.next
    return inertia


@inline
def add_contact_wrenches(w: World, link: Link, wrench: Spatial) -> Spatial:
    wrench = _add_listed_wrenches(w.plain[0], link.first_contact, wrench)
    return _add_listed_wrenches(w.spinning[0], link.first_spin, wrench)


@inline
def _add_listed_wrenches(group: Contacts, index: int, wrench: Spatial) -> Spatial:
    while index >= 0:
        contact = group.items[index]
        wrench += contact_wrench(contact.frame, contact.arm, full(contact.weights) @ contact.aref)
        index = contact.next
    return wrench


@inline
def with_rows(w: World, link: Link) -> tuple[Real, Real]:
    diagonal, force, index = link.diagonal, link.force, link.first_row
    while index >= 0:
        row = w.rows[index]
        diagonal, force = diagonal + row.weight, force + (row.offset + row.weight * row.aref)
        index = row.next
    return diagonal, force


@traced
def _eliminate_six(inertia: Symmetric, wrench: Spatial, diagonals: Lanes, forces: Lanes) -> Lanes:
    """The same steps along the six unit axes. Each row is a link's gain, inverse pivot and reduced force."""
    matrix = full(inertia)[np.ix_(_FREE_AXES, _FREE_AXES)] + np.diag(diagonals)
    forces = forces + wrench[_FREE_AXES]
    gains, inverse_pivots = tensor(np.zeros((6, 6))), tensor(np.zeros(6))
    for k in reversed(range(6)):
        inverse_pivots[k] = 1 / matrix[k, k]
        gains[k, :k] = matrix[:k, k] * inverse_pivots[k]
        matrix[:k, :k] -= np.outer(gains[k, :k], matrix[:k, k])
        forces[:k] -= gains[k, :k] * forces[k]
    return np.column_stack([gains[:, _FREE_AXES], inverse_pivots, forces])


@inline
def _factor_free_joint(last: Link, inertia: Symmetric, wrench: Spatial) -> None:
    x, y, z, roll, pitch, yaw = last[-5], last[-4], last[-3], last[-2], last[-1], last
    diagonals = cat(x.diagonal, y.diagonal, z.diagonal, roll.diagonal, pitch.diagonal, yaw.diagonal)
    forces = cat(x.force, y.force, z.force, roll.force, pitch.force, yaw.force)
    rows = _eliminate_six(inertia, wrench, diagonals, forces)
    _store_row(x, rows[0])
    _store_row(y, rows[1])
    _store_row(z, rows[2])
    _store_row(roll, rows[3])
    _store_row(pitch, rows[4])
    _store_row(yaw, rows[5])


@inline
def _store_row(link: Link, row: Lanes) -> None:
    link.gain, link.inverse_pivot, link.reduced_force = row[:6], row[6], row[7]


@stage
def substitute(w: World) -> None:
    """The outward pass: qacc, and the acceleration of the links that have contacts or children."""
    for index in range(w.nsegment):
        segment = w.segments[index]
        acc = w.links[w.links[segment.first].parent].acc
        count = list_blocks_on(w, index)
        for link_index in range(segment.first, segment.last + 1):
            link = w.links[link_index]
            force = link.reduced_force
            for position in range(count):
                block = w.blocks_here[position]
                force = add_product(force, columns_of(w, block)[link_index].reduced, w.blocks[block].force)
            link.qacc = force * link.inverse_pivot - dot(link.gain, acc)
            acc += link.axis * link.qacc
            if link.first_contact >= 0 or link.first_spin >= 0:
                link.acc = acc
        if segment.child >= 0:
            w.links[segment.last].acc = acc
