"""A folder of clips: each into a folder of its own, past any that fails, and one table of all."""

import collections
import dataclasses
from pathlib import Path
from typing import Any

import cbo_track
from cbo_bench.report.tables import to_csv
from cbo_bench.runs import cluster, folders
from cbo_bench.tracking import workers
from cbo_bench.tracking.jobs import Settings, commands_in, stored_verdict
from cbo_bench.tracking.workers import Outcome
from cbo_common.progress import stage
from cbo_track.clips.loading import PICKLES, SUFFIXES

SUMMARY = "summary.csv"
MAX_CLIPS = 100_000
_FIGURES = [field.name for field in dataclasses.fields(cbo_track.Verdict)]
_HEADER = ["clip", "outcome", "success", *_FIGURES, "error", "format"]
FORMAT = 1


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
    return {
        path.stem if stems[path.stem.lower()] == 1 else path.name.replace(".", "_"): path for path in files
    }


def track_folder(
    source: Path, out: Path, settings: Settings, *, scheduler: Any = None, progress: bool = False
) -> dict[str, Outcome]:
    """Each clip's verdict, or what went wrong with it. What `out` holds already is not made again."""
    clips, summary = clips_in(source), out / SUMMARY
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file, not a folder.")
    if summary.exists() and not _is_summary(summary):
        raise ValueError(f"{out} already holds {SUMMARY} from other work. Use another folder.")
    settings.load_robot()
    out.mkdir(parents=True, exist_ok=True)
    with cluster.connect(scheduler) as client, folders.lock(out):
        outcomes, lengths = _check(clips, out, settings, progress)
        names = {file: name for name, file in clips.items()}
        jobs = {file: out / names[file] for file in sorted(lengths, key=lambda file: -lengths[file])}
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
        by_name = {name: outcomes[file] for name, file in clips.items()}
        folders.write_atomically(summary, to_csv([_row(*item) for item in by_name.items()]))
    return by_name


def _check(
    clips: dict[str, Path], out: Path, settings: Settings, progress: bool
) -> tuple[dict[Path, Outcome], dict[Path, int]]:
    """The outcomes that are known without any tracking, and the lengths of the other clips."""
    outcomes: dict[Path, Outcome] = {}
    lengths = {}
    with stage("Reading the clips", show=progress):
        for name, file in clips.items():
            try:
                clip = settings.load_clip(file)
                if verdict := stored_verdict(clip, file, out / name, settings):
                    outcomes[file] = verdict
                else:
                    lengths[file] = commands_in(clip)
            except (ValueError, OSError) as error:
                outcomes[file] = str(error).removeprefix(f"{file}: ")
    return outcomes, lengths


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
