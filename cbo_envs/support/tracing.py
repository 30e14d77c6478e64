"""Traces a user's function, and turns its failure into an error that says what to change."""

import linecache
import os
import traceback
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# What to change, by JAX's error. The first that fits counts.
_ADVICE = {
    jax.errors.TracerBoolConversionError: (
        "It decides in Python on a value that is not known yet. With jax.numpy as jnp, write jnp.where(condition, "
        "a, b) for `if`, & and | for `and` and `or`, ~ for `not`, and jnp.maximum and jnp.minimum for max and min."
    ),
    jax.errors.TracerArrayConversionError: (
        "It hands the state to NumPy. Add `import jax.numpy as jnp`, and write jnp.array, jnp.linalg.norm and so "
        "on for the np functions that get the state or the control. Constants may stay in NumPy, but need "
        "jnp.asarray before a computed index."
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "It picks elements by a condition. Write jnp.where(condition, x, 0), with jax.numpy as jnp, for x[condition]."
    ),
    jax.errors.JAXTypeError: (
        "It turns the state into a Python or NumPy number. Leave out float(), int() and .item(), write the "
        "functions of jax.numpy for those of math, and build arrays with jnp.array([...]), not by assignment."
    ),
}
_SIGNATURES = {
    "running_cost": "(state, control)",
    "constraints": "(state, control)",
    "dynamics": "(state, control, dt)",
}
_PACKAGES = (jax.__file__, np.__file__, os.path.dirname(__file__))
_NOT_THE_USERS = tuple(os.path.dirname(path) + os.sep for path in _PACKAGES)


def trace_once(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The shapes that `function` returns. `name` is the option that it came from."""
    try:
        return jax.eval_shape(function, *arguments)
    except (TypeError, ValueError, AttributeError, IndexError, KeyError) as error:
        line = _users_line(error)
        for kind, advice in _ADVICE.items():
            if isinstance(error, kind) or isinstance(error.__cause__, kind):
                raise ValueError(f"{name} cannot be traced by JAX{line}. {advice}") from error
        if "positional argument" in str(error) and not line:
            raise ValueError(f"{name} must take {_SIGNATURES.get(name, '(state)')}: {error}") from error
        cause = f"it has no key {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{name} failed{line}: {cause}") from error


def check_indices(name: str, function: Callable[[], Any]) -> None:
    """JAX reads the last element for an index past the end. NumPy objects, so `function` reads NumPy arrays."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(function)
    except IndexError as error:
        if "out of bounds" in str(error):
            raise ValueError(f"{name} failed{_users_line(error)}: {error}.") from error
    except Exception:  # it needs JAX's own arrays, as for `.at`
        return


def with_copied_constants(function: Callable[[], Any]) -> Any:
    """`function()`, a pytree of arrays. If it is a dict, its keys keep their order.

    So it can be traced in float32 and in float64, though it closes over NumPy arrays. JAX 0.10 converts such an array
    once, and keeps using the result while any compiled program holds it, even after `enable_x64` has changed.
    """
    keys: list[Any] = []

    def traced() -> Any:
        result = function()
        keys.extend(result if isinstance(result, dict) else ())
        return result

    program, shapes = jax.make_jaxpr(traced, return_shape=True)()
    constants = [value if isinstance(value, jax.Array) else np.array(value) for value in program.consts]
    result = jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(program.jaxpr, constants))
    return {key: result[key] for key in keys} if keys else result


def _users_line(error: BaseException) -> str:
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith((*_NOT_THE_USERS, "<frozen")) and "contextlib" not in frame.filename:
            text = linecache.getline(frame.filename, frame.lineno or 0).strip()[:120]
            return f" in line {frame.lineno} of {os.path.basename(frame.filename)}" + (
                f", `{text}`" if text else ""
            )
    return ""
