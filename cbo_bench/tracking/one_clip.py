"""One clip, from its file to its folder."""

import dataclasses
import functools
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cbo_track
from cbo_bench.jobs import folders, records
from cbo_common import checks
from cbo_common.npz import open_npz
from cbo_track import motion as motions
from cbo_track import tracking

CHECKPOINTS = ".stretches"
MAX_BYTES = 4_000_000_000


class Reading(NamedTuple):
    """The options of `load_clip`."""

    fps: float | None = None
    start: float | None = None
    end: float | None = None
    motion: int | None = None
    joint_order: str | None = None
    quaternion: str | None = None
    up: str | None = None
    limbs: str | None = None
    robot_limbs: str | None = None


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

    def job(self, clip: cbo_track.Clip, file: Path) -> "TrackingJob":
        fingerprint = {"clip": tracking.fingerprint(clip, self.seed, self.effort)}
        return TrackingJob(folders.CLIP, {"clip": clip.name}, fingerprint, source=file)

    def track(self, clip: cbo_track.Clip, folder: Path, progress: bool = False) -> None:
        """It goes on from the stretches that an earlier call left in `folder`."""
        options: dict[str, Any] = {"seed": self.seed, "effort": self.effort, "progress": progress}
        cbo_track.track(clip, backend=self.backend, checkpoints=folder / CHECKPOINTS, **options).save(folder)


class JobOnAClip(folders.Job):
    """Its fingerprint covers the clip, the robot and the settings, so nothing else is compared."""

    def conflict(self, folder: Path, stored: dict[str, Any]) -> str | None:
        if stored.get("fingerprint") == self.fingerprint:
            return None
        return f"holds work on another clip, robot or settings, {stored.get('clip')!r:.80}"

    def choose_folder(self, folder: Path, may_differ: bool) -> Path:
        """`folder`, if it is free or this very job's. Otherwise one beside it, if it `may_differ`."""
        if may_differ and self.obstacle(folder):
            folder = folder.with_name(f"{folder.name}-{self.fingerprint['clip'][:8]}")
        self.require(folder)
        return folder


@dataclasses.dataclass(frozen=True)
class TrackingJob(JobOnAClip):
    """A finished motion states its fingerprint in its verdict."""

    source: Path = Path()  # the clip's file

    def stored(self, folder: Path) -> dict[str, Any] | None:
        if not (folder / motions.RECORD).exists():
            return super().stored(folder)
        record = motions.read_record(folder)[1]
        return {"clip": record.get("clip"), "fingerprint": {"clip": record.get("fingerprint")}}

    def obstacle(self, folder: Path) -> str | None:
        outputs = [folder / name for name in motions.FILES if (folder / name).exists()]
        if self.source.exists() and any(map(self.source.samefile, outputs)):
            return f"holds its own clip, {self.source.name}, which the result would overwrite"
        return super().obstacle(folder)

    def finish(self, folder: Path, write_motion: Callable[[Path], None]) -> cbo_track.Verdict:
        """Hold the folder while its motion is made, and then remove what only unfinished work needs."""
        with self.hold(folder):
            write_motion(folder)
            shutil.rmtree(folder / CHECKPOINTS)
            return motions.read_record(folder)[0]


def read_tracked(
    folder: Path, robot_name: str | None, *, visuals: bool
) -> tuple[cbo_track.Robot, dict[str, np.ndarray], cbo_track.Verdict, dict[str, Any]]:
    """Its robot, some arrays with a row for each command, its verdict, and all that stands beside that."""
    verdict, record = motions.read_record(folder)
    if not (name := robot_name or record.get("robot")):
        raise ValueError(
            f"The robot of {folder} came from no file. Add --robot, or open {folder / 'report.html'}."
        )
    robot = cbo_track.Robot(name, record.get("box") and cbo_track.Box(**record["box"]), visuals=visuals)
    try:
        with open_npz(folder / "trajectory.npz", MAX_BYTES) as file:
            arrays = {key: file[key][:: robot.hold] for key in ("time", "qpos", "clip_qpos")}
    except (ValueError, KeyError) as error:
        raise records.corrupt(folder / "trajectory.npz", error) from None
    if arrays["qpos"].shape[1] != robot.model.nq:
        raise ValueError(f"{name} has changed since {folder} was tracked, or is another robot.")
    return robot, arrays, verdict, record


def stored_verdict(folder: Path) -> cbo_track.Verdict | None:
    """If `folder` holds a whole motion."""
    return motions.read_record(folder)[0] if all((folder / name).exists() for name in motions.FILES) else None
