"""MuJoCo's arithmetic on positions with quaternions in them, for a batch at once."""

import mujoco
import numpy as np

# Where in a joint its quaternion begins.
_TURNS = {mujoco.mjtJoint.mjJNT_FREE.value: 3, mujoco.mjtJoint.mjJNT_BALL.value: 0}
# A quaternion's matrix for multiplying from the left is its numbers in these places, with these signs.
_PLACES = np.array([[0, 1, 2, 3], [1, 0, 3, 2], [2, 3, 0, 1], [3, 2, 1, 0]])
_SIGNS = np.array([[1, -1, -1, -1], [1, 1, -1, 1], [1, 1, 1, -1], [1, -1, 1, 1]])


def quaternion_slices(model: mujoco.MjModel) -> list[slice]:
    joints = zip(model.jnt_qposadr.tolist(), model.jnt_type.tolist(), strict=True)
    return [slice(first + _TURNS[kind], first + _TURNS[kind] + 4) for first, kind in joints if kind in _TURNS]


def moved(model: mujoco.MjModel, origin: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """`mj_integratePos`: where one `qpos`, or each of a batch, gets in a second at the velocities `(batch, nv)`."""
    parts, dof, position = [], 0, 0
    for turn in quaternion_slices(model):
        end = dof + turn.start - position
        angles = moves[:, end : end + 3]
        half = np.linalg.norm(angles, axis=1, keepdims=True) / 2
        change = np.hstack([np.cos(half), angles * np.sinc(half / np.pi) / 2])
        turned = np.einsum("...ij,...j->...i", _product_with(origin[..., turn]), change)
        parts += [origin[..., position : turn.start] + moves[:, dof:end], turned]
        dof, position = end + 3, turn.stop
    return np.hstack([*parts, origin[..., position:] + moves[:, dof:]])


def position_change(model: mujoco.MjModel, origin: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """`mj_differentiatePos`, the reverse of `moved`."""
    if model.nq == model.nv:
        return targets - origin
    parts, position = [], 0
    for turn in quaternion_slices(model):
        between = np.einsum("...i,...ij->...j", targets[:, turn], _product_with(origin[..., turn]))
        sine = np.linalg.norm(between[:, 1:], axis=1, keepdims=True)
        angle = np.copysign(2, between[:, :1]) * np.arctan2(sine, np.abs(between[:, :1]))
        plain = slice(position, turn.start)
        parts += [targets[:, plain] - origin[..., plain], between[:, 1:] * angle / np.maximum(sine, 1e-300)]
        position = turn.stop
    return np.hstack([*parts, targets[:, position:] - origin[..., position:]])


def _product_with(quaternion: np.ndarray) -> np.ndarray:
    """The matrix that multiplies a quaternion by this one from the left. Its transpose undoes that."""
    return (quaternion / np.linalg.norm(quaternion, axis=-1, keepdims=True))[..., _PLACES] * _SIGNS
