"""Small functions that many costs need, in `jax.numpy`.

A rotation is a quaternion `(w, x, y, z)` of any length, or a 3 × 3 matrix.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

__all__ = [
    "distance",
    "foot_lifts",
    "foot_reaches",
    "in_stages",
    "outside",
    "quaternion",
    "rotate",
    "rotation_distance",
    "rotation_error",
    "smooth_abs",
    "squared_distance",
    "tilt",
]


def squared_distance(a: ArrayLike, b: ArrayLike = 0.0) -> jax.Array:
    """`‖a − b‖²`."""
    return jnp.sum(jnp.square(jnp.asarray(a) - jnp.asarray(b)))


def distance(a: ArrayLike, b: ArrayLike = 0.0) -> jax.Array:
    """`‖a − b‖`."""
    return jnp.sqrt(squared_distance(a, b))


def smooth_abs(x: ArrayLike, width: float) -> jax.Array:
    """`√(x² + width²) − width` for each element: a parabola within `width` of 0, and `|x|`'s slope beyond."""
    return jnp.hypot(jnp.asarray(x), width) - width


def outside(x: ArrayLike, low: ArrayLike = -jnp.inf, high: ArrayLike = jnp.inf) -> jax.Array:
    """How far each element lies outside `[low, high]`; 0 inside."""
    x = jnp.asarray(x)
    return jnp.maximum(jnp.maximum(jnp.asarray(low) - x, x - jnp.asarray(high)), 0)


def in_stages(*stages: Any) -> dict[str, jax.Array]:
    """The terms of the first stage that is not over. Those of the others are 0.

    Each stage but the last is `(terms, is_over)`, such as `({"reach": gap}, state.time > 1)`; the last is its terms.
    Nothing is remembered: a stage whose condition stops holding begins again. So let earlier stages cost more.
    """
    if (
        not stages
        or not isinstance(stages[-1], Mapping)
        or any(isinstance(one, Mapping) for one in stages[:-1])
    ):
        raise ValueError("in_stages takes pairs (terms, is_over), and then the last stage's dict of terms.")
    total: dict[str, Any] = {}
    has_begun = jnp.bool(True)
    for terms, is_over in (*stages[:-1], (stages[-1], False)):
        for name, value in terms.items():
            total[name] = total.get(name, 0.0) + jnp.where(has_begun & jnp.logical_not(is_over), value, 0.0)
        has_begun = jnp.logical_and(has_begun, is_over)
    return total


def foot_lifts(time: ArrayLike, period: float, lift_offs: Sequence[float], swing: float = 0.5) -> jax.Array:
    """How high each foot of a gait is, as a share of the step's height: half a sine wave in the air, else 0.

    A foot first leaves the ground at `lift_offs × period`, and is in the air for the share `swing` of each period.
    A trot has the lift-offs `(0, 0.5, 0.5, 0)`, and a walk on two legs `(0, 0.5)`.
    """
    cycles = jnp.asarray(time) / period - jnp.asarray(lift_offs)
    progress = cycles % 1 / swing
    return jnp.where((cycles > 0) & (progress < 1), jnp.sin(jnp.pi * progress), 0)


def foot_reaches(time: ArrayLike, period: float, lift_offs: Sequence[float], swing: float = 0.5) -> jax.Array:
    """How far ahead of its place under the body each foot of that gait is, in seconds: multiply it by the velocity.

    A foot on the ground stays where it is while the body passes, and one in the air sets off and lands at rest.
    """
    phase = (jnp.asarray(time) / period - jnp.asarray(lift_offs)) % 1
    progress = jnp.minimum(phase / swing, 1)
    return period * (progress**2 * (3 - 2 * progress) - phase - (1 - swing) / 2)


def quaternion(axis: ArrayLike, angle: ArrayLike) -> jax.Array:
    """The rotation by `angle` radians about `axis`."""
    half, axis = jnp.asarray(angle) / 2, jnp.asarray(axis, float)
    return jnp.append(jnp.cos(half), jnp.sin(half) * axis / jnp.linalg.norm(axis))


def rotate(rotation: ArrayLike, vector: ArrayLike) -> jax.Array:
    """A vector of the rotated frame, in the world's axes."""
    unit, vector = _unit(rotation), jnp.asarray(vector, float)
    twice = 2 * jnp.cross(unit[1:], vector)
    return vector + unit[0] * twice + jnp.cross(unit[1:], twice)


def rotation_distance(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """The angle between two rotations, from 0 to π. `q` and `−q` are the same rotation."""
    between = _between(a, b)
    return 2 * jnp.arctan2(jnp.linalg.norm(between[1:]), between[0])


def rotation_error(rotation: ArrayLike, target: ArrayLike) -> jax.Array:
    """The rotation vector that turns `target` into `rotation`, in the axes of either."""
    between = _between(rotation, target)
    sine = jnp.linalg.norm(between[1:])
    return between[1:] * 2 * jnp.arctan2(sine, between[0]) / jnp.where(sine > 0, sine, 1)


def tilt(rotation: ArrayLike) -> jax.Array:
    """The angle between the frame's z axis and the world's, from 0 to π, whatever its heading."""
    w, x, y, z = _unit(rotation)
    return 2 * jnp.arctan2(jnp.hypot(x, y), jnp.hypot(w, z))


def compose(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """The product of two quaternions."""
    (aw, ax, ay, az), (bw, bx, by, bz) = jnp.asarray(a), jnp.asarray(b)
    return jnp.stack(
        [
            aw * bw - ax * bx - ay * by - az * bz,
            aw * bx + ax * bw + ay * bz - az * by,
            aw * by - ax * bz + ay * bw + az * bx,
            aw * bz + ax * by - ay * bx + az * bw,
        ]
    )


def _between(rotation: ArrayLike, target: ArrayLike) -> jax.Array:
    """`target⁻¹ rotation`, the short way round."""
    between = compose(_unit(target) * jnp.array([1, -1, -1, -1]), _unit(rotation))
    return jnp.where(between[0] < 0, -between, between)


def _unit(rotation: ArrayLike) -> jax.Array:
    values = jnp.asarray(rotation, float)
    if values.shape == (3, 3):
        values = _scaled_quaternion(values)
    if values.shape != (4,):
        raise ValueError(
            f"a rotation is a quaternion (w, x, y, z) or a 3 × 3 matrix, got shape {values.shape}."
        )
    return values / jnp.linalg.norm(values)


def _scaled_quaternion(matrix: jax.Array) -> jax.Array:
    """The rows of `4 q qᵀ` are multiples of `q`. The one with the largest diagonal entry is the most exact."""
    trace, skew = jnp.trace(matrix), matrix - matrix.T
    first = jnp.stack([1 + trace, skew[2, 1], skew[0, 2], skew[1, 0]])
    rest = matrix + matrix.T + (1 - trace) * jnp.eye(3)
    outer = jnp.vstack([first, jnp.column_stack([first[1:], rest])])
    return outer[jnp.argmax(jnp.diag(outer))]
