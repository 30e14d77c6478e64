"""A folder of clips: each into a folder of its own, past any that fails, and one table of all."""

import collections
import contextlib
import csv
import dataclasses
from pathlib import Path
from typing import Any

import cbo_track
from cbo_bench.report.tables import to_csv
from cbo_bench.runs import cluster, folders
from cbo_bench.tracking import workers
from cbo_bench.tracking.jobs import Settings, commands_in, folder_for, stored_verdict
from cbo_bench.tracking.workers import Outcome
from cbo_common.files import printable
from cbo_common.progress import stage
from cbo_track.clips.loading import PICKLES, SUFFIXES
from cbo_track.motion import RECORD, read_record

SUMMARY = "summary.csv"
MAX_CLIPS = 100_000
_FIGURES = [field.name for field in dataclasses.fields(cbo_track.Verdict)]
_HEADER = ["clip", "outcome", "success", *_FIGURES, "error", "format"]
FORMAT = 2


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
    clips, summary = clips_in(source), out / SUMMARY
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file, not a folder.")
    if others := [name for name in folders.MARKERS if (out / name).exists() and not _is_summary(out / name)]:
        raise ValueError(f"{out} already holds {others[0]} from other work. Use another folder.")
    settings.load_robot()
    out.mkdir(parents=True, exist_ok=True)
    with cluster.connect(scheduler) as client, folders.lock(out):
        outcomes, places, lengths = _check(clips, out, settings, progress, may_rename)
        jobs = {file: places[file] for file in sorted(lengths, key=lambda file: -lengths[file])}
        finished = (
            workers.on_a_cluster(client, jobs, settings)
            if client
            else workers.on_this_machine(jobs, settings)
        )
        with stage(f"Tracking {len(jobs)} clips", sum(lengths.values()), progress and bool(jobs)) as current:
            for file, outcome in finished:
                outcomes[file] = outcome
                current.done += lengths[file]
                current.status = f"{len(outcomes)} of {len(clips)} done"
        by_name = {places[file].name: outcomes[file] for file in clips.values()}
        _write_summary(summary, by_name)
    return by_name


def _check(
    clips: dict[str, Path], out: Path, settings: Settings, progress: bool, may_rename: bool
) -> tuple[dict[Path, Outcome], dict[Path, Path], dict[Path, int]]:
    """The outcomes that are known without any tracking, each clip's folder, and the lengths of the other clips."""
    outcomes: dict[Path, Outcome] = {}
    places, lengths = {file: out / name for name, file in clips.items()}, {}
    with stage("Reading the clips", show=progress):
        for file in clips.values():
            try:
                clip = settings.load_clip(file)
                places[file] = folder_for(clip, file, places[file], settings, may_differ=may_rename)
                if verdict := stored_verdict(places[file]):
                    outcomes[file] = verdict
                else:
                    lengths[file] = commands_in(clip)
            except (ValueError, OSError) as error:
                outcomes[file] = printable(str(error).removeprefix(f"{file}: "))
    return outcomes, places, lengths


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
        with contextlib.suppress(
            ValueError
        ):  # a broken record has its error in `outcomes`, if it was asked for
            rows[record.parent.name] = read_record(record.parent)[0]
    folders.write_atomically(summary, to_csv([_row(name, rows[name]) for name in sorted(rows)]))


def _is_summary(path: Path) -> bool:
    if path.name != SUMMARY:
        return False
    with path.open("rb") as file:
        return file.read(200).startswith(",".join(_HEADER[:3]).encode())


def _row(name: str, outcome: Outcome) -> dict[str, Any]:
    row: dict[str, Any] = {"outcome": "failed", "success": False, "error": outcome}
    if not isinstance(outcome, str):
        row = {"outcome": outcome.outcome, "success": outcome.success} | dataclasses.asdict(outcome)
    return dict.fromkeys(_HEADER) | row | {"clip": name, "format": FORMAT}
