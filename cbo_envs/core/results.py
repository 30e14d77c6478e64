"""What a user's costs, constraints, observation and `terminate` return: checked, and in one form."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from cbo_common import checks
from cbo_envs.support.tracing import with_copied_constants

Terms = dict[str, Any]  # cost terms by name


def checked_function(option: str, function: Any) -> Any:
    if function is not None and not callable(function):
        raise ValueError(f"{option} must be a function, got {checks.shown(function)}.")
    return function


def named(form: Callable[[str, Any], Terms], default_name: str, function: Any, *arguments: Any) -> Terms:
    """What a function returns, in this form. A missing function returns nothing."""
    return {} if function is None else with_copied_constants(lambda: form(default_name, function(*arguments)))


def as_terms(default_name: str, value: Any) -> Terms:
    terms = dict(value) if isinstance(value, Mapping) else {default_name: value}
    for name, term in terms.items():
        if term is None or isinstance(term, list | tuple | str) or jnp.ndim(term) != 0:
            found = f"shape {term.shape}" if hasattr(term, "shape") else type(term).__name__
            raise ValueError(f"it must return a scalar or a dict of scalars, but {name!r} is {found}.")
    return {str(name): jnp.asarray(term, float) for name, term in terms.items()}


def as_constraints(default_name: str, value: Any) -> Terms:
    named = value if isinstance(value, Mapping) else {default_name: value}
    return {str(name): as_vector(repr(name), values, takes_flags=False) for name, values in named.items()}


def as_vector(label: str, values: Any, *, takes_flags: bool = True) -> jax.Array:
    if values is None or isinstance(values, str | Mapping) or not (array := jnp.asarray(values)).size:
        raise ValueError(f"{label} must be one or more numbers, got {checks.shown(values)}.")
    if array.dtype == bool and not takes_flags:
        raise ValueError(
            f"{label} is true or false. Return a number that is above 0 where the constraint is missed."
        )
    return array.astype(float).ravel()


def as_zero_or_one(value: Any) -> jax.Array:
    if not isinstance(value, bool) and not (str(getattr(value, "dtype", "")) == "bool" and value.size == 1):
        found = f"{value.dtype}{list(value.shape)}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"it must return one boolean, as `state.qpos[2] < 0.5` does, got {found}.")
    return jnp.asarray(value, float).reshape(())
