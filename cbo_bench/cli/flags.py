"""The flags that several commands share, and how their text is read."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Annotated, Any

import tomlkit
import typer

MAX_KEY_PARTS = 32


def option(text: str, *flags: str, **extra: Any) -> Any:
    return typer.Option(*flags, help=text, **extra)


@dataclasses.dataclass(frozen=True)
class TaskFlags:
    """What `replay` and `view` are told of the task. None stands for a stored run's own, or the default."""

    task: str | None = None
    seed: int | None = None
    backend: str | None = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict)


def _count(text: str) -> int:
    """A whole number, which may be written 2e6 or 2_000_000."""
    with contextlib.suppress(ValueError):
        if float(text).is_integer() and float(text) >= 1:
            return int(float(text))
    raise typer.BadParameter(
        f"expected a whole number of at least 1, such as 100000 or 1e5, got {text!r:.40}."
    )


Task = Annotated[
    str,
    typer.Argument(
        help="A name from `cbo list`, or module:name or file.py:name, which is imported: its code runs."
    ),
]
Seed = Annotated[int, option("Seeds the task's instance and the optimizer.")]
Backend = Annotated[str, option("auto, jax, simd, simd32, mujoco, mjx or warp.")]
MaxEvals = Annotated[
    int | None, option("Rollouts for a run. Default: the task's.", parser=_count, metavar="N")
]
Population = Annotated[int | None, option("Plans in a batch.", parser=_count, metavar="N")]
Options = Annotated[list[str] | None, option("A task option. Repeatable.", "--set", metavar="KEY=VALUE")]
Settings = Annotated[
    list[str] | None, option("An optimizer setting. Repeatable.", "--setting", metavar="KEY=VALUE")
]
Robot = Annotated[
    str | None,
    option(
        "A Menagerie robot, such as unitree_g1, or a scene's file. A folder knows its own.",
        metavar="NAME|FILE",
    ),
]
Scheduler = Annotated[str | None, option("A Dask scheduler to work on.", metavar="ADDRESS")]
Out = Annotated[
    Path | None, option("The folder to write, or to resume. Default: one under runs/.", metavar="DIR")
]


def as_table(pairs: list[str] | None, population: int | None = None) -> dict[str, Any]:
    """`key=value` flags. A value is read as in TOML, or else as text; a dotted key nests."""
    table: dict[str, Any] = {} if population is None else {"population": population}
    for pair in pairs or ():
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals or not key:
            raise ValueError(f"Expected KEY=VALUE, got {pair!r}.")
        *parents, name = key.split(".")
        if len(parents) >= MAX_KEY_PARTS:
            raise ValueError(f"The key {key:.40}... has more parts than the limit of {MAX_KEY_PARTS}.")
        inner, value = table, _value(text)
        for depth, parent in enumerate(parents, start=1):
            inner = inner.setdefault(parent, {})
            if not isinstance(inner, dict):
                raise _given_both_ways(".".join(parents[:depth]), key)
        if isinstance(inner.get(name), dict) and inner[name] and not isinstance(value, dict):
            raise _given_both_ways(key, f"{key}.{next(iter(inner[name]))}")
        inner.update(merged(inner, {name: value}))
    return table


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`base | changes`, but a change to part of an inner table keeps the rest of it."""
    result = dict(base)
    for key, value in changes.items():
        both_are_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both_are_tables else value
    return result


def _given_both_ways(whole: str, part: str) -> ValueError:
    return ValueError(
        f"{whole} is given both as one value and in parts ({part}). Give one or the other. "
        f"A schedule is {whole}.start and {whole}.end."
    )


def _value(text: str) -> Any:
    if text in ("True", "False"):
        return text == "True"
    try:
        return tomlkit.loads(f"v = {text}").unwrap()["v"]
    except tomlkit.exceptions.TOMLKitError:
        is_number = text.lstrip("+-").replace(".", "", 1).isdecimal()  # such as .5, which TOML refuses
        return float(text) if is_number else text
