"""One clip, from its file to its folder."""

import contextlib
import dataclasses
import functools
import logging
import os
import shutil
from pathlib import Path
from typing import Any

import cbo_track
from cbo_bench.runs import folders
from cbo_common import checks
from cbo_common.progress import Stage
from cbo_track import motion as motions
from cbo_track import tracking
from cbo_track.robots.robot import RATE

CHECKPOINTS = ".stretches"
_LOG = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Settings:
    """What all clips of a command share."""

    robot: str
    box: cbo_track.Box | None = None
    fps: float | None = None
    start: float | None = None
    end: float | None = None
    seed: int = 0
    effort: float = 1.0
    backend: str = "auto"

    def __post_init__(self) -> None:
        checks.whole("--seed", self.seed, 0)
        checks.number("--effort", self.effort, tracking.LEAST_EFFORT, tracking.MOST_EFFORT)
        checks.choice("--backend", self.backend, tracking.BACKENDS)
        if self.fps is not None:
            checks.positive("--fps", self.fps)
        start = 0.0 if self.start is None else checks.non_negative("--start", self.start)
        if self.end is not None and checks.positive("--end", self.end) <= start:
            raise ValueError(f"--end must be after --start, got {start:g} and {self.end:g} s.")

    @functools.lru_cache(maxsize=1)  # noqa: B019  (clips that share a robot share its compiled costs)
    def load_robot(self) -> cbo_track.Robot:
        return cbo_track.Robot(self.robot, self.box)

    def load_clip(self, file: Path) -> cbo_track.Clip:
        return cbo_track.load_clip(file, self.load_robot(), fps=self.fps, start=self.start, end=self.end)

    def fingerprint(self, clip: cbo_track.Clip) -> str:
        return tracking.fingerprint(clip, self.seed, self.effort)


def stored_verdict(
    clip: cbo_track.Clip, file: Path, folder: Path, settings: Settings
) -> cbo_track.Verdict | None:
    """That of this very job, if `folder` holds it whole. A folder with other work in it is refused."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder.")
    present = [folder / name for name in motions.FILES if os.path.lexists(folder / name)]
    if any(path.exists() and path.samefile(file) for path in present):
        raise ValueError(f"The result would overwrite its own clip, {file}. Use another folder.")
    if folder / motions.RECORD not in present:
        if present and not (folder / CHECKPOINTS).is_dir():
            raise ValueError(f"{folder} already holds {present[0].name} from other work. Use another folder.")
        return None
    verdict, record = motions.read_record(folder)
    if record.get("fingerprint") == settings.fingerprint(clip):
        return verdict if len(present) == len(motions.FILES) else None
    if record.get("clip") != clip.name:
        raise ValueError(
            f"{folder} holds the motion of another clip, {record.get('clip')!r:.80}. Use another folder."
        )
    _LOG.info(f"{clip.name}, its robot or the settings have changed, so it is tracked again.")
    return None


def track_into(
    clip: cbo_track.Clip, folder: Path, settings: Settings, progress: Stage | bool
) -> cbo_track.Verdict:
    """It goes on from the stretches that an earlier call left in `folder`."""
    (folder / CHECKPOINTS).mkdir(parents=True, exist_ok=True)
    with folders.lock(folder):
        options: dict[str, Any] = {"seed": settings.seed, "effort": settings.effort, "progress": progress}
        motion = cbo_track.track(clip, backend=settings.backend, checkpoints=folder / CHECKPOINTS, **options)
        motion.save(folder)
        tidy(folder)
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
