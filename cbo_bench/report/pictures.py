"""The pictures that need a task's own code: paths, a filmstrip and animations.

They are drawn once and kept in the study's `pictures/`, so that a report can be rebuilt without that code.
"""

import contextlib
import dataclasses
import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import cbo_envs
from cbo_bench import names
from cbo_bench.jobs import records
from cbo_bench.report import figures, tables
from cbo_bench.runs import verify
from cbo_bench.runs.run import Run
from cbo_bench.studies.results import CellResult, is_scored_by_replay, score, shortfall
from cbo_common.files import write_atomically
from cbo_common.progress import Stage

MAX_FRAMES = 120
FPS = 10  # a frame takes a tenth of a second where GL has no GPU
_QUALITY = {"numslices": 14, "numstacks": 8, "shadowsize": 1024}
_INDEX = "pictures.json"


@dataclasses.dataclass(frozen=True)
class Picture:
    name: str  # of its files, without their suffixes
    caption: str
    files: dict[str, bytes]  # by suffix: png and pdf, or gif


def animations_per_task(tasks: int) -> int:
    """Each takes seconds to draw and makes the page heavier, so a study of many tasks shows only the best."""
    return 8 if tasks <= 4 else 2


class TaskPictures:
    """The pictures of one task in a study. `ranked` are its optimizers that have a finite cost, best first."""

    def __init__(self, study_folder: Path, task: str, ranked: list[CellResult], animations: int) -> None:
        self._by_replay = is_scored_by_replay(ranked)
        self._task, self._folder = task, study_folder / "pictures" / names.slug(task)
        seed = min(ranked[0].finite_runs, key=shortfall).record["seed"]
        self._best = {
            result.cell.optimizer: min(result.finite_runs, key=lambda run: (self._score(run), shortfall(run)))
            for result in ranked[:animations]
        }
        self._of_one_seed = {
            result.cell.optimizer: run
            for result in ranked
            for run in result.finite_runs
            if run.record["seed"] == seed
        }

    def _score(self, run: Run) -> float:
        return score(run, self._by_replay)

    def _key(self) -> str:
        """Changes with the plans that are shown."""
        digest = hashlib.sha256()
        for label, run in (*self._best.items(), *self._of_one_seed.items()):
            digest.update(repr((label, run.record["seed"], np.asarray(run.plan).tolist())).encode())
            digest.update(b"" if run.feasible else b"infeasible")
        return digest.hexdigest()[:16]

    def stored(self) -> list[Picture] | None:
        """The pictures from an earlier `draw` of the same plans, if they are all there."""
        try:
            index = records.read_json(self._folder / _INDEX)
            if index["plans"] != self._key():
                return None
            return [
                self._read(entry["name"], entry["caption"], entry["suffixes"]) for entry in index["pictures"]
            ]
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _read(self, name: str, caption: str, suffixes: list[str]) -> Picture:
        if Path(name).name != name or suffixes not in (["pdf", "png"], ["gif"]):
            raise ValueError(f"{name} is not a picture of this folder.")
        return Picture(
            name, caption, {end: (self._folder / f"{name}.{end}").read_bytes() for end in suffixes}
        )

    def draw(self, style: figures.Styles, stage: Stage) -> list[Picture]:
        """Draw the pictures, which loads the task, and keep them."""
        pictures = list(self._drawn(style, stage))
        if self._folder.exists():
            shutil.rmtree(self._folder)
        for picture in pictures:
            for suffix, content in picture.files.items():
                write_atomically(self._folder / f"{picture.name}.{suffix}", content)
        entries = [{"name": p.name, "caption": p.caption, "suffixes": list(p.files)} for p in pictures]
        records.write_json(self._folder / _INDEX, {"plans": self._key(), "pictures": entries})
        return pictures

    def _drawn(self, style: figures.Styles, stage: Stage) -> Iterator[Picture]:
        stage.status = f"paths on {self._task}"
        yield self._paths(style)
        for rank, (label, run) in enumerate(self._best.items()):
            stage.status = f"animating {label} on {self._task}"
            problem, plan = _problem_of(run), np.asarray(run.plan)
            horizon = problem.task.horizon
            fps = min(FPS if horizon > 1 else 2 * FPS, MAX_FRAMES / horizon)
            with _coarser_meshes(problem.task):
                frames = cbo_envs.render_plan(problem, plan, fps=fps, width=360, height=280)
            outcome = _outcome(run, tables.number(self._score(run)))
            caption = f"{label}: its best plan (seed {run.record['seed']}, {outcome})"
            if rank == 0:
                duration = problem.rollout(plan).times[-1]  # less than the horizon if it ends early
                strip = figures.to_files(figures.filmstrip(frames, duration))
                yield Picture(f"{names.slug(self._task)}-best-plan", caption, strip)
            if fps < FPS:
                caption += f", at {FPS / fps:.2g}× speed"
            yield Picture(names.slug(self._task, label), caption, {"gif": _gif(frames, max(fps, FPS))})

    def _paths(self, style: figures.Styles) -> Picture:
        first = next(iter(self._of_one_seed.values()))
        problem = _problem_of(first)
        # A reference plan that the run's own check did not get in time is not asked for again.
        has_reference = "reference_cost" in first.record["replay"]
        reference = problem.task.reference_plan(problem.start) if has_reference else None
        plans = {label: np.asarray(run.plan) for label, run in self._of_one_seed.items()}
        files = figures.to_files(figures.paths(problem, plans, reference, style))
        caption = f"The plans of seed {first.record['seed']}"
        if infeasible := [label for label, run in self._of_one_seed.items() if not run.feasible]:
            caption += f". Infeasible: {', '.join(infeasible)}"
        return Picture(f"{names.slug(self._task)}-paths", caption, files)


def _outcome(run: Run, cost: str) -> str:
    return f"cost {cost}" if run.feasible else "infeasible"


def _problem_of(run: Run) -> cbo_envs.Problem:
    if change := verify.task_change(run, run.request):
        raise ValueError(f"since the runs, {change}")
    return run.request.exact_problem()


@contextlib.contextmanager
def _coarser_meshes(task: cbo_envs.Task) -> Iterator[None]:
    """Small frames look the same with half the facets and a smaller shadow map, and take a third of the time."""
    if not isinstance(task, cbo_envs.MujocoTask):
        yield
        return
    quality = task.model.vis.quality
    before = {name: getattr(quality, name) for name in _QUALITY}
    try:
        for name, most in _QUALITY.items():
            setattr(quality, name, min(most, before[name]))
        yield
    finally:
        for name, value in before.items():
            setattr(quality, name, value)


def _gif(frames: list[np.ndarray], fps: float) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "plan.gif")
        cbo_envs.save_animation(frames, file, fps)
        return file.read_bytes()


def side_by_side(problem: cbo_envs.Problem, runs: list[Run], moments: int = 5) -> bytes:
    """A PNG with a row of frames for each run."""
    fps = 4 * (moments - 1) / problem.task.horizon
    films = {
        f"{number + 1}: {_outcome(run, f'{run.best_cost:.4g}')}": cbo_envs.render_plan(
            problem, run.plan, fps=fps, width=320, height=260
        )[::4]
        for number, run in enumerate(runs)
        if run.plan is not None
    }
    return figures.to_files(figures.side_by_side(films))["png"]
