"""Which code and which CPU made a result."""

import contextlib
import functools
import importlib.metadata
import json
import platform
import re
import subprocess
from pathlib import Path

from cbo_bench import packages

_LIBRARIES = ("cbo-robotics", "jax", "mujoco", "numpy", "scipy", "gymnasium", "cma", "nevergrad", "evosax")
_DIGITS = 7


@functools.cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


def changed_parts(stored: dict[str, str], current: dict[str, str], made_with: dict[str, str]) -> str | None:
    """The difference between two fingerprints, in words. `made_with` are the versions behind the stored one."""
    parts = [part for part in current | stored if stored.get(part) != current.get(part)]
    if not parts:
        return None
    listed = parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"
    text, now = f"its {listed} changed", versions()
    libraries = [name for name in ("cbo-robotics", "jax", "mujoco") if made_with.get(name) != now.get(name)]
    if made_with and libraries:
        upgrades = ", ".join(f"{name} {made_with.get(name)} is now {now.get(name)}" for name in libraries)
        text += f" ({upgrades}, which may be the cause)"
    return text


@functools.cache
def cpu() -> str:
    """Such as "AMD EPYC, with AVX-512"."""
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    vectors = [title for flag, title in ((" avx512f", "AVX-512"), (" avx2", "AVX2")) if flag in info]
    text = name[1] if name else platform.machine()
    return f"{text}, with {vectors[0]}" if vectors else text


@functools.cache
def commit(root: Path = packages.ROOT) -> str | None:
    """Of this library, with "+changes" if its source differs from that. None where unknown, as from a wheel."""
    # Not a search upwards: a library in a user's virtual environment may lie within the user's repository.
    if not (root / ".git").exists():
        return _installed_commit()
    try:
        head = _git(root, "rev-parse", "HEAD")[:_DIGITS]
        changes = _git(root, "status", "--porcelain", "--", *packages.FOLDERS.values())
        return f"{head}+changes" if changes else head
    except (OSError, subprocess.SubprocessError):
        return None


def _git(root: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(root), *arguments]
    return subprocess.run(command, capture_output=True, errors="replace", check=True, timeout=10).stdout


def _installed_commit() -> str | None:
    """pip notes it for an installation from a git address."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError, KeyError):
        origin = importlib.metadata.distribution("cbo-robotics").read_text("direct_url.json")
        return str(json.loads(origin or "{}")["vcs_info"]["commit_id"][:_DIGITS])
    return None
