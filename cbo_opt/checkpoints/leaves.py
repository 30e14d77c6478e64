"""A JAX state as named NumPy arrays, for checkpoints."""

from typing import Any

import jax
import numpy as np


def named(state: Any) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(state)}


def restored(blank: Any, saved: dict[str, Any], changes_precision: bool = False) -> Any:
    """The state `blank` with the saved arrays. `changes_precision` is for methods whose floats do so in a run."""
    arrays = []
    for (name, leaf), original in zip(named(blank).items(), jax.tree.leaves(blank), strict=True):
        array = saved.get(name)
        if changes_precision and isinstance(array, np.ndarray) and array.dtype.kind == leaf.dtype.kind == "f":
            if array.dtype == leaf.dtype and np.array_equal(array, leaf):
                arrays.append(original)  # it may be weakly typed, which decides the precision of what follows
                continue
            leaf = leaf.astype(array.dtype)
        if not isinstance(array, np.ndarray) or not _fits(array, leaf):
            raise ValueError(f"its array state{name} is missing or does not fit the settings")
        arrays.append(array.astype(leaf.dtype))
    with jax.enable_x64(True):
        return jax.tree.unflatten(jax.tree.structure(blank), jax.device_put(arrays))


def _fits(saved: np.ndarray, leaf: np.ndarray) -> bool:
    """Format 1 held the costs of a float32 search in float32. They are widened."""
    return saved.shape == leaf.shape and np.can_cast(saved.dtype, leaf.dtype)
