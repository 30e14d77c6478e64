"""mj_instantiateEquality, and the limits of tendons."""

import numpy as np

from cbo_sim.lanes.language import any_lane, cat, inline, maximum, sqrt, stage, traced, where
from cbo_sim.lanes.records import Lanes, Mask, Mat3, Quat, Real, Spatial, Vec3
from cbo_sim.memory.constraints import CONNECT, WELD, Equality
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import (
    add_product,
    conjugate,
    cross,
    identity,
    norm,
    point_acceleration,
    point_motion,
    quat_product,
    quat_to_mat,
    skew,
)
from cbo_sim.stages.contacts import make_live
from cbo_sim.stages.impedance import damping_of, soften
from cbo_sim.stages.jacobians import add_point, add_terms
from cbo_sim.stages.state import alive


@stage
def equalities(w: World) -> None:
    for index in range(w.nequality):
        is_active = alive(w) & (w.eq_active[index].value != 0.0)
        if not any_lane(is_active):
            continue
        equality = w.equalities[index]
        if equality.kind == CONNECT:
            _connect(w, equality, is_active)
        elif equality.kind == WELD:
            _weld(w, equality, is_active)
        else:
            _couple_joints(w, equality, is_active)


@stage
def _anchor(w: World, index: int, local: Vec3) -> Mat3:
    """A point on a link: its position, its velocity, and its acceleration when qacc is 0."""
    link = w.links[index]
    arm = add_product(link.pos, link.rot, local)
    acceleration = point_acceleration(link.vel, link.bias_acc, arm)
    return _rows(arm + w.trees[link.tree].origin, point_motion(link.vel, arm), acceleration)


@traced
def _rows(*rows: Lanes) -> Lanes:
    return np.vstack(rows)


@inline
def _reference(equality: Equality, stiffness: Real, error: Lanes) -> Vec3:
    """`error` holds the residual, its rate and J̇ v."""
    return -stiffness * error[0] - damping_of(equality.softness) * error[1] - error[2]


@stage
def _connect(w: World, equality: Equality, is_active: Mask) -> None:
    first = _anchor(w, equality.link1, equality.anchors[0])
    second = _anchor(w, equality.link2, equality.anchors[1])
    error = first - second
    D, stiffness = soften(norm(error[0]), equality.softness, equality.exponent, equality.inverse_weights[0])
    contact = make_live(w, w.plain[0], equality.contact)
    contact.D, contact.aref = where(is_active, D, 0.0), _reference(equality, stiffness, error)
    add_point(w, contact, is_active, identity(), first[0], equality.link1, 0)
    add_point(w, contact, is_active, -identity(), second[0], equality.link2, 0)


@traced
def _turn_error(
    quat1: Quat, vel1: Spatial, bias1: Spatial, quat2: Quat, vel2: Spatial, bias2: Spatial
) -> tuple[Mat3, Mat3]:
    """The vector part of the relative quaternion, its rate and J̇ v. And the matrix from spin to that rate."""
    relative, to_local = quat_product(conjugate(quat2), quat1), quat_to_mat(quat2).T
    spin = vel1[:3] - vel2[:3]
    local_spin = cat(0.0, to_local @ spin * 0.5)
    local_bias = cat(0.0, to_local @ (bias1[:3] - bias2[:3] - cross(vel2[:3], spin)) * 0.5)
    rate = quat_product(local_spin, relative)
    bias = quat_product(local_bias, relative) + quat_product(local_spin, rate)
    matrix = (identity() * relative[0] - skew(relative[1:])) @ to_local * 0.5
    return _rows(relative[1:], rate[1:], bias[1:]), matrix


@stage
def _weld(w: World, equality: Equality, is_active: Mask) -> None:
    link1, link2 = w.links[equality.link1], w.links[equality.link2]
    first = _anchor(w, equality.link1, equality.anchors[0])
    second = _anchor(w, equality.link2, equality.anchors[1])
    quat1, quat2 = quat_product(link1.quat, equality.quat1), quat_product(link2.quat, equality.quat2)
    turn, matrix = _turn_error(quat1, link1.vel, link1.bias_acc, quat2, link2.vel, link2.bias_acc)
    shift, turn = first - second, turn * equality.torque_scale
    weights = equality.inverse_weights
    D, stiffness = soften(norm(cat(shift[0], turn[0])), equality.softness, equality.exponent, weights[0])
    scale = sqrt(weights[1] / weights[0])  # so that the rotation's rows can share D
    contact = make_live(w, w.spinning[0], equality.spin_contact)
    contact.D = where(is_active, D, 0.0)
    contact.aref = cat(_reference(equality, stiffness, shift), _reference(equality, stiffness, turn) * scale)
    frame = _rows(identity(), matrix * (equality.torque_scale * scale))
    add_point(w, contact, is_active, frame, first[0], equality.link1, 0)
    add_point(w, contact, is_active, -frame, second[0], equality.link2, 0)


@inline
def _sum_terms(w: World, first: int, end: int) -> tuple[Real, Real]:
    length: Real = 0.0
    velocity: Real = 0.0
    for index in range(first, end):
        term = w.terms[index]
        length += term.coefficient * w.links[term.link].q
        velocity += term.coefficient * w.links[term.link].v
    return length, velocity


@stage
def _couple_joints(w: World, equality: Equality, is_active: Mask) -> None:
    """One joint or tendon follows a polynomial of another."""
    length1, velocity1 = _sum_terms(w, equality.first1, equality.end1)
    length2, velocity2 = _sum_terms(w, equality.first2, equality.end2)
    x, a = length2 - equality.references[1], equality.polynomial
    error = length1 - equality.references[0] - (a[0] + x * (a[1] + x * (a[2] + x * (a[3] + x * a[4]))))
    slope = a[1] + x * (2.0 * a[2] + x * (3.0 * a[3] + x * 4.0 * a[4]))
    D, stiffness = soften(abs(error), equality.softness, equality.exponent, equality.inverse_weights[0])
    aref = -stiffness * error - damping_of(equality.softness) * (velocity1 - slope * velocity2)
    contact = make_live(w, w.plain[0], equality.contact)
    contact.D, contact.aref = where(is_active, D, 0.0), cat(aref, 0.0, 0.0)
    add_terms(w, contact.block, equality.first1, equality.end1, cat(1.0)[0])
    add_terms(w, contact.block, equality.first2, equality.end2, -slope)


@stage
def tendon_limits(w: World) -> None:
    """Each is a contact with no friction."""
    for index in range(w.ntendon_limit):
        limit = w.tendon_limits[index]
        tendon = w.tendons[limit.tendon]
        below, above = limit.range[0] - tendon.length, tendon.length - limit.range[1]
        depth, sign = maximum(below, above), where(below > above, 1.0, -1.0)
        is_active = alive(w) & (depth > 0.0)
        if not any_lane(is_active):
            continue
        D, stiffness = soften(
            where(is_active, depth, 0.0), limit.softness, limit.exponent, limit.inverse_weight
        )
        contact = make_live(w, w.plain[0], limit.contact)
        contact.D, contact.cone_shape = where(is_active, D, 0.0), 1.0
        contact.aref = cat(stiffness * depth - damping_of(limit.softness) * sign * tendon.velocity, 0.0, 0.0)
        add_terms(w, contact.block, tendon.first, tendon.end, sign)
