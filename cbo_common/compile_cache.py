"""Keeps JAX's compiled code on disk, so that the next process starts quickly. It does not import JAX."""

import contextlib
import os
import sys
from pathlib import Path

import filelock
import platformdirs

MAX_BYTES = 200 * 10**6  # with a limit, JAX also locks the folder, which processes share
LEAST_SECONDS = 0.02  # of a compilation that is worth keeping


def cache_folder() -> Path:
    return Path(os.environ.get("CBO_CACHE_DIR") or platformdirs.user_cache_path("cbo-robotics"))


def keep_compiled_code() -> None:
    """Give JAX a folder in our cache, unless it has one. JAX_ENABLE_COMPILATION_CACHE=0 turns that off."""
    jax = sys.modules.get("jax")
    if jax.config.jax_compilation_cache_dir if jax else os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    folder = cache_folder() / "jax"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):  # a read-only home only loses the cache
        return
    _remove_broken_entries(folder)
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": MAX_BYTES,
        "jax_persistent_cache_min_compile_time_secs": LEAST_SECONDS,
    }
    for name, value in settings.items():
        if jax:
            jax.config.update(name, value)
        else:
            os.environ[name.upper()] = str(value)


def _remove_broken_entries(folder: Path) -> None:
    """JAX writes an entry, then its `-atime`. One without that may be cut short, and makes every later write fail."""
    with contextlib.suppress(OSError), filelock.FileLock(folder / ".lockfile", timeout=1):  # JAX's own lock
        for entry in folder.glob("*-cache"):
            access_time = entry.with_name(entry.name.removesuffix("-cache") + "-atime")
            if not access_time.exists() or not entry.stat().st_size:
                entry.unlink()
