"""All that decides a run's result, as plain data."""

import dataclasses
import difflib
import functools
import json
import math
import os
from typing import Any

import jax

import cbo_envs
import cbo_opt
import cbo_plan
from cbo_bench import names, task_files
from cbo_common import checks
from cbo_common.checks import real_array
from cbo_opt import rescoring

_RESERVED_OPTIONS = ("task", "seed", "backend")
_RESERVED_SETTINGS = ("method", "x0", "bounds", "seed", "max_evals", "initial_population", "strategy")


@dataclasses.dataclass(frozen=True)
class Request:
    """One optimizer on one task with one seed. `max_evals` counts rollouts."""

    task: str
    optimizer: str = ""  # none, where only the task is needed
    seed: int = 0
    max_evals: int = 1
    options: dict[str, Any] = dataclasses.field(default_factory=dict)  # the task's
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)  # the optimizer's
    backend: str = "auto"
    bounds: bool = True
    warm_start: list[list[float]] | None = None
    strategy: str = "whole"  # of `cbo_plan.plan`
    may_stop: bool = False  # whether `max_evals` is only `plan`'s default, which it need not spend
    ilqr: bool = False  # as for `plan`, unless the settings say otherwise

    @property
    def asks_for_success(self) -> bool:
        """Whether the test of success is the user's. A built-in task's is a benchmark's mark, not a demand."""
        return not names.is_built_in(self.task) or "success_cost" in self.options

    def problem(self, **changes: Any) -> cbo_envs.Problem:
        """The problem, with the backend or any options changed."""
        _refuse_misplaced(
            self.options, (*_RESERVED_OPTIONS, "max_evals"), "a task option. It has its own flag or key"
        )
        _refuse_misplaced(self.options, ("population",), "a task option, but an optimizer's setting")
        arguments = {"seed": self.seed, "backend": self.backend} | self.options | changes
        return _problem(names.load_task(self.task), json.dumps(arguments, sort_keys=True))

    def exact_problem(self, **changes: Any) -> cbo_envs.Problem:
        """The problem that plans are checked, replayed and drawn on: C MuJoCo, for a task that has it."""
        task = names.load_task(self.task)
        kind = cbo_envs.listings()[task].task_class if isinstance(task, str) else type(task)
        return self.problem(backend="mujoco" if issubclass(kind, cbo_envs.MujocoTask) else "auto", **changes)

    def task_fingerprint(self) -> dict[str, str]:
        """A hash of each part of the task, with these options."""
        return _fingerprint(self.exact_problem().task)

    def fingerprint(self) -> dict[str, str]:
        """All that decides the result beside the request itself: the task, and JAX's precision where it counts."""
        in_jax_float64 = jax.enable_x64.value and self.problem().traceable
        return self.task_fingerprint() | ({"precision": "float64"} if in_jax_float64 else {})

    def check(self) -> None:
        """Refuse now what the run would refuse. A strategy with settings scores a first batch or two for that."""
        self._make_optimizer()
        if self.strategy != "whole" and self.settings:  # they may not suit its own populations and shapes
            cbo_plan.plan(**self.plan_arguments(), callback=lambda search: search.iterations >= 4)

    def judged_problem(self) -> cbo_envs.Problem:
        """The problem whose cost a run reports. A strategy that freezes knots plays them on C MuJoCo."""
        problem = self.problem()
        if self.strategy == "whole" or not isinstance(problem.task, cbo_envs.MujocoTask):
            return problem
        return self.exact_problem()

    def plan_arguments(self) -> dict[str, Any]:
        """Those of `cbo_plan.plan`."""
        is_chosen = self.backend != "auto" or self.strategy == "whole"
        return (
            {"ilqr": self.ilqr}
            | self._search_settings()
            | {
                "problem": self.judged_problem(),
                "optimizer": self.optimizer,
                "strategy": self.strategy,
                "x0": self.warm_start,
                "max_evals": None if self.may_stop else self.max_evals,
                "seed": self.seed,
                "search_backend": self.problem().backend if is_chosen else None,
            }
        )

    def all_settings(self) -> dict[str, Any]:
        """Under "whole", the optimizer's defaults too. Other strategies change them as they go."""
        if self.strategy != "whole":
            return self.settings
        native = cbo_opt.NATIVE.get(self.optimizer)
        defaults = dataclasses.asdict(native()) if native else {}
        return defaults | {"population": self._make_optimizer().population} | self.settings

    def _search_settings(self) -> dict[str, Any]:
        reason = "an optimizer's setting: it is the same for all, with its own flag or key"
        _refuse_misplaced(self.settings, _RESERVED_SETTINGS, reason)
        settings = {key: value for key, value in self.settings.items() if (key, value) != ("rescore", False)}
        if "sigma0" in settings or "sigma0_scale" in settings:
            scale = checks.positive("sigma0_scale", settings.pop("sigma0_scale", 1.0))
            settings["sigma0"] = scale * real_array("sigma0", settings.get("sigma0", self.problem().sigma0))
        return settings if self.bounds else settings | {"bounds": None}

    def _make_optimizer(self) -> cbo_opt.Optimizer:
        """That of the strategy "whole", to see that it can be made."""
        problem = self.problem()
        settings = {"sigma0": problem.sigma0, "bounds": problem.bounds} | self._search_settings()
        if self.strategy != "whole":
            settings.pop("window", None)
        settings.pop("ilqr", None)
        plans = (
            checks.whole("max_evals", self.max_evals, problem.rollouts_per_plan) // problem.rollouts_per_plan
        )
        self._check_memory(problem, plans)
        plans -= rescoring.reserve(settings.pop("rescore", False), plans)
        return cbo_opt.make(self.optimizer, problem.x0, seed=self.seed, max_evals=plans, **settings)

    def _check_memory(self, problem: cbo_envs.Problem, plans: int) -> None:
        """Refuse a run that would need more than this machine has, before anything is allocated."""
        sizes = self._populations()
        population, dimension = max(sizes, default=256), problem.x0.size
        numbers = 8 * population * dimension + 30 * plans // min(sizes, default=64)
        if self.optimizer == "cbo-polarized":
            numbers += 4 * population**2
        if self._has_full_covariance():
            numbers += 6 * dimension**2
        memory = _physical_memory()
        if 8 * numbers > memory:
            raise ValueError(
                f"{self.optimizer} with a population of {population:,}, {dimension:,} dimensions and "
                f"{self.max_evals:,} rollouts needs about {8 * numbers / 1e9:,.0f} GB of memory, and this machine "
                f"has {memory / 1e9:,.0f} GB."
            )

    def _populations(self) -> list[int]:
        """Each population that the settings name, those of stages included."""
        tables, stages = [self.settings], self.settings.get("stages")
        if isinstance(stages, list):
            tables += [stage for stage in stages if isinstance(stage, dict)]
        given = [table.get("population") for table in tables]
        return [checks.whole("population", size) for size in given if size is not None]

    def _has_full_covariance(self) -> bool:
        if any(str(value) in ("full", "covariance") for value in self.settings.values()):
            return True
        name = self.optimizer.lower()
        return "cma" in name and "sep" not in name and not self.settings.get("diagonal")


