"""Reading text however it was saved, and writing a file whole or not at all. Neither loads NumPy or JAX."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


def read_text(path: Path, max_bytes: int, errors: str = "strict") -> str:
    """UTF-8, UTF-16 or UTF-32 text, with any line ending as a plain newline. `errors` is as for `open`."""
    if not path.is_file():
        raise FileNotFoundError(f"No file at {path}.")
    if path.stat().st_size > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes / 10**6:g} MB.")
    try:
        text = path.read_text(json.detect_encoding(path.read_bytes()), errors)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: this is not {error.encoding.upper()} text. Save the file as UTF-8."
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, with the same suffix. It takes the place of `path` if the block ends well."""
    target = path.resolve()  # a link goes on pointing at the file
    partial = target.with_name(f"{target.name:.40}.{uuid.uuid4().hex}.partial{path.suffix.lower():.10}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, content: str | bytes) -> None:
    """Text is UTF-8. Bytes of a file's name that are not become escapes."""
    with replacing(path) as partial:
        partial.write_bytes(
            content.encode(errors="backslashreplace") if isinstance(content, str) else content
        )


def printable(name: str) -> str:
    """A file's name as text that can be stored. Bytes that are not UTF-8 become escapes."""
    return os.fsencode(name).decode(errors="backslashreplace")
