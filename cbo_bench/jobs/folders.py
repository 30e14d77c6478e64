"""A folder holds one job for ever, and has one owner at a time. No job destroys another's result."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from cbo_bench import names
from cbo_bench.jobs import provenance, records


class Kind(NamedTuple):
    """What one sort of job keeps in its folder."""

    noun: str
    markers: tuple[str, ...]  # any of these files shows whose the folder is. The first holds the request
    outputs: tuple[str, ...]  # patterns for all else that it writes


RUN = Kind("run", ("request.json", "run.json"), ("run.json", "plan.csv", "history.csv", "checkpoint.npz"))
STUDY = Kind(
    "study",
    ("study.json",),
    (
        *("results.csv", "report.html", "table.csv", "table.tex", "curves.csv", "tuning.csv"),
        *(f"{group}/*/{name}" for group in ("runs", "tuning") for name in RUN.outputs),
        *(f"{group}/*-{'[0-9a-f]' * 8}.gif" for group in ("figures", "pictures/*")),
    ),
)
MOTIONS = Kind("search for several motions", ("motions.json",), ("found.json", "motions.png", "motion-*/"))
POLICY = Kind("policy", ("policy.json",), ("policy.npz",))
ROBOT_POLICY = Kind(
    "robot's policy",
    (".training/request.json", "policy.onnx"),
    ("policy.onnx", "motion.npz", "isaac-order/*", "report.html", "verdict.json", ".training/*.npz"),
)
CLIP = Kind(
    "tracked clip",
    (".stretches/request.json", "verdict.json"),
    ("trajectory.npz", "motion.npz", "motion.csv", "report.html", "verdict.json"),
)
CLIPS = Kind("folder of tracked clips", ("summary.csv",), ("summary.csv",))
DEMO = Kind("demo", ("demo.html", "demo-walk.gif"), ())
KINDS = (RUN, STUDY, MOTIONS, POLICY, ROBOT_POLICY, CLIP, CLIPS, DEMO)


@dataclasses.dataclass(frozen=True)
class _TaskRecord:
    fingerprint: dict[str, str]
    versions: dict[str, str]


@dataclasses.dataclass(frozen=True)
class Job:
    """Work that is stored in a folder, and that the same request resumes.

    Attributes:
        request: all that was asked, as plain data.
        fingerprint: of the task that it names.
        assumed: what a stored request means by lacking a key, as those of earlier releases do.
    """

    kind: Kind
    request: dict[str, Any]
    fingerprint: dict[str, str] = dataclasses.field(default_factory=dict)
    assumed: dict[str, Any] = dataclasses.field(default_factory=dict)

    def request_file(self, folder: Path) -> Path:
        return folder / self.kind.markers[0]

    def save(self, folder: Path) -> None:
        task = {"fingerprint": self.fingerprint, "versions": provenance.versions()}
        records.write_json(self.request_file(folder), self.request | task)

    def stored(self, folder: Path) -> dict[str, Any] | None:
        """The request of the job of this kind that the folder holds, if any."""
        file = self.request_file(folder)
        return self.assumed | records.read_json(file) if file.exists() else None

    def differences(self, stored: dict[str, Any]) -> list[str]:
        return records.differences(stored, records.plain(self.request))

    def task_change(self, folder: Path, stored: dict[str, Any]) -> str | None:
        before = records.parse(_TaskRecord, stored, self.request_file(folder))
        return provenance.changed_parts(before.fingerprint, self.fingerprint, before.versions)

    def conflict(self, folder: Path, stored: dict[str, Any]) -> str | None:
        """Why the `stored` job is not this one, in words that follow the folder's name."""
        if differing := self.differences(stored):
            return f"holds another {self.kind.noun}: it differs in {', '.join(differing)}"
        change = self.task_change(folder, stored)
        return change and task_has_changed(self.request["task"], change)

    def obstacle(self, folder: Path) -> str | None:
        """Why this job may not have the folder: it holds another job, or a file that this one would write."""
        if folder.exists() and not folder.is_dir():
            return "is a file, not a folder"
        if (stored := self.stored(folder)) is not None:
            return self.conflict(folder, stored)
        taken = _present(folder, (*self.kind.outputs, *(name for kind in KINDS for name in kind.markers)))
        subfolders = [folder / pattern.partition("/")[0] for pattern in self.kind.markers + self.kind.outputs]
        taken += [path for path in subfolders if path.is_file()]
        if (folder / ".lock").is_file() and (folder / ".lock").stat().st_size:  # ours is empty
            taken.append(folder / ".lock")
        return f"already holds {taken[0].relative_to(folder)} from other work" if taken else None

    def require(self, folder: Path) -> None:
        if reason := self.obstacle(folder):
            raise ValueError(f"{folder} {reason}. Use another folder.")

    def default_folder(self, method: str, seed: int) -> Path:
        """The folder under `runs/` that holds this job, however an earlier release named it. Or else a new one."""
        task = names.task_label(self.request["task"])
        pattern = f"{names.readable(task)}-*-{names.readable(seed)}-{'[0-9a-f]' * 8}*"
        for folder in sorted(Path("runs").glob(pattern)):
            with contextlib.suppress(ValueError, OSError):  # a damaged folder of other work is no obstacle
                if (stored := self.stored(folder)) is not None and not self.conflict(folder, stored):
                    return folder
        digest = names.digest(self.request, self.fingerprint)
        return Path("runs", f"{names.readable(task, method, seed)}-{digest}")

    @contextlib.contextmanager
    def hold(self, folder: Path) -> Iterator[None]:
        """Lock the folder and mark it as this job's. A folder that is refused is left untouched."""
        self.require(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with lock(folder):
            self.require(folder)  # another process may have come between
            if not self.request_file(folder).exists():
                self.save(folder)
            for pattern in (*self.kind.markers, *self.kind.outputs):  # left by a killed writer
                for partial in folder.glob(f"{pattern}.*.partial*"):
                    partial.unlink()
            try:
                yield
            except Exception:
                if not _present(folder, self.kind.outputs):  # a mended command may have the folder
                    self.request_file(folder).unlink(missing_ok=True)
                raise


def task_has_changed(task: str, change: str) -> str:
    return f"holds results for {names.task_label(task)} as it was before: {change}"


def kind_of(folder: Path) -> Kind | None:
    return next((kind for kind in KINDS if _is_marked(folder, kind)), None)


def is_part_of_a_job(path: Path) -> bool:
    """Whether writing to `path` would replace a file of a stored job, or pass for one that it has yet to write."""
    target = path.resolve()
    for folder in target.parents[:3]:
        patterns = [
            name for kind in KINDS if _is_marked(folder, kind) for name in kind.markers + kind.outputs
        ]
        own = [*_present(folder, tuple(patterns)), *(folder / name for name in patterns)]
        if str(target).lower() in (str(file).lower() for file in own):  # some disks ignore the case
            return True
    return False


def lock(folder: Path) -> contextlib.AbstractContextManager[object]:
    """Hold a folder. The operating system lets go when the process dies, however it dies."""
    try:
        return filelock.FileLock(folder / ".lock", timeout=0).acquire()
    except filelock.Timeout:
        raise ValueError(
            f"{folder} is in use by another process. Wait for it, or use another folder."
        ) from None


def _is_marked(folder: Path, kind: Kind) -> bool:
    return any((folder / name).exists() for name in kind.markers)


def _present(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    paths = [path for pattern in patterns for path in (folder / pattern, *folder.glob(pattern))]
    return [path for path in paths if os.path.lexists(path)]
