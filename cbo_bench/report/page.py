"""Writes a study's report: one HTML file, and its figures and tables as files of their own."""

import base64
import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import jinja2

from cbo_bench import names
from cbo_bench.jobs import folders
from cbo_bench.report import figures, rows, tables
from cbo_bench.report.pictures import Picture, TaskPictures, animations_per_task
from cbo_bench.report.remarks import half_step_remark, remarks, verdict
from cbo_bench.report.statistics import summarize
from cbo_bench.runs.request import start_afresh
from cbo_bench.studies.results import CellResult, Results, is_scored_by_replay, load_results
from cbo_common.files import write_atomically
from cbo_common.progress import Stage, stage

_CURVES = {
    "cost-by-rollouts": ("evaluations", "best_cost", "Best cost against rollouts"),
    "cost-by-seconds": ("seconds", "best_cost", "Best cost against seconds"),
    "mean-cost": ("evaluations", "mean_cost", "The population's mean cost, failed rollouts left out"),
    "spread": (
        "evaluations",
        "spread",
        "The population's standard deviation, as a root mean square over coordinates",
    ),
}


def rebuild_report(folder: str | os.PathLike[str], *, progress: bool = False) -> Results:
    """Write the report of the study in `folder` again, from its stored runs.

    No task file is imported, except by a folder of format 1, which holds no pictures.
    """
    start_afresh()
    results = load_results(folder)
    with folders.lock(results.folder):
        write_report(results, progress, may_import=results.format == 1)
    return results


def write_report(results: Results, progress: bool = False, *, may_import: bool = True) -> None:
    with stage("Report", len(results.by_task()) * (len(_CURVES) + 1), progress) as current:
        _write(results, current, may_import)
        current.done, current.status = current.total or 0, ""


def _write(results: Results, current: Stage, may_import: bool) -> None:
    folder = results.folder
    summaries = summarize(results)
    every = [summary for task in summaries.values() for summary in task]
    write_atomically(folder / "results.csv", tables.to_csv(results.rows))
    write_atomically(folder / "table.csv", tables.to_csv([dataclasses.asdict(summary) for summary in every]))
    write_atomically(folder / "table.tex", tables.to_latex(every))
    write_atomically(folder / "curves.csv", tables.to_csv(rows.curve_rows(results)))
    if trials := rows.tuning_rows(results):
        write_atomically(folder / "tuning.csv", tables.to_csv(trials))

    sections = []
    animations = animations_per_task(len(summaries))
    for task, cells in results.by_task().items():
        table = tables.columns(summaries[task])
        section = _Section(folder, task, cells, figures.styles(results.cells, cells), may_import)
        if note := tables.seeds_note(summaries[task]):
            section.notes.append(note)
        if note := half_step_remark(summaries[task]):
            section.notes.append(note)
        section.add_figures([summary.optimizer for summary in summaries[task]], animations, current)
        sections.append(
            vars(section)
            | {
                "verdict": verdict(summaries[task]),
                "header": list(table),
                "rows": list(zip(*table.values(), strict=True)),
                "leaders": [summary.is_best or summary.is_tied for summary in summaries[task]],
            }
        )
    finished = [run.record for result in results.cells for run in result.runs]
    tuning_runs = [run for result in results.cells for trial in result.tuning for run in trial]
    machines = [
        _text(record["versions"] | {key: record.get(key) for key in ("commit", "device", "cpu")})
        for record in finished
    ]
    environment = jinja2.Environment(loader=jinja2.PackageLoader("cbo_bench.report", "."), autoescape=True)
    page = environment.get_template("report.html").render(
        results=results,
        sections=sections,
        columns={title for section in sections for title in section["header"]},
        finished=len(finished),
        planned=sum(len(result.cell.seeds) for result in results.cells),
        tuning_rollouts=sum(run.record["evaluations"] or 0 for run in tuning_runs),
        failures=[row for row in results.rows if row["error"]],
        machines=list(dict.fromkeys(machines)),
    )
    write_atomically(folder / "report.html", page)


def _text(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}"
        for key, value in values.items()
        if value is not None
    )


def _embedded(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


class _Section:
    """One task's part of the page."""

    def __init__(
        self, folder: Path, task: str, cells: list[CellResult], style: figures.Styles, may_import: bool
    ) -> None:
        self._may_draw = may_import or names.is_built_in(cells[0].cell.request.task)
        self.folder, self.task, self.cells, self.style = folder, task, cells, style
        self.figures: list[tuple[str, str]] = []  # image and caption
        self.animations: list[tuple[str, str]] = []
        self.notes: list[str] = []
        self.settings: dict[str, str] = {}
        cell = cells[0].cell
        self.facts = f"Seeds: {', '.join(map(str, cell.seeds))}."
        if not cell.request.bounds:
            self.notes.append("The optimizers were not given the bounds.")
        if len({result.cell.request.max_evals for result in cells}) > 1:
            self.notes.append("Budgets differ between optimizers: see the column Rollouts.")
        self.notes += remarks(cells)
        if cell.trials:
            self.facts += (
                f" Each optimizer had {len(cell.trials)} tuning trials on the seeds {cell.tuning_seeds}."
            )
        for result in cells:
            if record := next((run.record for run in result.runs if run.plan is not None), None):
                self.settings = {"Task": _text(record["all_options"] | record["options"])} | self.settings
                settings = {"strategy": record.get("strategy")} | record["all_settings"]
                self.settings[f"Optimizer {result.cell.optimizer}"] = (
                    f"{record['optimizer']}: {_text(settings)}"
                )
                self.simulators = f"Optimized on {record['backend']} in {record['precision']}."
                if "simulator" in record["replay"]:
                    self.simulators += f" Replayed in {record['replay']['simulator']}."
                    if is_scored_by_replay(cells):
                        self.simulators += " The table's costs and tests are those of the replay."

    def _add(self, picture: Picture) -> None:
        for suffix, content in picture.files.items():
            write_atomically(self.folder / "figures" / f"{picture.name}.{suffix}", content)
        if "gif" in picture.files:
            self.animations.append((_embedded("gif", picture.files["gif"]), picture.caption))
        else:
            self.figures.append((_embedded("png", picture.files["png"]), picture.caption))

    def add_figures(self, ranking: list[str], animations: int, current: Stage) -> None:
        by_label = {result.cell.optimizer: result for result in self.cells}
        ranked = [by_label[label] for label in ranking if by_label[label].finite_runs]
        if not ranked:
            return
        current.status = f"curves of {self.task}"
        for name, (x, y, caption) in _CURVES.items():
            files = figures.to_files(figures.curves(self.cells, x, y, self.style))
            self._add(Picture(f"{names.slug(self.task)}-{name}", caption, files))
            current.done += 1
        for picture in self._task_pictures(ranked, animations, current):
            self._add(picture)
        current.done += 1

    def _task_pictures(self, ranked: list[CellResult], animations: int, current: Stage) -> list[Picture]:
        pictures = TaskPictures(self.folder, self.task, ranked, animations)
        if stored := pictures.stored():
            return stored
        if not self._may_draw:
            self.notes.append(
                "No paths or animations yet: they need the task's code, which a report does not run. "
                "The same cbo compare again draws them."
            )
            return []
        try:
            return pictures.draw(self.style, current)
        except (ValueError, FileNotFoundError) as error:
            self.notes.append(f"No paths or animations, because the task cannot be loaded: {error}")
            return []
