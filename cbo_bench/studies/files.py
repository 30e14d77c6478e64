"""Reads study files, and says where they are wrong."""

import os
from pathlib import Path
from typing import Any

import pydantic
import tomlkit

from cbo_bench.studies.schema import Study
from cbo_common.files import read_text

MAX_BYTES = 1_000_000


def built_in() -> dict[str, Path]:
    return {file.stem: file for file in sorted(Path(__file__).parent.glob("*.toml"))}


def find(source: str | os.PathLike[str]) -> Path:
    """The file of a built-in study's name, or the path itself."""
    path, known = Path(source), built_in()
    if not path.is_file() and str(source).lower() not in known:
        raise FileNotFoundError(
            f"No study file at {source}, and no built-in study of that name ({', '.join(known)})."
        )
    return path if path.is_file() else known[str(source).lower()]


def load_study(source: str | os.PathLike[str]) -> Study:
    """A study from a TOML file or a built-in name. Task files are relative to the study file."""
    path = find(source)
    text = read_text(path, MAX_BYTES)
    try:
        content = tomlkit.loads(text).unwrap()  # unlike tomllib, it bounds how deep keys and lists nest
    except tomlkit.exceptions.TOMLKitError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    for key in content:
        if key.lower() == "tasks" and isinstance(content[key], list):
            content[key] = [_anchored(entry, path.parent) for entry in content[key]]
    return validate(content, path)


def _anchored(entry: Any, folder: Path) -> Any:
    if isinstance(entry, dict):
        return {
            key: _anchored(value, folder) if key.lower() == "name" else value for key, value in entry.items()
        }
    if isinstance(entry, str) and ".py:" in entry:
        return str(folder / os.path.expanduser(entry.strip()))
    return entry


def validate(content: dict[str, Any], path: Path | None = None) -> Study:
    try:
        return Study.model_validate(content)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        place = "".join(
            f" (entry {part + 1})" if isinstance(part, int) else f".{part}" for part in first["loc"]
        )
        parts = (path, place.removeprefix("."), first["msg"].removeprefix("Value error, "))
        raise ValueError(": ".join(str(part) for part in parts if part)) from None
