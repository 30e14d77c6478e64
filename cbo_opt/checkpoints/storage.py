"""Checkpoint files: a NumPy .npz archive of plain arrays and one JSON document. Nothing is pickled."""

import dataclasses
import functools
import io
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from cbo_common.files import replacing
from cbo_opt.support import limits
from cbo_opt.support.settings import Settings

# Format 2 holds all costs in float64, and adds the median of restarts and the unit of violations.
FORMAT = 2
MAX_INDEX_BYTES = 2**23  # for the JSON document, and for the archive's list of members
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


class _ShortReads(io.FileIO):
    """zipfile reads the list of members in one piece, however long. Arrays are read in small ones."""

    def read(self, size: int | None = -1, /) -> bytes:
        limits.at_most("Its list of members, in bytes,", size or 0, MAX_INDEX_BYTES)
        return super().read(MAX_INDEX_BYTES if size is None or size < 0 else size)


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """An array whose header claims no more than its member holds."""
    member, npy = archive.getinfo(f"{name}.npy"), np.lib.format
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others unpack without limit
        raise ValueError(f"{name} has an unknown compression")
    with archive.open(member) as file:
        is_short = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(file)
        if math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
            raise ValueError(f"{name} is shorter than its shape {shape}")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _read_tree(path: str | os.PathLike[str], max_bytes: int) -> Any:
    size = os.path.getsize(path)
    limits.at_most("Its size in bytes", size, max_bytes, "To open it, raise max_bytes in cbo_opt.load.")
    with _ShortReads(path) as file, zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.at_most(
            "Its unpacked size in bytes", unpacked, min(max_bytes, max(2 * size, MAX_INFLATED_BYTES))
        )
        limits.at_most("Its document, in bytes,", archive.getinfo("document.npy").file_size, MAX_INDEX_BYTES)
        array = functools.cache(functools.partial(_read_array, archive))
        return json.loads(
            array("document").tobytes(), object_hook=lambda d: array(d["$array"]) if "$array" in d else d
        )


def read(path: str | os.PathLike[str], max_bytes: int = limits.MAX_CHECKPOINT_BYTES) -> dict[str, Any]:
    try:
        tree = _read_tree(path, max_bytes)
        is_newer = tree["format"] > FORMAT
    except limits.TooLarge as error:
        raise limits.TooLarge(f"{os.fspath(path)} is too large. {error}") from None
    except (ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{os.fspath(path)} is not a checkpoint, or is damaged: {error}") from None
    if is_newer:
        raise ValueError(
            f"{os.fspath(path)} has format {tree['format']}, and this release reads up to {FORMAT}. "
            "Upgrade cbo-robotics."
        )
    return tree
