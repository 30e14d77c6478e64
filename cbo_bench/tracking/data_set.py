"""A folder of clips: each into a folder of its own, past any that fails, and one table of all."""

import collections
import contextlib
import csv
import dataclasses
import functools
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cbo_track
from cbo_bench.jobs import folders, workers
from cbo_bench.report.tables import to_csv
from cbo_bench.tracking.one_clip import Settings, TrackingJob, stored_verdict
from cbo_common.files import printable, write_atomically
from cbo_common.progress import stage
from cbo_track.clips.loading import PICKLES, SUFFIXES
from cbo_track.motion import FILES, RECORD, read_record
from cbo_track.robots.robot import RATE

SUMMARY = "summary.csv"
MAX_CLIPS = 100_000
_FIGURES = [field.name for field in dataclasses.fields(cbo_track.Verdict)]
_HEADER = ["clip", "outcome", "success", *_FIGURES, "error", "format"]
FORMAT = 2

Outcome = cbo_track.Verdict | str  # or what went wrong


class _Unfinished(NamedTuple):
    job: TrackingJob
    commands: int  # the clip's length


class _DataSetJob(folders.Job):
    """Any clips may be added to such a folder, as each has its own. Its only record is the summary."""

    def stored(self, folder: Path) -> dict[str, Any] | None:
        return {} if _is_summary(folder / SUMMARY) else None

    def conflict(self, folder: Path, stored: dict[str, Any]) -> None:
        return None

    def save(self, folder: Path) -> None:
        """The summary comes last."""


def clips_in(source: Path) -> dict[str, Path]:
    """By the names of their folders. Files that differ only in their suffix keep it."""
    files = [
        path for path in source.iterdir() if path.suffix.lower() in SUFFIXES + PICKLES and path.is_file()
    ]
    files = sorted(path for path in files if not path.name.startswith(".") and not _is_summary(path))
    if not files:
        raise ValueError(
            f"{source} holds no clips ({', '.join(SUFFIXES)}). Folders within it are not searched."
        )
    if len(files) > MAX_CLIPS:
        raise ValueError(f"{source} holds {len(files):,} clips; the limit is {MAX_CLIPS:,}.")
    stems = collections.Counter(path.stem.lower() for path in files)
    names = [path.stem if stems[path.stem.lower()] == 1 else path.name.replace(".", "_") for path in files]
    return {printable(name).replace("\\", "_"): path for name, path in zip(names, files, strict=True)}


def track_folder(
    source: Path,
    out: Path,
    settings: Settings,
    *,
    scheduler: Any = None,
    progress: bool = False,
    may_rename: bool = False,
) -> dict[str, Outcome]:
    """Each clip's verdict, or what went wrong with it. What `out` holds already is not made again.

    With `may_rename`, a clip whose folder holds other work gets one beside it.
    """
    clips, data_set = clips_in(source), _DataSetJob(folders.CLIPS, {})
    settings.load_robot()
    with workers.connect(scheduler) as client, data_set.hold(out):
        with stage("Reading the clips", show=progress):
            found = dict(_look_up(file, out / name, settings, may_rename) for name, file in clips.items())
        todo = {folder: state for folder, state in found.items() if isinstance(state, _Unfinished)}
        outcomes = {folder: state for folder, state in found.items() if not isinstance(state, _Unfinished)}
        longest_first = {folder: todo[folder].job for folder in sorted(todo, key=lambda f: -todo[f].commands)}
        total = sum(state.commands for state in todo.values())
        with stage(f"Tracking {len(todo)} clips", total, progress and bool(todo)) as current:
            for folder, outcome in _track_all(longest_first, settings, client):
                outcomes[folder] = outcome
                current.done += todo[folder].commands
                current.status = f"{len(outcomes)} of {len(clips)} done"
        by_name = {folder.name: outcomes[folder] for folder in found}
        _write_summary(out / SUMMARY, by_name)
    return by_name


def _look_up(
    file: Path, folder: Path, settings: Settings, may_rename: bool
) -> tuple[Path, Outcome | _Unfinished]:
    """A clip's folder, and its outcome if that is known without any tracking."""
    try:
        clip = settings.load_clip(file)
        job = settings.job(clip, file)
        folder = job.choose_folder(folder, may_differ=may_rename)
        return folder, stored_verdict(folder) or _Unfinished(job, round(clip.seconds * RATE))
    except (ValueError, OSError) as error:
        return folder, printable(str(error).removeprefix(f"{file}: "))


def _track_all(
    jobs: dict[Path, TrackingJob], settings: Settings, client: Any
) -> Iterator[tuple[Path, Outcome]]:
    """As they finish. Parts of a clip's work use one core, so processes are quicker than threads."""
    calls: dict[Path, Any] = {}
    for folder, job in jobs.items():
        if client is None:
            calls[folder] = functools.partial(_attempt, job.source, folder, settings)
        else:
            calls[folder] = functools.partial(
                _attempt_remotely, job.source.name, job.source.read_bytes(), settings
            )
    for folder, outcome in workers.as_finished(calls, client):
        if isinstance(outcome, dict):
            outcome = jobs[folder].finish(folder, functools.partial(_write_files, outcome))
        yield folder, outcome if isinstance(outcome, cbo_track.Verdict) else printable(str(outcome))


def _attempt(file: Path, folder: Path, settings: Settings) -> Outcome:
    try:
        with warnings.catch_warnings(action="ignore"):  # those of the clip were shown when it was looked up
            clip = settings.load_clip(file)
        return settings.job(clip, file).finish(folder, functools.partial(settings.track, clip))
    except (ValueError, RuntimeError, ArithmeticError, OSError) as error:
        return str(error)


def _attempt_remotely(name: str, content: bytes, settings: Settings) -> dict[str, bytes] | str:
    """Workers need the robot, but no shared disk: a clip and its motion's files travel with the call."""
    with tempfile.TemporaryDirectory() as scratch:
        file, folder = Path(scratch, name), Path(scratch, "out")
        file.write_bytes(content)
        outcome = _attempt(file, folder, settings)
        return outcome if isinstance(outcome, str) else {name: (folder / name).read_bytes() for name in FILES}


def _write_files(contents: dict[str, bytes], folder: Path) -> None:
    for name, content in contents.items():
        write_atomically(folder / name, content)


def _write_summary(summary: Path, outcomes: dict[str, Outcome]) -> None:
    """It has a row for every motion that the folder holds, and for each clip that failed, now or before."""
    rows: dict[str, Outcome] = {}
    if summary.exists():
        with summary.open(encoding="utf-8", newline="") as file:
            rows = {
                row["clip"].removeprefix("'"): row["error"] for row in csv.DictReader(file) if row["error"]
            }
    rows |= outcomes
    for record in summary.parent.glob(f"*/{RECORD}"):
        with contextlib.suppress(ValueError):  # if a broken record was asked for, `outcomes` has its error
            rows[record.parent.name] = read_record(record.parent)[0]
    write_atomically(summary, to_csv([_row(name, rows[name]) for name in sorted(rows)]))


def _is_summary(path: Path) -> bool:
    if path.name != SUMMARY or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(200).startswith(",".join(_HEADER[:3]).encode())


def _row(name: str, outcome: Outcome) -> dict[str, Any]:
    row: dict[str, Any] = {"outcome": "failed", "success": False, "error": outcome}
    if not isinstance(outcome, str):
        row = {"outcome": outcome.outcome, "success": outcome.success} | dataclasses.asdict(outcome)
    return dict.fromkeys(_HEADER) | row | {"clip": name, "format": FORMAT}
