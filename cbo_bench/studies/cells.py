"""A study, spelt out: a cell for each task and optimizer, with its sweeps expanded and its trials drawn."""

import dataclasses
import itertools
import math
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cbo_bench import names
from cbo_bench.runs import recipes
from cbo_bench.runs.request import Request
from cbo_bench.studies.schema import OptimizerEntry, Override, Study, TaskEntry
from cbo_common import checks

MAX_RUNS = 20_000

# What is tuned when a study names nothing. Every optimizer has these two.
DEFAULT_CHOICES: dict[str, list[Any]] = {
    "population": [64, 128, 256, 512, 1024],
    "sigma0_scale": [0.1, 0.3, 1.0, 3.0],
}


@dataclasses.dataclass(frozen=True)
class Cell:
    """One optimizer on one task. `task` and `optimizer` are labels."""

    task: str
    optimizer: str
    request: Request  # before tuning, with seed 0
    seeds: list[int]
    trials: list[dict[str, Any]]  # the settings that tuning tries on top of the request's
    tuning_seeds: list[int]
    tuning_evals: int

    def run_folder(self, seed: int) -> Path:
        return Path("runs", names.slug(self.task, self.optimizer, seed))

    def run_request(self, seed: int, trial: dict[str, Any]) -> Request:
        return dataclasses.replace(self.request, seed=seed, settings=self.request.settings | trial)

    def tuning_jobs(self, trial: int) -> dict[Path, Request]:
        return {
            Path("tuning", names.slug(self.task, self.optimizer, trial, seed)): dataclasses.replace(
                self.run_request(seed, self.trials[trial]), max_evals=self.tuning_evals
            )
            for seed in self.tuning_seeds
        }

    def jobs(self) -> dict[Path, Request]:
        """Every run by its folder, those of tuning included. The reported ones lack what tuning will choose."""
        jobs = {self.run_folder(seed): self.run_request(seed, {}) for seed in self.seeds}
        for trial in range(len(self.trials)):
            jobs |= self.tuning_jobs(trial)
        return jobs


def expand(study: Study) -> list[Cell]:
    """The cells, in the order of the file. A study past the limit is refused before it is spelt out."""
    labels = [_task_label(task) for task in study.tasks]
    for optimizer in study.optimizers:
        for label in (*optimizer.per_task, *(optimizer.only or ())):
            checks.choice("task label", label.lower(), (known.lower() for known in labels))
    if len(study.tasks) * len(study.optimizers) > 50 * MAX_RUNS:
        raise ValueError(f"This study has too many tasks and optimizers. It may have {MAX_RUNS:,} runs.")
    pairs = [
        (task, optimizer)
        for label, task in zip(labels, study.tasks, strict=True)
        for optimizer in study.optimizers
        if optimizer.only is None or label.lower() in map(str.lower, optimizer.only)
    ]
    count = sum(_size(t.sweep) * _size(o.sweep) * _runs_per_cell(study, t) for t, o in pairs)
    if not 0 < count <= MAX_RUNS:
        raise ValueError(f"This study has {count:,} runs. It must have from 1 to {MAX_RUNS:,}.")
    cells = [cell for task, optimizer in pairs for cell in _cells(study, task, optimizer)]
    seen = set()
    for cell in cells:
        if (cell.task, cell.optimizer) in seen:
            raise ValueError(
                f"{cell.optimizer!r} on {cell.task!r} is listed twice. Give each entry its own label."
            )
        seen.add((cell.task, cell.optimizer))
    return cells


def _runs_per_cell(study: Study, task: TaskEntry) -> int:
    tuning = task.tuning or study.tuning
    return len(task.seeds or study.seeds) + (tuning.trials * len(tuning.seeds) if tuning else 0)


def _task_label(task: TaskEntry) -> str:
    return task.label or names.task_label(task.name)


def _cells(study: Study, task: TaskEntry, optimizer: OptimizerEntry) -> Iterator[Cell]:
    tuning = task.tuning or study.tuning
    overrides = {label.lower(): override for label, override in optimizer.per_task.items()}
    special = overrides.get(_task_label(task).lower(), Override())
    given_budget = special.max_evals or optimizer.max_evals or task.max_evals or study.max_evals
    given = task.settings | optimizer.settings | special.settings
    choices = task.tune | optimizer.tune | special.tune
    if choices and not tuning:
        raise ValueError("'tune' needs a [tuning] table that gives the number of trials.")
    for options, point in itertools.product(_grid(task.sweep), _grid(optimizer.sweep)):
        swept = {key: value for key, value in point.items() if key != "strategy"}
        strategy = point.get("strategy") or special.strategy or optimizer.strategy or task.strategy
        shown_strategy = point.get("strategy") if optimizer.label else strategy
        label = _with_values(optimizer.label or optimizer.name, swept, shown_strategy)
        if optimizer.name == "recipe" and names.is_built_in(task.name) and not recipes.has_recipe(task.name):
            strategy = strategy or "auto"
        method = None if optimizer.name == "recipe" else optimizer.name
        fields = recipes.complete(task.name, method, strategy, given_budget, given)
        request = Request(
            task.name, options=task.options | options, backend=task.backend, bounds=task.bounds, **fields
        )
        free = {key: values for key, values in (choices or DEFAULT_CHOICES).items() if key not in swept}
        yield Cell(
            task=_with_values(_task_label(task), options),
            optimizer=label,
            request=dataclasses.replace(request, settings=request.settings | swept),
            seeds=task.seeds or study.seeds,
            trials=_trials(label, free, request.settings, tuning.trials) if tuning else [],
            tuning_seeds=tuning.seeds if tuning else [],
            tuning_evals=max(1, int(request.max_evals * tuning.budget_share)) if tuning else 0,
        )


def _size(choices: dict[str, list[Any]]) -> int:
    return math.prod(map(len, choices.values()))


def _grid(choices: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]


def _with_values(label: str, values: dict[str, Any], strategy: str | None = None) -> str:
    parts = ([strategy] if strategy else []) + [f"{key}={value}" for key, value in values.items()]
    return f"{label} ({', '.join(parts)})" if parts else label


def _trials(
    label: str, choices: dict[str, list[Any]], settings: dict[str, Any], count: int
) -> list[dict[str, Any]]:
    """The untuned settings, then different points of the grid, in a fixed random order."""
    if _size(choices) > 10**6:
        raise ValueError(f"'tune' gives {label} more than a million combinations.")
    given = {"sigma0_scale": 1.0} | settings
    grid = [point for point in _grid(choices) if given | point != given]
    if len(grid) + 1 < count:
        raise ValueError(
            f"'trials' is {count}, but {label} has only {len(grid) + 1} different settings to try."
        )
    draw = random.Random(0).random  # the one method whose stream Python keeps across versions
    return [{}, *sorted(grid, key=lambda _: draw())[: count - 1]]
