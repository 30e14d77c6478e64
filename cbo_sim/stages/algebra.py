"""Vectors, rotations and spatial algebra."""

import math

import numpy as np

from cbo_sim.lanes.language import (
    EPSILON,
    IS_DOUBLE,
    TINY,
    cat,
    less,
    maximum,
    sqrt,
    tensor,
    traced,
    where,
)
from cbo_sim.lanes.records import Lanes, Mat3, Quat, Real, Spatial, Symmetric, Vec3

_TAYLOR_TERMS = 11 if IS_DOUBLE else 7
_ROUNDER = 1.5 / EPSILON  # adding this drops a number's fraction
_TURN_HEAD = 6.28125  # 2π in so few bits that its multiples are exact


@traced
def dot(first: Lanes, second: Lanes) -> Real:
    if len(first) == 6:  # two short chains of additions finish sooner than a long one
        return first[:3] @ second[:3] + first[3:] @ second[3:]
    return first @ second


@traced
def cross(a: Vec3, b: Vec3) -> Vec3:
    return tensor([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


@traced
def norm(vector: Lanes) -> Real:
    """Never quite 0, so that it can divide."""
    return sqrt(maximum(vector @ vector, TINY))


@traced
def unit(vector: Lanes) -> Lanes:
    return vector * (1 / norm(vector))


@traced
def transpose(matrix: Lanes) -> Lanes:
    return matrix.T


@traced
def outer(first: Lanes, second: Lanes) -> Lanes:
    return np.outer(first, second)


@traced
def identity() -> Mat3:
    return tensor(np.eye(3))


@traced
def skew(v: Vec3) -> Mat3:
    """The matrix of `cross(v, ·)`."""
    return tensor([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


@traced
def add_product(start: Lanes, matrix: Lanes, vector: Lanes) -> Lanes:
    """`start + matrix @ vector`, in an order that makes every operation a fused multiply-add."""
    for column, factor in enumerate(vector):
        start = start + matrix[..., column][()] * factor
    return start


@traced
def full(packed: Symmetric) -> Lanes:
    size = math.isqrt(2 * len(packed))
    matrix = np.empty((size, size), object)
    matrix[np.triu_indices(size)] = matrix.T[np.triu_indices(size)] = packed
    return matrix


@traced
def upper(matrix: Lanes) -> Symmetric:
    return matrix[np.triu_indices(len(matrix))]


@traced
def cholesky(matrix: Lanes) -> Lanes:
    """The lower factor of a positive semi-definite matrix. Its diagonal grows by rounding's size first."""
    size = len(matrix)
    factor = tensor(np.zeros((size, size)))
    for j in range(size):
        pivot = matrix[j, j] * (1 + 4 * size * EPSILON) - factor[j, :j] @ factor[j, :j]
        scale = where(less(TINY, pivot), 1 / sqrt(pivot), 0.0)
        factor[j, j] = pivot * scale
        for i in range(j + 1, size):
            factor[i, j] = (matrix[i, j] - factor[i, :j] @ factor[j, :j]) * scale
    return factor


@traced
def invert_definite(matrix: Mat3) -> Mat3:
    """By L D Lᵀ, which stays accurate where cofactors would cancel. It reads the lower triangle."""
    d0 = 1 / matrix[0, 0]
    l10, l20 = matrix[1, 0] * d0, matrix[2, 0] * d0
    d1 = 1 / (matrix[1, 1] - l10 * matrix[1, 0])
    rest = matrix[2, 1] - l20 * matrix[1, 0]
    l21 = rest * d1
    d2 = 1 / (matrix[2, 2] - l20 * matrix[2, 0] - l21 * rest)
    inverse_factor = tensor([[1, 0, 0], [-l10, 1, 0], [l10 * l21 - l20, -l21, 1]])
    return full(upper(inverse_factor.T * tensor([d0, d1, d2]) @ inverse_factor))


@traced
def invert(matrix: Mat3) -> Mat3:
    cofactors = tensor(
        [cross(matrix[1], matrix[2]), cross(matrix[2], matrix[0]), cross(matrix[0], matrix[1])]
    )
    return cofactors.T * (1 / (matrix[0] @ cofactors[0]))


# Rotations


@traced
def sine_cosine(angle: Real) -> tuple[Real, Real]:
    """From the Taylor series of half the angle, after whole turns are taken off."""
    turns = (angle * (0.5 / math.pi) + _ROUNDER) - _ROUNDER
    half = ((angle - turns * _TURN_HEAD) - turns * (2 * math.pi - _TURN_HEAD)) * 0.5
    square, sine, cosine = half * half, 0.0, 0.0
    for k in reversed(range(_TAYLOR_TERMS)):
        sine = sine * square + (-1) ** k / math.factorial(2 * k + 1)
        cosine = cosine * square + (-1) ** k / math.factorial(2 * k)
    sine = sine * half
    return 2 * sine * cosine, 1 - 2 * sine * sine


@traced
def turn_about_z(rot: Mat3, sine: Real, cosine: Real) -> Mat3:
    x, y, z = rot.T
    return tensor([x * cosine + y * sine, y * cosine - x * sine, z]).T


@traced
def unit_quat(quat: Quat) -> Quat:
    """As in MuJoCo, zeros stand for no rotation."""
    return where(less(quat @ quat, TINY), tensor([1.0, 0.0, 0.0, 0.0]), unit(quat))


@traced
def quat_to_mat(quat: Quat) -> Mat3:
    turn = skew(quat[1:])
    return identity() + 2 * (turn * quat[0] + turn @ turn)


@traced
def quat_product(a: Quat, b: Quat) -> Quat:
    return cat(a[0] * b[0] - a[1:] @ b[1:], b[1:] * a[0] + a[1:] * b[0] + cross(a[1:], b[1:]))


@traced
def conjugate(quat: Quat) -> Quat:
    return cat(quat[0], -quat[1:])


@traced
def quat_integrate(quat: Quat, rotation: Vec3) -> Quat:
    """`quat`, turned by a rotation vector in its own frame."""
    angle = norm(rotation)
    sine, cosine = sine_cosine(angle * 0.5)
    return quat_product(unit_quat(quat), cat(cosine, rotation * (sine / angle)))


@traced
def rotation_vector(quat: Quat) -> Vec3:
    """Of a unit quaternion, the short way round. Each step cubes the error of the half angle."""
    sine, cosine = norm(quat[1:]), abs(quat[0])
    half = sine / (sine + cosine) * (math.pi / 2)
    for _ in range(3 if IS_DOUBLE else 2):
        own_sine, own_cosine = sine_cosine(half)
        half = half + (sine * own_cosine - cosine * own_sine)
    return quat[1:] * (where(less(quat[0], 0.0), -2.0, 2.0) * half / sine)


# Spatial vectors


@traced
def point_motion(motion: Spatial, arm: Vec3) -> Vec3:
    """The velocity of the point at `arm` from the origin."""
    return add_product(motion[3:], skew(motion[:3]), arm)


@traced
def point_acceleration(vel: Spatial, acc: Spatial, arm: Vec3) -> Vec3:
    return point_motion(acc, arm) + cross(vel[:3], point_motion(vel, arm))


@traced
def wrench_of(force: Vec3, arm: Vec3) -> Spatial:
    return cat(cross(arm, force), force)


@traced
def cross_motion(vel: Spatial, axis: Spatial) -> Spatial:
    linear = add_product(cross(vel[:3], axis[3:]), skew(vel[3:]), axis[:3])
    return cat(cross(vel[:3], axis[:3]), linear)


@traced
def rigid_inertia(rot: Mat3, com: Vec3, mass: Real, inertia_root: Lanes) -> Lanes:
    """Nine numbers: the triangle of the rotational inertia about the origin, and mass · com."""
    root = rot @ np.tril(full(inertia_root))
    moment = com * mass
    inertia = np.empty((3, 3), object)
    for i in range(3):
        others = [j for j in range(3) if j != i]
        inertia[i, i] = add_product(root[i] @ root[i], moment[others], com[others])
        for j in range(i + 1, 3):
            inertia[i, j] = root[i] @ root[j] - moment[i] * com[j]
    return cat(upper(inertia), moment)


@traced
def spatial_inertia(inertia: Lanes, mass: Real) -> Lanes:
    """The 6 × 6 matrix."""
    moment = skew(inertia[6:])
    return np.block([[full(inertia[:6]), moment], [moment.T, identity() * mass]])


@traced
def inertial_force(inertia: Lanes, mass: Real, vel: Spatial, acc: Spatial) -> Spatial:
    """Newton's and Euler's equations: I acc + vel ×* I vel."""
    matrix = spatial_inertia(inertia, mass)
    momentum, force = matrix @ vel, matrix @ acc
    torque = add_product(force[:3], skew(vel[:3]), momentum[:3])
    torque = add_product(torque, skew(vel[3:]), momentum[3:])
    return cat(torque, add_product(force[3:], skew(vel[:3]), momentum[3:]))
