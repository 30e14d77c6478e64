"""A JAX state as named NumPy arrays, for checkpoints."""

from typing import Any

import jax
import numpy as np


def named(state: Any) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(state)}


def restored(blank: Any, saved: dict[str, Any], may_widen: bool = False) -> Any:
    """The state `blank` with the saved arrays. `may_widen` is for methods whose float32 turns into float64."""
    arrays = []
    for name, leaf in named(blank).items():
        array = saved.get(name)
        if may_widen and leaf.dtype == np.float32 and getattr(array, "dtype", None) == np.dtype(float):
            leaf = leaf.astype(float)
        if not isinstance(array, np.ndarray) or not _fits(array, leaf):
            raise ValueError(f"its array state{name} is missing or does not fit the settings")
        arrays.append(array.astype(leaf.dtype))
    with jax.enable_x64(True):
        return jax.tree.unflatten(jax.tree.structure(blank), jax.device_put(arrays))


def _fits(saved: np.ndarray, leaf: np.ndarray) -> bool:
    """Format 1 held the costs of a float32 search in float32. They are widened."""
    return saved.shape == leaf.shape and np.can_cast(saved.dtype, leaf.dtype)
