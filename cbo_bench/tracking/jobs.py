"""One clip, from its file to its folder."""

import contextlib
import dataclasses
import functools
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cbo_track
from cbo_bench.runs import folders
from cbo_common import checks
from cbo_common.progress import Stage
from cbo_track import motion as motions
from cbo_track import tracking
from cbo_track.robots.robot import RATE

CHECKPOINTS = ".stretches"
OWNER = f"{CHECKPOINTS}/fingerprint"


class Reading(NamedTuple):
    """The options of `load_clip`."""

    fps: float | None = None
    start: float | None = None
    end: float | None = None
    motion: int | None = None
    joint_order: str | None = None
    quaternion: str | None = None
    up: str | None = None


@dataclasses.dataclass(frozen=True)
class Settings:
    """What all clips of a command share."""

    robot: str
    box: cbo_track.Box | None = None
    reading: Reading = Reading()  # noqa: RUF009
    seed: int = 0
    effort: float = 1.0
    backend: str = "auto"

    def __post_init__(self) -> None:
        checks.whole("--seed", self.seed, 0)
        checks.number("--effort", self.effort, tracking.LEAST_EFFORT, tracking.MOST_EFFORT)
        checks.choice("--backend", self.backend, tracking.BACKENDS)
        fps, start, end, *_ = self.reading
        if fps is not None:
            checks.positive("--fps", fps)
        start = 0.0 if start is None else checks.non_negative("--start", start)
        if end is not None and checks.positive("--end", end) <= start:
            raise ValueError(f"--end must be after --start, got {start:g} and {end:g} s.")

    @functools.lru_cache(maxsize=1)  # noqa: B019  (clips that share a robot share its compiled costs)
    def load_robot(self) -> cbo_track.Robot:
        return cbo_track.Robot(self.robot, self.box)

    def load_clip(self, file: Path) -> cbo_track.Clip:
        return cbo_track.load_clip(file, self.load_robot(), **self.reading._asdict())

    def fingerprint(self, clip: cbo_track.Clip) -> str:
        return tracking.fingerprint(clip, self.seed, self.effort)


def folder_for(
    clip: cbo_track.Clip, file: Path, folder: Path, settings: Settings, *, may_differ: bool
) -> Path:
    """`folder`, if it is free or this very job's. Otherwise one beside it, if it `may_differ`."""
    fingerprint = settings.fingerprint(clip)
    if (reason := _why_taken(folder, file, fingerprint)) and may_differ:
        return folder_for(
            clip, file, folder.with_name(f"{folder.name}-{fingerprint[:8]}"), settings, may_differ=False
        )
    if reason:
        raise ValueError(f"{folder} {reason}. Use another folder.")
    return folder


def _why_taken(folder: Path, file: Path | None, fingerprint: str) -> str | None:
    if folder.exists() and not folder.is_dir():
        return "is a file, not a folder"
    present = [folder / name for name in (*motions.FILES, *folders.MARKERS) if os.path.lexists(folder / name)]
    if file and file.exists() and any(path.exists() and path.samefile(file) for path in present):
        return f"holds its own clip, {file.name}, which the result would overwrite"
    if folder / motions.RECORD in present:
        record = motions.read_record(folder)[1]
        is_own = record.get("fingerprint") == fingerprint
        return (
            None
            if is_own
            else f"holds the motion of another clip, robot or settings, {record.get('clip')!r:.80}"
        )
    if (folder / OWNER).is_file():
        return (
            None
            if (folder / OWNER).read_text() == fingerprint
            else "holds the unfinished work of another clip, robot or settings"
        )
    return f"already holds {present[0].name} from other work" if present else None


def stored_verdict(folder: Path) -> cbo_track.Verdict | None:
    """If `folder` holds a whole motion."""
    return motions.read_record(folder)[0] if all((folder / name).exists() for name in motions.FILES) else None


@contextlib.contextmanager
def claim(folder: Path, fingerprint: str) -> Iterator[None]:
    """Hold a folder until its motion is saved. Until then, a file in it says whose it is."""
    folder.mkdir(parents=True, exist_ok=True)
    with folders.lock(folder):
        if reason := _why_taken(folder, None, fingerprint):  # another process came between
            raise ValueError(f"{folder} {reason}. Use another folder.")
        folders.write_atomically(folder / OWNER, fingerprint)
        yield
        tidy(folder)


def track_into(
    clip: cbo_track.Clip, folder: Path, settings: Settings, progress: Stage | bool
) -> cbo_track.Verdict:
    """It goes on from the stretches that an earlier call left in `folder`."""
    with claim(folder, settings.fingerprint(clip)):
        options: dict[str, Any] = {"seed": settings.seed, "effort": settings.effort, "progress": progress}
        motion = cbo_track.track(clip, backend=settings.backend, checkpoints=folder / CHECKPOINTS, **options)
        motion.save(folder)
    return motion.verdict


def tidy(folder: Path) -> None:
    """Remove what only unfinished work needs."""
    with contextlib.suppress(FileNotFoundError):
        shutil.rmtree(folder / CHECKPOINTS)
    for name in motions.FILES:
        for partial in folder.glob(f"{name}.*.partial*"):
            partial.unlink()


def commands_in(clip: cbo_track.Clip) -> int:
    return round(clip.seconds * RATE)
