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


def read(path: str | os.PathLike[str], max_bytes: int = limits.MAX_CHECKPOINT_BYTES) -> dict[str, Any]:
    with blaming(path):
        size = os.path.getsize(path)
        limits.at_most("Its size in bytes", size, max_bytes, "To open it, raise max_bytes in cbo_opt.load.")
        with open_npz(path, min(max_bytes, max(2 * size, MAX_INFLATED_BYTES))) as arrays:
            document = arrays["document"]
            limits.at_most("Its document, in bytes,", document.nbytes, MAX_DOCUMENT_BYTES)
            tree = json.loads(
                document.tobytes(), object_hook=lambda d: arrays[d["$array"]] if "$array" in d else d
            )
        if tree["format"] <= FORMAT:
            return upgraded(tree)
    raise ValueError(
        f"{os.fspath(path)} has format {tree['format']}, and this release reads up to {FORMAT}. "
        "Upgrade cbo-robotics."
    )


@contextlib.contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """While a checkpoint is read or its content is used, errors name its file."""
    try:
        yield
    except limits.TooLarge as error:
        raise limits.TooLarge(f"{os.fspath(path)} holds too much. {error}") from None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged, or is not a checkpoint: {error}") from error
