"""Frozen settings that are pytrees, and schedules.

Numbers are leaves, so a new temperature needs no new compilation. Switches and sizes are static.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp

from cbo_common import checks

_RUN_ARGUMENTS = (
    *("max_iterations", "max_seconds", "target_cost", "stall_iterations"),
    *("callback", "constraints", "vectorized", "rescore"),
)
_MAKE_ARGUMENTS = (
    *("method", "sigma0", "population", "bounds", "seed"),
    *("initial_population", "max_evals", "restarts", "stages"),
)


def static(*, default: Any) -> Any:
    """A field that shapes the computation, rather than a number in it."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Settings:
    """Subclasses are frozen dataclasses and pytrees."""

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        numeric = tuple(field.name for field in fields if field.name not in fixed)

        def flatten(settings: Any) -> tuple[Any, Any]:
            values = vars(settings)
            return [values[name] for name in numeric], tuple(values[name] for name in fixed)

        def unflatten(fixed_values: Any, leaves: Any) -> Any:
            settings = object.__new__(cls)  # no checks: JAX passes placeholders through here
            vars(settings).update(zip(fixed + numeric, (*fixed_values, *leaves), strict=True))
            return settings

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for name, field in self.__dataclass_fields__.items():  # type: ignore[attr-defined]
            value = getattr(self, name)
            if value is None and field.default is not None:
                raise ValueError(f"{name} cannot be None.")
            if not field.metadata.get("static"):
                if field.type is float and isinstance(value, Mapping | Schedule):
                    raise ValueError(f"{name} must be a finite number: it takes no schedule.")
                vars(self)[name] = _as_leaf(name, value)
            elif isinstance(field.default, bool):
                vars(self)[name] = checks.flag(name, value)
        self._check()

    def _check(self) -> None:
        """Raise ValueError for a setting out of range."""

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any], kind: str = "setting") -> Self:
        """The constructor, with a suggestion for any name that it does not know."""
        for name in values:
            checks.choice(kind, name, cls.__dataclass_fields__)  # type: ignore[attr-defined]
        return cls(**values)


class Schedule(Settings):
    """A setting that goes from `start` to `end`, then stays.

    Attributes:
        iterations: how long it takes. By default the whole run: `max_evals / population` iterations, or
            `DEFAULT_ITERATIONS` when there is no budget.
        kind: "exponential" or "linear".
    """

    start: float
    end: float
    iterations: float | None = None
    kind: str = static(default="exponential")

    def _check(self) -> None:
        checks.choice("schedule kind", self.kind, ("exponential", "linear"))
        for name in ("start", "end"):
            checks.number(
                f"the {self.kind} schedule's {name}", getattr(self, name), above=self.kind != "linear"
            )
        if self.iterations is not None:
            checks.number("the schedule's iterations", self.iterations, above=True)

    def at(self, iteration: Any, run_length: Any) -> jax.Array:
        done = jnp.minimum(iteration / (run_length if self.iterations is None else self.iterations), 1)
        if self.kind == "linear":
            return self.start + (self.end - self.start) * done
        return self.start ** (1 - done) * self.end**done


DEFAULT_ITERATIONS = 300

# A number, a Schedule, or a traceable function of the iteration, such as an Optax schedule.
Scheduled = float | Schedule | Callable[[Any], Any]


def value_at(setting: Any, iteration: Any, run_length: Any) -> Any:
    if isinstance(setting, Schedule):
        return setting.at(iteration, run_length)
    return setting(iteration) if callable(setting) else setting


def check_name(method: object, name: str, choices: Iterable[str]) -> None:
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
    raise checks.unknown(f"setting for {method}:", name, choices, others)


def check_range(name: str, setting: Any, high: float = math.inf, *, above: bool = False) -> None:
    """Check a number, or both ends of a schedule. None and functions pass."""
    if setting is not None and not callable(setting):
        for value in (setting.start, setting.end) if isinstance(setting, Schedule) else (setting,):
            checks.number(name, value, high=high, above=above)


def _as_leaf(name: str, value: Any) -> Any:
    if value is None or isinstance(value, Schedule | jax.Array | jax.tree_util.Partial):
        return value
    if isinstance(value, Mapping):
        try:
            for key in value:
                checks.choice("schedule key", key, ("start", "end", "iterations", "kind"))
            if not {"start", "end"} <= value.keys():
                raise ValueError(f"a schedule needs a start and an end, got {dict(value)}.")
            return Schedule(**value)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    if callable(value):
        return jax.tree_util.Partial(value)
    return checks.finite(name, value)
