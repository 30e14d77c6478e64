"""Finds the line of a study file that an error is about."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from cbo_bench.studies import toml_text
from cbo_bench.studies.toml_text import Place
from cbo_common.files import read_text


def locate(path: Path | None, message: str, suspects: Sequence[Place] = ((),), context: str = "") -> str:
    """`context` and `message`, led by the file and the line of the fault.

    `suspects` are the parts of the file that it may lie in, the likeliest first.
    """
    if path is None:
        return context + message
    text = read_text(path, toml_text.MAX_BYTES)
    lines = toml_text.lines_of(text)
    suspects = [
        tuple(part.lower() if isinstance(part, str) else part for part in place) for place in suspects
    ]
    entries = list(_entries(toml_text.loads(text), ()))
    inside = [entry for suspect in suspects for entry in entries if entry[0][: len(suspect)] == suspect]
    place = _named_by(message, inside) or suspects[-1]
    while place and place not in lines:  # such as a key that is missing
        place = place[:-1]
    return f"{path}, line {lines[place]}: {context}{message}" if place else f"{path}: {context}{message}"


def _entries(value: Any, place: Place) -> Iterator[tuple[Place, Any]]:
    if place:
        yield place, value
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _entries(item, (*place, key.lower()))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _entries(item, (*place, index))


def _named_by(message: str, entries: list[tuple[Place, Any]]) -> Place | None:
    """The entry that the message names first. Among several of that name, the one whose value it quotes."""
    cause = re.split(r"Did you mean|Expected one of", message)[0].lower()
    words = [*re.findall(r"'([^']+)'", cause)[:1], *re.findall(r"\w[\w-]*", cause)]
    numbers = {
        float(text.replace(",", ""))
        for text in re.findall(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?", cause)
    }
    got = re.search(r"got (.*)\.$", cause)

    def is_quoted(value: Any) -> bool:
        if got:
            return got[1] in (repr(value).lower(), f"{value}.0")
        return isinstance(value, int | float) and value in numbers

    for index, word in enumerate(words):
        named = [entry for entry in entries if _last_key(entry[0]) == word]
        if index == 0 and f"'{word}'" in cause:
            named += [entry for entry in entries if isinstance(entry[1], str) and entry[1].lower() == word]
        if named:
            return next((place for place, value in named if is_quoted(value)), named[0][0])
    return None


def _last_key(place: Place) -> str:
    return next(part for part in reversed(place) if isinstance(part, str))
