"""Checkpoint files: a NumPy .npz archive of plain arrays and one JSON document. Nothing is pickled."""

import dataclasses
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from cbo_opt.settings import Settings

FORMAT = 1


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
    partial = Path(f"{os.fspath(path)}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, document=np.frombuffer(document.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            document = archive["document"].tobytes()
            tree = json.loads(document, object_hook=lambda d: archive[d["$array"]] if "$array" in d else d)
        is_newer = tree["format"] > FORMAT
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{os.fspath(path)} is not a checkpoint, or is damaged: {error}") from None
    if is_newer:
        raise ValueError(
            f"{os.fspath(path)} has format {tree['format']}, and this release reads up to {FORMAT}. "
            "Upgrade cbo-robotics."
        )
    return tree
