"""Lets one function be traced in float32 and in float64, though it closes over NumPy arrays.

JAX 0.10 converts such an array once, and goes on using the result for as long as any compiled program holds it,
even after `enable_x64` has changed. A program that holds its own copy leaves nothing to be used again.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def with_copied_constants(function: Callable[[], Any]) -> Any:
    """`function()`, a pytree of arrays. If it is a dict, its keys keep their order."""
    keys: list[Any] = []

    def traced() -> Any:
        result = function()
        keys.extend(result if isinstance(result, dict) else ())
        return result

    program, shapes = jax.make_jaxpr(traced, return_shape=True)()
    constants = [value if isinstance(value, jax.Array) else np.array(value) for value in program.consts]
    result = jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(program.jaxpr, constants))
    return {key: result[key] for key in keys} if keys else result
