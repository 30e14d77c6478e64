"""Vectors along the last axis of arrays."""

import numpy as np
from scipy.spatial.transform import Rotation

X, Y, Z = np.eye(3)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Zero stays zero."""
    return vectors / np.maximum(length(vectors), 1e-12)[..., None]


def across(vectors: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Without their parts along `axes`, which are of length 1."""
    return vectors - np.vecdot(vectors, axes)[..., None] * axes


def angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.arctan2(length(np.cross(first, second)), np.vecdot(first, second))


def carried(turns: Rotation, vectors: np.ndarray) -> np.ndarray:
    """In each frame, the direction that is fixed in a bone with these `turns`, and is on average that of `vectors`.

    This finds a bone's axes from the motion, so it needs no rest pose.
    """
    return turns.apply(unit(turns.apply(vectors, inverse=True).mean(axis=0)))
