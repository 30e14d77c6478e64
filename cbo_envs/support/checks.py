"""Checks of what users pass in, with errors that say what was expected."""

import difflib
import math
import numbers
import reprlib
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

MOST_NAMES_SHOWN = 40
MAX_NUMBERS = 200_000_000  # in one array, such as a batch of plans


def shown(value: Any) -> str:
    """`repr`, cut short."""
    if isinstance(value, int) and abs(value) >= 10**30:
        return f"a number of about {int(value.bit_length() * math.log10(2))} digits"
    return repr(value) if isinstance(value, str) and len(value) < 200 else reprlib.repr(value)


def unknown(kind: str, name: object, choices: Iterable[str]) -> ValueError:
    """The error for a name that is not among `choices`, suggesting the nearest."""
    choices = list(choices)
    nearest = " or ".join(map(repr, _nearest(str(name)[:200], choices)))
    hint = f" Did you mean {nearest}?" if nearest else ""
    listed = ", ".join(choices[:MOST_NAMES_SHOWN]) or "(none)"
    if len(choices) > MOST_NAMES_SHOWN:
        listed += f", and {len(choices) - MOST_NAMES_SHOWN} more"
    return ValueError(f"Unknown {kind} {shown(name)}.{hint} Expected one of: {listed}.")


def _nearest(name: str, choices: list[str]) -> list[str]:
    """The best match in any case, and up to two that are about as good."""

    def likeness(choice: str) -> float:
        given, other = name.lower(), choice.lower()
        ratio = difflib.SequenceMatcher(None, given, other).ratio()
        return max(ratio, 0.7) if len(given) >= 3 and given in other else ratio

    scores = {choice: likeness(choice) for choice in choices}
    least = max(0.6, max(scores.values(), default=0) - 0.05)
    return sorted((choice for choice in scores if scores[choice] >= least), key=lambda c: -scores[c])[:3]


def choice(kind: str, name: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(name, str) or name not in choices:
        raise unknown(kind, name, choices)
    return name


def finite(name: str, value: Any) -> float:
    if getattr(value, "shape", None) == ():  # NumPy's and JAX's numbers
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not abs(value) <= sys.float_info.max:  # math.isfinite overflows on a huge integer
        raise ValueError(f"{name} must be a finite number, got {shown(value)}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, got {value!r}.")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} must be 0 or more, got {value!r}.")
    return float(value)


def integer(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {shown(value)}.")
    if maximum is not None and int(value) > maximum:
        raise ValueError(f"{name} is {shown(value)}; the limit is {maximum:,}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, got {shown(value)}.")
    return bool(value)


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` as a NumPy array of floats. Float arrays are not copied."""
    array = _numbers(name, value)
    return array if array.dtype.kind == "f" else array.astype(float)


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    if array.size > MAX_NUMBERS:
        raise ValueError(f"{name} holds {array.size:,} numbers; the limit is {MAX_NUMBERS:,}.")
    return array


def finite_array(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A float64 copy of `value`, which must be finite and of `shape` (-1 is any length)."""
    array = _numbers(name, value)
    if array.ndim != len(shape) or any(n not in (-1, m) for n, m in zip(shape, array.shape, strict=True)):
        raise ValueError(f"{name} must have shape {str(shape).replace('-1', 'n')}, got {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array.astype(float)


def broadcast(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A read-only float64 array of `shape` from a number, a row or a whole array."""
    array = _numbers(name, value)
    try:
        array = np.broadcast_to(array, shape).astype(float, order="C")
    except ValueError:
        raise ValueError(f"{name} must broadcast to shape {shape}, got {array.shape}.") from None
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN.")
    array.flags.writeable = False
    return array
