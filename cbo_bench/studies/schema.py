"""What a study file may say."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from cbo_bench import names
from cbo_bench.runs.request import storable
from cbo_common import checks


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        """A bare name stands for a table with that name, and keys match in any letter case."""
        if isinstance(given, str) and "name" in cls.model_fields and cls is not Study:
            return {"name": given}
        if isinstance(given, dict):
            given = _lower_keys(given)
            for key in given:
                checks.choice("key", key, cls.model_fields)
        return given


def _lower_keys(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    lowered = {str(key).lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise ValueError(f"Some of the keys {list(table)} differ only in letter case.")
    return lowered


def _as_data(value: Any) -> Any:
    """Settings as JSON holds them, with lower-case keys. pycma's own `options` keep their case."""
    if isinstance(value, dict):
        return {key: item if key == "options" else _as_data(item) for key, item in _lower_keys(value).items()}
    if isinstance(value, list | tuple):
        return [_as_data(item) for item in value]
    return storable(value, "a value")


def _distinct(seeds: list[int]) -> list[int]:
    if len(set(seeds)) < len(seeds):
        raise ValueError("a seed is listed twice.")
    return seeds


def _with_known_strategies(sweep: dict[str, list[Any]]) -> dict[str, list[Any]]:
    return {
        key: list(map(names.strategy_name, values)) if key == "strategy" else values
        for key, values in sweep.items()
    }


Budget = Annotated[int, BeforeValidator(lambda value: checks.whole("it", value))]
Seed = Annotated[int, BeforeValidator(lambda value: checks.whole("a seed", value, minimum=0))]
Seeds = Annotated[list[Seed], Field(min_length=1), AfterValidator(_distinct)]
Label = Annotated[str, Field(min_length=1, max_length=120, pattern=r"^[^\x00-\x1f]*$")]
Strategy = Annotated[str, AfterValidator(names.strategy_name)]
Table = Annotated[dict[str, Any], BeforeValidator(_as_data)]
Choices = Annotated[dict[str, Annotated[list[Any], Field(min_length=1)]], BeforeValidator(_as_data)]


class Tuning(_Section):
    trials: Budget
    seeds: Seeds = [100, 101, 102]
    budget_share: Annotated[float, Field(gt=0, le=1)] = 1.0


class FullSize(_Section):
    """Keys that replace a task's own under `--full`."""

    options: Table | None = None
    settings: Table | None = None
    max_evals: Budget | None = None
    seeds: Seeds | None = None


class TaskEntry(_Section):
    name: Annotated[str, AfterValidator(names.task_name)]
    label: Label | None = None
    options: Table = {}
    sweep: Choices = {}  # over options
    settings: Table = {}  # for every optimizer on this task
    tune: Choices = {}  # offered to every optimizer on this task
    backend: Annotated[str, AfterValidator(str.lower)] = "auto"
    strategy: Strategy | None = None  # for every optimizer on this task
    bounds: bool = True
    max_evals: Budget | None = None
    seeds: Seeds | None = None
    tuning: Tuning | None = None  # in place of the study's
    full: FullSize | None = None


class Override(_Section):
    strategy: Strategy | None = None
    settings: Table = {}
    tune: Choices = {}
    max_evals: Budget | None = None


class OptimizerEntry(Override):
    name: Annotated[str, AfterValidator(names.optimizer_name)]
    label: Label | None = None
    sweep: Annotated[Choices, AfterValidator(_with_known_strategies)] = {}  # over settings, and strategy
    only: list[str] | None = None  # labels of the tasks to run on
    per_task: dict[str, Override] = {}


class Study(_Section):
    """Tasks × optimizers × seeds. The fields are the keys of a study file; see docs/studies.md."""

    name: Label = "study"
    description: str = ""
    tasks: Annotated[list[TaskEntry], Field(min_length=1)]
    optimizers: Annotated[list[OptimizerEntry], Field(min_length=1)]
    seeds: Seeds = [0, 1, 2, 3, 4]
    max_evals: Budget | None = None
    tuning: Tuning | None = None

    @model_validator(mode="after")
    def _keep_tuning_seeds_apart(self) -> Self:
        reported = {seed for task in self.tasks for seed in task.seeds or self.seeds}
        tunings = [task.tuning or self.tuning for task in self.tasks]
        tuned = {seed for tuning in tunings if tuning for seed in tuning.seeds}
        if shared := sorted(reported & tuned):
            raise ValueError(f"The seeds {shared} are both tuned on and reported. Give 'tuning' other seeds.")
        return self

    def at_full_size(self) -> "Study":
        """This study with each task's `full` table applied."""
        if not any(task.full for task in self.tasks):
            raise ValueError(
                f"The study {self.name!r} has only one size: none of its tasks has a 'full' table."
            )
        tasks = [
            task.model_dump() | (task.full.model_dump(exclude_none=True) if task.full else {})
            for task in self.tasks
        ]
        return Study.model_validate(self.model_dump() | {"tasks": tasks})
