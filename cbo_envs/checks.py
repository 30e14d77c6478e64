"""Checks of what users pass in, with errors that say what was expected."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np


def unknown(kind: str, name: object, choices: Iterable[str]) -> ValueError:
    """The error for a name that is not among `choices`, suggesting the nearest."""
    choices = list(choices)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return ValueError(f"Unknown {kind} {name!r}.{hint} Expected one of: {', '.join(choices) or '(none)'}.")


def choice(kind: str, name: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(name, str) or name not in choices:
        raise unknown(kind, name, choices)
    return name


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, got {value!r}.")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} must be 0 or more, got {value!r}.")
    return float(value)


def integer(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` as a NumPy array of floats. Float arrays are not copied."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    return array if array.dtype.kind == "f" else array.astype(float)


def finite_array(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A float64 copy of `value`, which must be finite and of `shape` (-1 is any length)."""
    array = real_array(name, value).astype(float)
    if array.ndim != len(shape) or any(n not in (-1, m) for n, m in zip(shape, array.shape, strict=True)):
        raise ValueError(f"{name} must have shape {str(shape).replace('-1', 'n')}, got {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def broadcast(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A read-only float64 array of `shape` from a number, a row or a whole array."""
    array = real_array(name, value).astype(float)
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN.")
    try:
        array = np.broadcast_to(array, shape).copy()
    except ValueError:
        raise ValueError(f"{name} must broadcast to shape {shape}, got {array.shape}.") from None
    array.flags.writeable = False
    return array
