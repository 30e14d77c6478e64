"""Checks of settings, with errors that name the cause."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax

_RUN_ARGUMENTS = (
    *("max_iterations", "max_seconds", "target_cost", "stall_iterations"),
    *("callback", "constraints", "vectorized", "rescore"),
)
_MAKE_ARGUMENTS = (
    *("method", "sigma0", "population", "bounds", "seed"),
    *("initial_population", "max_evals", "restarts", "stages"),
)
# What other libraries call the same thing.
_SYNONYMS = {
    **dict.fromkeys(("popsize", "pop_size", "num_samples", "num_workers", "batch_size"), "population"),
    **dict.fromkeys(("budget", "maxfev", "maxfevals"), "max_evals"),
    **dict.fromkeys(("cmaes", "cma-es", "cma_es"), "pycma"),
    **dict.fromkeys(("random_state", "rng"), "seed"),
    "temperature": "rho",
    "optimizer": "method",
}


def unknown(kind: str, name: object, choices: Iterable[str], others: Iterable[str] = ()) -> ValueError:
    """The error for a name that is not among `choices`, suggesting the nearest of those and of `others`."""
    choices, typed = list(choices), str(name)[:100].lower()
    by_lower = {choice.lower(): choice for choice in (*others, *choices)}
    if _SYNONYMS.get(typed) in by_lower:
        nearest = [_SYNONYMS[typed]]
    else:
        nearest = difflib.get_close_matches(typed, by_lower, n=1, cutoff=0.6)
        nearest += [known for known in by_lower if len(typed) > 2 and typed in known]
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else "")
    return ValueError(f"Unknown {kind} {name!r:.100}.{hint} Expected one of: {listed or '(none)'}.")


def setting(method: object, name: str, choices: Iterable[str]) -> None:
    """Refuse a name that `method` does not take. It may be a slip for an argument of `make` or `minimize`."""
    if name in (choices := list(choices)):
        return
    if name in _RUN_ARGUMENTS:
        raise ValueError(f"{name} is an argument of minimize and run, not a setting for {method}.")
    whole_name, dot, _ = str(name).partition(".")
    if dot and whole_name in choices:
        raise ValueError(
            f"{name!r} is only a part of {whole_name}. Give {whole_name} once: as one value, or as a whole "
            "table, such as the schedule {'start': 1, 'end': 2}."
        )
    others = [other for other in _MAKE_ARGUMENTS + _RUN_ARGUMENTS if other != name]
    raise unknown(f"setting for {method}:", name, choices, others)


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
    if isinstance(value, int) and value.bit_length() > 1023:
        raise ValueError(f"{name} must be a finite number, got an integer of over 300 digits.")
    if isinstance(value, bool) or not is_scalar or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r:.100}.")
    if not low <= value <= high or (above and value == low):
        limits = f"{'above' if above else 'at least'} {low:g}" + (
            f" and at most {high:g}" if high < math.inf else ""
        )
        raise ValueError(f"{name} must be {limits}, got {value!r}.")
