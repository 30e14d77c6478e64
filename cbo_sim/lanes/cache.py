"""Compiles a kernel once, and keeps its object code on disk.

A file's name is a hash of all that the code depends on: the sources, the compilers and the CPU. Its first bytes
are a hash of its name and the rest. So upgrades and other CPUs get files of their own, and a damaged file is
replaced.
"""

import contextlib
import hashlib
import importlib.metadata
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock
import platformdirs

from cbo_sim.lanes.target import BUILD_VARIABLE, Target

LOCK_SECONDS = 180  # then stop waiting for another process's compilation
_PACKAGE = Path(__file__).parents[1]
_HASH_BYTES = 32


def object_code(entry: str, target: Target, sources: list[Path]) -> bytes:
    """The code of the stages in `entry`, given as `module:function` with commas between."""
    name = f"{target.precision}-{_key(target, sources)}.bin"
    for folder in _folders():
        if (code := _read(folder / name)) is not None:
            return code
    folder_to_fill = next(filter(_is_writable, _folders()), None)
    if folder_to_fill is None:
        return compile_in_subprocess(entry, target)
    with _held(folder_to_fill / f"{name}.lock"):
        if (code := _read(folder_to_fill / name)) is None:
            code = compile_in_subprocess(entry, target)
            _write(folder_to_fill / name, code)
    return code


def _key(target: Target, sources: list[Path]) -> str:
    digest = hashlib.sha256(target.to_json().encode())
    for compiler in ("numba", "llvmlite"):
        digest.update(importlib.metadata.version(compiler).encode())
    for source in sorted(sources):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:24]


def _folders() -> Iterator[Path]:
    """The user's cache, then a private temporary folder for when that is read-only."""
    if chosen := os.environ.get("CBO_CACHE_DIR"):
        yield Path(chosen, "simd")
    else:
        yield platformdirs.user_cache_path("cbo-robotics") / "simd"
    if not hasattr(os, "getuid"):  # on Windows, a folder's mode does not show who can write to it
        return
    with contextlib.suppress(OSError):
        spare = Path(tempfile.gettempdir(), f"cbo-robotics-{os.getuid()}")
        spare.mkdir(mode=0o700, exist_ok=True)
        status = spare.lstat()
        # Code from a folder that others can write to must never run.
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield spare


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@contextlib.contextmanager
def _held(path: Path) -> Iterator[None]:
    """The lock only saves work, since writes are atomic. So where it cannot be had, go on without it."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            stack.enter_context(filelock.FileLock(path, timeout=LOCK_SECONDS))
        yield


def _seal(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    code = content[_HASH_BYTES:]
    return code if content[:_HASH_BYTES] == _seal(path, code) else None


def _write(path: Path, code: bytes) -> None:
    """A full disk only loses the cache."""
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        partial = Path(scratch, path.name)
        partial.write_bytes(_seal(path, code) + code)
        partial.replace(path)


def compile_in_subprocess(entry: str, target: Target) -> bytes:
    notice = (
        f"Compiling the SIMD physics for this CPU in {target.precision}: about 20 s, once for all models."
    )
    print(notice, file=sys.stderr, flush=True)
    # numba's own settings, such as NUMBA_DISABLE_JIT, are meant for the user's code.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    search_path = [str(_PACKAGE.parent), *filter(None, sys.path)]
    environment |= {
        BUILD_VARIABLE: target.to_json(),
        "NUMBA_OPT": "0",
        "MUJOCO_GL": "disable",
        "PYTHONPATH": os.pathsep.join(search_path),
    }
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "kernel.o")
        command = [sys.executable, "-P", "-m", "cbo_sim.lanes.build", entry, str(file)]
        done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
        if done.returncode:
            output = done.stderr.decode(errors="replace")[-3000:]
            raise RuntimeError(f"Compiling the SIMD physics failed. backend='mujoco' needs none.\n{output}")
        return file.read_bytes()
