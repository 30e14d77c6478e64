"""Output folders: one owner at a time, one job for ever, and writes that are whole or absent."""

import contextlib
import json
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock

from cbo_common.files import replacing

FORMAT = 2
MAX_JSON_BYTES = 64_000_000

_RUN = ("run.json", "plan.csv", "history.csv", "checkpoint.npz")
_REPORT = ("results.csv", "report.html", "table.csv", "table.tex", "curves.csv", "tuning.csv")
# By the file that marks a folder as a job's: patterns for what else that job writes there.
_OUTPUTS = {
    "request.json": _RUN,
    "run.json": _RUN,
    "study.json": (
        *_REPORT,
        *(f"{group}/*/{name}" for group in ("runs", "tuning") for name in _RUN),
        *(f"{group}/*-{'[0-9a-f]' * 8}.gif" for group in ("figures", "pictures/*")),
    ),
    "motions.json": ("found.json", "motions.png", "motion-*/"),
    "policy.json": ("policy.npz",),
    "verdict.json": ("trajectory.npz", "motion.npz", "motion.csv", "report.html"),
    "summary.csv": (),
    "demo.html": (),
    "demo-walk.gif": (),
}
MARKERS = tuple(_OUTPUTS)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Text is UTF-8. Bytes of a file's name that are not become escapes."""
    with replacing(path) as partial:
        partial.write_bytes(
            content.encode(errors="backslashreplace") if isinstance(content, str) else content
        )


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


def read_json(path: Path, required: tuple[str, ...] = ()) -> dict[str, Any]:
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
    if missing := [key for key in required if key not in record]:
        raise corrupt(path, f"it lacks {', '.join(missing)}")
    return record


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


@contextlib.contextmanager
def lock(folder: Path) -> Iterator[None]:
    """Hold a folder. The operating system lets go when the process dies, however it dies."""
    guard = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        guard.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"{folder} is in use by another process. Wait for it, or use another folder."
        ) from None
    try:
        yield
    finally:
        guard.release()


@contextlib.contextmanager
def claim(
    folder: Path, manifest: str, job: dict[str, Any], accept: Callable[[dict[str, Any]], bool]
) -> Iterator[None]:
    """Hold a folder for `job`, which its `manifest` file records.

    `accept` gets a manifest that is already there. It raises if that is of other work, and returns whether
    `job` is to replace it.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder.")
    stored = _read_manifest(
        folder, manifest
    )  # before the lock file, so that a refused folder is left untouched
    is_new = stored is None or accept(stored)
    folder.mkdir(parents=True, exist_ok=True)
    with lock(folder):
        if (latest := _read_manifest(folder, manifest)) != stored:  # another process came between
            is_new = latest is None or accept(latest)
        if is_new:
            write_json(folder / manifest, job)
        for pattern in (manifest, *_OUTPUTS[manifest]):  # left by a killed writer
            for partial in folder.glob(f"{pattern}.*.partial*"):
                partial.unlink()
        yield


def _read_manifest(folder: Path, manifest: str) -> dict[str, Any] | None:
    """None for a folder that is free. One with another kind of job, or a file that we would write, is refused."""
    if (folder / manifest).exists():
        return read_json(folder / manifest)
    taken = _present(folder, (*_OUTPUTS[manifest], *_OUTPUTS))
    if manifest == "study.json":
        taken += [
            folder / name for name in ("runs", "tuning", "figures", "pictures") if (folder / name).is_file()
        ]
    if (folder / ".lock").is_file() and (folder / ".lock").stat().st_size:  # ours is empty
        taken.append(folder / ".lock")
    if taken:
        raise ValueError(
            f"{folder} already holds {taken[0].relative_to(folder)} from other work. Use another folder."
        )
    return None


def _present(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    paths = [path for pattern in patterns for path in (folder / pattern, *folder.glob(pattern))]
    return [path for path in paths if os.path.lexists(path)]


def is_part_of_a_job(path: Path) -> bool:
    """Whether writing to `path` would replace a file of a stored job, or pass for one that it has yet to write."""
    target = path.resolve()
    for folder in target.parents[:3]:
        for marker, outputs in _OUTPUTS.items():
            if (folder / marker).exists():
                own = [*_present(folder, (marker, *outputs)), *(folder / name for name in outputs)]
                if str(target).lower() in (str(file).lower() for file in own):  # some disks ignore the case
                    return True
    return False
