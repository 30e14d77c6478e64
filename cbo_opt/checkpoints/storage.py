"""Checkpoint files: a NumPy .npz archive of plain arrays and one JSON document. Nothing is pickled."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cbo_common.files import replacing
from cbo_common.npz import open_npz
from cbo_opt.checkpoints.migrations import FORMAT, upgraded
from cbo_opt.support import limits
from cbo_opt.support.settings import Settings

MAX_DOCUMENT_BYTES = 2**23
# Checkpoints are not compressed. One that was packed again may unpack to this, or to twice its size.
MAX_INFLATED_BYTES = 2**25


def write(path: str | os.PathLike[str], tree: dict[str, Any]) -> None:
    """Store nested dicts and lists of arrays and plain values. An older file survives any failure."""
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, Settings):
            return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}  # type: ignore[arg-type]
        if callable(value):
            raise ValueError(
                f"{value!r} cannot be saved without pickle. Use names, numbers and Schedule objects."
            )
        if np.ndim(value) == 0 and not isinstance(value, np.ndarray):
            return value.item()
        arrays[name := f"array_{len(arrays)}"] = np.asarray(value)
        return {"$array": name}

    document = json.dumps({"format": FORMAT} | tree, default=encode)
    with replacing(Path(path)) as partial, partial.open("wb") as file:
        np.savez(file, document=np.frombuffer(document.encode(), np.uint8), **arrays)


def _read_tree(path: str | os.PathLike[str], max_bytes: int) -> Any:
    size = os.path.getsize(path)
    limits.at_most("Its size in bytes", size, max_bytes, "To open it, raise max_bytes in cbo_opt.load.")
    with open_npz(path, min(max_bytes, max(2 * size, MAX_INFLATED_BYTES))) as arrays:
        limits.at_most("Its document, in bytes,", arrays["document"].nbytes, MAX_DOCUMENT_BYTES)
        return json.loads(
            arrays["document"].tobytes(), object_hook=lambda d: arrays[d["$array"]] if "$array" in d else d
        )


def read(path: str | os.PathLike[str], max_bytes: int = limits.MAX_CHECKPOINT_BYTES) -> dict[str, Any]:
    try:
        tree = upgraded(_read_tree(path, max_bytes))
        is_newer = tree["format"] > FORMAT
    except limits.TooLarge as error:
        raise limits.TooLarge(f"{os.fspath(path)} is too large. {error}") from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(f"{os.fspath(path)} is not a checkpoint, or is damaged: {error}") from None
    if is_newer:
        raise ValueError(
            f"{os.fspath(path)} has format {tree['format']}, and this release reads up to {FORMAT}. "
            "Upgrade cbo-robotics."
        )
    return tree


@contextlib.contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """While a checkpoint's content is used, errors name its file."""
    try:
        yield
    except limits.TooLarge as error:
        raise limits.TooLarge(f"{os.fspath(path)} holds too large a search: {error}") from None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged: {error}") from error
