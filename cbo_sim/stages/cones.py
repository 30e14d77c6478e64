"""Contacts of three or six rows: their frames, and the force that a residual gives.

The penalty `s(x)` of a cone is homogeneous of degree 2. So its Hessian `W` also gives the force, as `−W x`.
"""

import numpy as np

from cbo_sim.lanes.language import EPSILON, cat, inline, less, maximum, tensor, traced, where
from cbo_sim.lanes.records import Lanes, Mask, Real, Spatial, Symmetric, Vec3
from cbo_sim.memory.constraints import ELLIPTIC, PYRAMIDAL, Contact
from cbo_sim.stages.algebra import (
    add_product,
    cross,
    full,
    identity,
    norm,
    point_motion,
    skew,
    unit,
    upper,
    wrench_of,
)

_PARALLEL = (4.5 * EPSILON) ** 2  # a squared sine. In float64 it is mjMINVAL²


@traced
def contact_frame(like: Lanes, normal: Vec3, tangent: Vec3, friction: Lanes) -> Lanes:
    """mju_makeFrame, with as many rows as `like`, each times its friction coefficient."""
    x, y, z = identity()
    has_tangent = less(0.25, tangent @ tangent)
    default = where(
        has_tangent,
        where(less(abs(normal[0]), 1 - 4 * EPSILON), x, y),
        where(less(abs(normal[1]), 0.5), y, z),
    )
    preferred = cross(normal, tangent)
    second = unit(where(less(preferred @ preferred, _PARALLEL), cross(normal, default), preferred))
    first = cross(second, normal)
    rows = [normal, first, second] * 2
    return np.array([row * factor for row, factor in zip(rows, cat(1.0, friction), strict=True)])[: len(like)]


@traced
def project(frame: Lanes, arm: Vec3, motion: Spatial) -> Lanes:
    """A link's motion in a contact's rows."""
    return cat(frame[:3] @ point_motion(motion, arm), frame[3:] @ motion[:3])


@traced
def contact_wrench(frame: Lanes, arm: Vec3, force: Lanes) -> Spatial:
    """The transpose of `project`."""
    return wrench_of(force[:3] @ frame[:3], arm) + cat(force[3:] @ frame[3:], 0.0, 0.0, 0.0)


@traced
def add_stiffness(inertia: Symmetric, frame: Lanes, arm: Vec3, weights: Symmetric) -> Symmetric:
    """`inertia + Jᵀ W J`: to the solver, a grounded contact is a point mass that differs by direction."""
    matrix, blocks = full(inertia), full(weights)
    linear = full(upper(frame[:3].T @ (blocks[:3, :3] @ frame[:3])))
    mixed = skew(arm) @ linear
    turning = matrix[:3, :3].copy()
    if len(frame) == 6:
        cross_term = frame[3:].T @ (blocks[3:, :3] @ frame[:3])
        mixed = mixed + cross_term
        turning = turning + frame[3:].T @ (blocks[3:, 3:] @ frame[3:]) + skew(arm) @ cross_term.T
    matrix[:3, :3] = [add_product(turning[row], skew(arm), mixed[row]) for row in range(3)]
    matrix[:3, 3:] += mixed
    matrix[3:, 3:] += linear
    return upper(matrix)


@traced
def _pyramid_weights(x: Lanes, D: Real, rolls: Real) -> Symmetric:
    """Each friction direction has two edges, `x[0] ± x[k]`, which push while they are negative."""
    weights = tensor(np.zeros((len(x), len(x))))
    for k in range(1, len(x)):
        stiffness = D if k < 4 else D * rolls
        forward, backward = (where(less(x[0], edge), stiffness, 0.0) for edge in (-x[k], x[k]))
        weights[k, k], weights[0, k] = forward + backward, forward - backward
        weights[0, 0] += weights[k, k]
    return upper(weights)


@traced
def _by_zone(
    is_stuck: Mask, is_sliding: Mask, D: Real, mu_squared: Real, direction: Lanes, across: Real
) -> Symmetric:
    """Apart, stuck, or sliding in a `direction`, where `s = D (x[0] − slip)² / (2 + 2 mu²)`.

    `across` is the stiffness against turning that direction: the friction force over the slip.
    """
    size, scale = 1 + len(direction), D / (1 + mu_squared)
    sliding = np.empty((size, size), object)
    sliding[0, 0], sliding[0, 1:] = scale, direction * -scale
    sliding[1:, 1:] = np.outer(direction * (scale - across), direction) + tensor(np.eye(size - 1)) * across
    stuck = np.diag(cat(D, [D / mu_squared] * (size - 1)))
    return where(is_stuck, upper(stuck), where(is_sliding, upper(sliding), 0.0))


@traced
def _elliptic_weights(x: Lanes, D: Real, mu_squared: Real) -> Symmetric:
    slip = norm(x[1:])
    inverse = 1 / slip
    across = D / (1 + mu_squared) * (slip - x[0]) * inverse
    is_stuck = ~less(0.0, mu_squared * x[0] + slip)
    return _by_zone(is_stuck, less(x[0], slip), D, mu_squared, x[1:] * inverse, across)


@traced
def yielded_weights(
    x: Lanes, force: Lanes, D: Real, mu_squared: Real, give: Real, impratio: Real
) -> Symmetric:
    """An elliptic cone's weights where it would settle from `x`, if the bodies yielded to the change of `force`.

    They yield by `give` along the normal. That is in series with the cone's own softness, and makes another cone.
    """
    side_give, softer = give * mu_squared * impratio, 1 / (1 + give * D)
    normal, tangent = x[0] - give * force[0], x[1:] - force[1:] * side_give
    slip, shape = norm(tangent), (mu_squared + side_give * D) * softer
    friction = D * softer * (slip - normal) / (1 + shape)
    across = friction / maximum(slip - side_give * friction, mu_squared * friction / D)
    is_stuck = ~less(0.0, shape * normal + slip)
    return _by_zone(is_stuck, less(normal, slip), D, mu_squared, tangent * (1 / slip), across)


@traced
def _bilateral_weights(x: Lanes, D: Real) -> Symmetric:
    return upper(np.diag(cat([D] * len(x))))


@inline
def cone_weights(contact: Contact, x: Lanes) -> Symmetric:
    if contact.law == PYRAMIDAL:
        return _pyramid_weights(x, contact.D, contact.cone_shape)
    if contact.law == ELLIPTIC:
        return _elliptic_weights(x, contact.D, contact.cone_shape)
    return _bilateral_weights(x, contact.D)
