"""The JSON files in a job's folder. Each has a format number, and is written whole or not at all."""

import json
import math
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from cbo_common.files import write_atomically

FORMAT = 2
MAX_JSON_BYTES = 64_000_000

Schema = TypeVar("Schema")


def plain(value: Any) -> Any:
    """`value` in strict JSON's types. A number that is not finite becomes null."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, record: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(plain({"format": FORMAT} | record), indent=1) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_JSON_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_JSON_BYTES // 10**6} MB.")
    try:
        record = json.loads(path.read_bytes())
        is_newer = record["format"] > FORMAT
    except (KeyError, TypeError):
        raise corrupt(path, "it has no format number") from None
    except (ValueError, RecursionError) as error:
        raise corrupt(path, error) from None
    if is_newer:
        raise ValueError(
            f"{path} has format {record['format']}, and this release reads up to {FORMAT}. Upgrade cbo-robotics."
        )
    return record


def parse(schema: type[Schema], record: dict[str, Any], path: Path) -> Schema:
    """The `record` that was read from `path`, as a pydantic model or a dataclass. Other keys are ignored."""
    try:
        return pydantic.TypeAdapter(schema).validate_python(record)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        cause = f"it lacks {key}" if first["type"] == "missing" else f"{key} is {first['input']!r:.40}"
        raise corrupt(path, cause) from None


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """The keys of `wanted` that are stored with another value. Those of inner tables are dotted."""
    found = []
    for key, value in wanted.items():
        before = stored.get(key)
        if before != value and isinstance(before, dict) and isinstance(value, dict):
            found += [f"{key}.{inner}" for inner in differences(before, dict.fromkeys(before) | value)] or [
                key
            ]
        elif before != value:
            found.append(key)
    return found


def corrupt(path: Path, cause: object) -> ValueError:
    return ValueError(
        f"{path} is corrupt ({cause}). Nothing was changed. Restore or remove it, or use another folder."
    )
