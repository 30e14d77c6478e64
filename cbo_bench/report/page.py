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
from cbo_bench.report.statistics import Summary, summarize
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
    summaries, sections = summarize(results), []
    _write_tables(results, [summary for task in summaries.values() for summary in task])
    with stage("Report", len(summaries) * (len(_CURVES) + 1), progress) as current:
        for task, cells in results.by_task().items():
            section = _Section(results.folder, task, cells, summaries[task], may_import)
            section.add_figures(
                figures.styles(results.cells, cells), animations_per_task(len(summaries)), current
            )
            sections.append(section)
        current.done, current.status = current.total or 0, ""
    _write_page(results, sections)


def _write_tables(results: Results, summaries: list[Summary]) -> None:
    folder = results.folder
    write_atomically(folder / "results.csv", tables.to_csv(results.rows))
    write_atomically(folder / "table.csv", tables.to_csv(list(map(dataclasses.asdict, summaries))))
    write_atomically(folder / "table.tex", tables.to_latex(summaries))
    write_atomically(folder / "curves.csv", tables.to_csv(rows.curve_rows(results)))
    if trials := rows.tuning_rows(results):
        write_atomically(folder / "tuning.csv", tables.to_csv(trials))


def _write_page(results: Results, sections: list["_Section"]) -> None:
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
        columns={title for section in sections for title in section.table},
        finished=len(finished),
        planned=sum(len(result.cell.seeds) for result in results.cells),
        tuning_rollouts=sum(run.record["evaluations"] or 0 for run in tuning_runs),
        failures=[row for row in results.rows if row["error"]],
        machines=list(dict.fromkeys(machines)),
    )
    write_atomically(results.folder / "report.html", page)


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
        self, folder: Path, task: str, cells: list[CellResult], summaries: list[Summary], may_import: bool
    ) -> None:
        named = [run.record["task"] for result in cells for run in result.runs]
        self._may_draw = may_import or all(map(names.is_built_in, named))
        self.folder, self.task, self.cells, self.summaries = folder, task, cells, summaries
        self.verdict, self.table = verdict(summaries), tables.columns(summaries)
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
        self.notes += [note for note in (tables.seeds_note(summaries), half_step_remark(summaries)) if note]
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

    def add_figures(self, style: figures.Styles, animations: int, current: Stage) -> None:
        by_label = {result.cell.optimizer: result for result in self.cells}
        ranked = [by_label[s.optimizer] for s in self.summaries if by_label[s.optimizer].finite_runs]
        if not ranked:
            return
        current.status = f"curves of {self.task}"
        for name, (x, y, caption) in _CURVES.items():
            files = figures.to_files(figures.curves(self.cells, x, y, style))
            self._add(Picture(f"{names.slug(self.task)}-{name}", caption, files))
            current.done += 1
        pictures = TaskPictures(self.folder, self.task, ranked, animations)
        for picture in self._task_pictures(pictures, style, current):
            self._add(picture)
        current.done += 1

    def _task_pictures(self, pictures: TaskPictures, style: figures.Styles, current: Stage) -> list[Picture]:
        if stored := pictures.stored():
            return stored
        if not self._may_draw:
            self.notes.append(
                "No paths or animations yet: they need the task's code, which a report does not run. "
                "The same cbo compare again draws them."
            )
            return []
        try:
            return pictures.draw(style, current)
        except (ValueError, FileNotFoundError) as error:
            self.notes.append(f"No paths or animations, because the task cannot be loaded: {error}")
            return []
