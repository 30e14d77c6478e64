"""NPZ archives from anywhere. Nothing is unpickled, and no more is unpacked than the caller allows."""

import contextlib
import io
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping

import numpy as np

MAX_INDEX_BYTES = 2**23  # of an archive's list of members


@contextlib.contextmanager
def open_npz(path: str | os.PathLike[str], max_bytes: int) -> Iterator[Mapping[str, np.ndarray]]:
    """The arrays by name. Each is read when it is first asked for, and those may take `max_bytes` together.

    A fault of the file is a ValueError that speaks of "it", for the caller to put the file's name before.
    """
    with _ShortReads(path) as file:
        with _explaining_damage():
            archive = zipfile.ZipFile(file)
        yield _Arrays(archive, max_bytes)


class _ShortReads(io.FileIO):
    """zipfile reads the list of members in one piece, however long. Arrays are read in small ones."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > MAX_INDEX_BYTES:
            raise ValueError(f"its list of members is above the limit of {MAX_INDEX_BYTES:,} bytes.")
        return super().read(MAX_INDEX_BYTES if size is None or size < 0 else size)


@contextlib.contextmanager
def _explaining_damage() -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        raise ValueError("it is not an NPZ archive, or it is cut short.") from None


class _Arrays(Mapping[str, np.ndarray]):
    def __init__(self, archive: zipfile.ZipFile, max_bytes: int) -> None:
        self._archive = archive
        self._max_bytes = max_bytes
        self._members = {
            member.filename[:-4]: member for member in archive.infolist() if member.filename.endswith(".npy")
        }
        self._unpacked_bytes = 0
        self._arrays: dict[str, np.ndarray] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __contains__(self, name: object) -> bool:
        return name in self._members

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            with _explaining_damage():
                self._arrays[name] = self._unpack(name)
        return self._arrays[name]

    def _unpack(self, name: str) -> np.ndarray:
        member = self._members[name]
        self._unpacked_bytes += member.file_size
        if self._unpacked_bytes > self._max_bytes:
            raise ValueError(f"its unpacked size is above the limit of {self._max_bytes:,} bytes.")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others have no limit
            raise ValueError(f"its {name} has an unknown compression.")
        npy = np.lib.format
        with self._archive.open(member) as file:
            is_version_1 = npy.read_magic(file) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0)(file)
            if dtype.hasobject:
                raise ValueError(
                    f"its {name} is a pickle, which could run any code. Save it as a plain array."
                )
            if math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
                raise ValueError(f"its {name} is shorter than its shape {shape}.")
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)
