"""Checks of settings, with errors that name the cause."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax


def unknown(kind: str, name: object, choices: Iterable[str]) -> ValueError:
    """The error for a name that is not among `choices`, suggesting the nearest."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(list(by_lower.values())[:40]) + (", ..." if len(by_lower) > 40 else "")
    return ValueError(f"Unknown {kind} {name!r}.{hint} Expected one of: {listed or '(none)'}.")


def choice(kind: str, name: object, choices: Iterable[str]) -> None:
    if name not in (choices := list(choices)):
        raise unknown(kind, name, choices)


def any_case(kind: str, name: str, choices: Iterable[str]) -> str:
    """The choice that `name` spells, in whatever letter case."""
    choices = list(choices)
    matches = [name] if name in choices else [known for known in choices if known.lower() == name.lower()]
    if len(matches) != 1:
        raise unknown(kind, name, choices)
    return matches[0]


def whole(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int. A float such as 1e5 counts if it is whole."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not minimum <= value < math.inf or value != int(value):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, above: bool = False) -> None:
    """Refuse anything but a finite number from `low` (or `above` it) to `high`. Traced values pass."""
    if isinstance(value, jax.core.Tracer):
        return
    is_scalar = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    if isinstance(value, bool) or not is_scalar or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}.")
    if not low <= value <= high or (above and value == low):
        limits = f"{'above' if above else 'at least'} {low:g}" + (
            f" and at most {high:g}" if high < math.inf else ""
        )
        raise ValueError(f"{name} must be {limits}, got {value!r}.")
