"""A study as a job: its `study.json`, and which folders may take it."""

import dataclasses
from pathlib import Path
from typing import Any

from cbo_bench.jobs import folders, provenance, records
from cbo_bench.runs import checkpoints, migrations
from cbo_bench.studies.cells import Cell
from cbo_bench.studies.results import CellResult, StoredStudy, parse_study


class StudyJob(folders.Job):
    """It may take the folder of a study that it extends by more seeds, optimizers or tasks."""

    def __init__(self, study: StoredStudy) -> None:
        fingerprints = {cell.task: cell.request.fingerprint() for cell in study.cells}
        asked = records.plain(dataclasses.asdict(study) | {"fingerprints": fingerprints})
        super().__init__(folders.STUDY, asked)

    def extend(self, folder: Path) -> None:
        """Record what this study adds to that of a folder which it holds."""
        stored = records.read_json(self.request_file(folder))
        if parse_study(folder, stored) != parse_study(folder, self.request):
            self.save(folder)

    def conflict(self, folder: Path, stored: dict[str, Any]) -> str | None:
        cells = parse_study(folder, stored).cells
        wanted = {(cell.task, cell.optimizer): cell for cell in parse_study(folder, self.request).cells}
        for cell in cells:
            if difference := _difference(cell, wanted.get((cell.task, cell.optimizer))):
                return f"holds another study: {difference}"
        for cell in cells:
            CellResult.load(folder, cell)  # a damaged file is refused before anything is written
            for path in cell.jobs():
                checkpoints.load(folder / path / "checkpoint.npz")
            if change := self._change_in(folder, cell, stored):
                return folders.task_has_changed(cell.request.task, change)
        return None

    def _change_in(self, folder: Path, cell: Cell, stored: dict[str, Any]) -> str | None:
        try:
            if stored["format"] > 1:
                before, now = stored["fingerprints"][cell.task], self.request["fingerprints"][cell.task]
                return provenance.changed_parts(before, now, stored["versions"])
            source_hash = stored["task_sources"][cell.request.task]
        except (KeyError, TypeError) as error:
            raise records.corrupt(self.request_file(folder), f"it lacks {error}") from None
        runs = {folder / path: request for path, request in cell.jobs().items()}
        return migrations.format_1_changes(source_hash, cell.request.task, runs)


def _difference(stored: Cell, wanted: Cell | None) -> str | None:
    what = f"{stored.optimizer} on {stored.task}"
    advice = "A study that adds to it must name all that it has"
    if wanted is None:
        return f"it has {what}, and this one has not. {advice}"
    if missing := sorted(set(stored.seeds) - set(wanted.seeds)):
        return f"it has seed {missing[0]} of {what}, and this one has not. {advice}"
    differing = records.differences(vars(stored.request), vars(wanted.request))
    if not differing and dataclasses.replace(stored, seeds=wanted.seeds) != wanted:
        differing = ["tuning"]
    return f"{what} differs in {', '.join(differing)}" if differing else None