def for_task(task: str, options: dict[str, Any], backend: str = "auto", seed: int = 0) -> Request:
    """Begin a command on a task, from its name and options as the user gave them."""
    start_afresh()
    return Request(
        names.task_name(task), seed=storable(seed, "seed"), options=storable(options), backend=backend
    )


def start_afresh() -> None:
    """Begin a command: users' tasks are imported and fingerprinted again, as they may have been edited."""
    task_files.forget()
    _fingerprint.cache_clear()


def storable(value: Any, name: str = "") -> Any:
    """Options or settings as JSON holds them. What it would change or lose is refused by name."""
    if isinstance(value, dict):
        return {key: storable(item, f"{name}.{key}" if name else key) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [storable(item, name) for item in value]
    if hasattr(value, "tolist"):
        return storable(value.tolist(), name)
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value}.")
    if not isinstance(value, str | int | float | None):
        raise ValueError(f"{name} must be a number, text, a list or a table, got {value!r:.60}.")
    return value


def _refuse_misplaced(given: dict[str, Any], reserved: tuple[str, ...], what: str) -> None:
    """Refuse a key that belongs elsewhere, also where a letter of a long one has slipped."""
    for key in given:
        slips = difflib.get_close_matches(key, reserved, n=1, cutoff=0.88) if 7 < len(key) < 30 else []
        if key in reserved:
            raise ValueError(f"{key} is not {what}.")
        if slips:
            raise ValueError(f"Unknown key {key!r}. Did you mean {slips[0]!r}? That is not {what}.")


@functools.lru_cache(maxsize=256)
def _fingerprint(task: cbo_envs.Task) -> dict[str, str]:
    return task.fingerprint()


@functools.lru_cache(maxsize=32)
def _problem(task: Any, arguments: str) -> cbo_envs.Problem:
    """Built once in each process, Dask's workers included."""
    return cbo_envs.make_problem(task, **json.loads(arguments))


def _physical_memory() -> float:
    if not hasattr(os, "sysconf"):
        return float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
