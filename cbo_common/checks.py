"""Checks of what users pass in, with errors that say what was expected."""

import difflib
import math
import numbers
import reprlib
import sys
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

MOST_NAMES_SHOWN = 40
MAX_NUMBERS = 200_000_000  # in one array, such as a batch of plans

# What other libraries call the same thing.
_SYNONYMS = {
    **dict.fromkeys(("popsize", "pop_size", "num_samples", "num_workers", "batch_size"), "population"),
    **dict.fromkeys(("budget", "maxfev", "maxfevals"), "max_evals"),
    **dict.fromkeys(("cmaes", "cma-es", "cma_es"), "pycma"),
    **dict.fromkeys(("random_state", "rng"), "seed"),
    "temperature": "rho",
    "optimizer": "method",
}


def shown(value: Any) -> str:
    """`repr`, cut short."""
    if isinstance(value, int) and abs(value) >= 10**30:
        return f"a number of about {int(value.bit_length() * math.log10(2))} digits"
    return repr(value) if isinstance(value, str) and len(value) < 200 else reprlib.repr(value)


def unknown(kind: str, name: object, choices: Iterable[str], others: Iterable[str] = ()) -> ValueError:
    """The error for a name that is not among `choices`, suggesting the nearest of those and of `others`."""
    choices = list(choices)
    hint = suggestion(name, [*choices, *others])
    listed = ", ".join(choices[:MOST_NAMES_SHOWN]) or "(none)"
    if len(choices) > MOST_NAMES_SHOWN:
        listed += f", and {len(choices) - MOST_NAMES_SHOWN} more"
    return ValueError(f"Unknown {kind} {shown(name)}.{hint} Expected one of: {listed}.")


def suggestion(name: object, choices: Iterable[str]) -> str:
    """A question to add to a message, if any of `choices` is near."""
    nearest = " or ".join(map(repr, _nearest(str(name)[:200].lower(), list(choices))))
    return f" Did you mean {nearest}?" if nearest else ""


def _nearest(typed: str, choices: list[str]) -> list[str]:
    """The best match in any case, and up to two that are about as good."""
    if _SYNONYMS.get(typed) in choices:
        return [_SYNONYMS[typed]]

    def likeness(choice: str) -> float:
        ratio = difflib.SequenceMatcher(None, choice.lower(), typed).ratio()
        return max(ratio, 0.7) if len(typed) >= 3 and typed in choice.lower() else ratio

    scores = {choice: likeness(choice) for choice in choices}
    least = max(0.6, max(scores.values(), default=0) - 0.05)
    return sorted((choice for choice in scores if scores[choice] >= least), key=lambda c: -scores[c])[:3]


def choice(kind: str, name: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(name, str) or name not in choices:
        raise unknown(kind, name, choices)
    return name


def any_case(kind: str, name: str, choices: Iterable[str]) -> str:
    """The choice that `name` spells, in whatever letter case."""
    choices = list(choices)
    matches = [name] if name in choices else [known for known in choices if known.lower() == name.lower()]
    if len(matches) != 1:
        raise unknown(kind, name, choices)
    return matches[0]


def _scalar(value: Any) -> Any:
    """A number of Python, NumPy or JAX as Python's own. Anything else is NaN, which is in no range."""
    plain = value.item() if getattr(value, "shape", None) == () else value
    return plain if isinstance(plain, numbers.Real) and not isinstance(value, bool) else math.nan


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, above: bool = False) -> float:
    """A finite number from `low` (or `above` it) to `high`. Traced values pass."""
    if isinstance(value, jax.core.Tracer):
        return value  # type: ignore[return-value]
    plain = _scalar(value)
    if not abs(plain) <= sys.float_info.max:  # math.isfinite overflows on a huge integer
        raise ValueError(f"{name} must be a finite number, got {shown(value)}.")
    if not low <= plain <= high or (above and plain == low):
        least = f"above {low:g}" if above else f"{low:g} or more"
        most = f" and at most {high:g}" if high < math.inf else ""
        raise ValueError(f"{name} must be {least}{most}, got {plain!r}.")
    return float(plain)


def finite(name: str, value: Any) -> float:
    return number(name, value, low=-math.inf)


def positive(name: str, value: Any) -> float:
    return number(name, value, above=True)


def non_negative(name: str, value: Any) -> float:
    return number(name, value)


def whole(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """`value` as an int. A float such as 1e5 counts if it is whole, so go on with what this returns."""
    plain = _scalar(value)
    if isinstance(plain, bool) or not minimum <= plain < math.inf or plain != int(plain):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {shown(value)}.")
    if maximum is not None and plain > maximum:
        raise ValueError(f"{name} is {shown(value)}; the limit is {maximum:,}.")
    return int(plain)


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
        raise ValueError(f"{name} must hold real numbers, got {shown(value)}.")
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
