"""`cbo list` and `cbo check`: what there is to choose from, and what a task will be like to solve."""

import dataclasses
import functools
import importlib.metadata
import inspect
import json
from typing import Any

import numpy as np

import cbo_envs
import cbo_opt
from cbo_bench import names
from cbo_bench.cli.printing import cost_and_terms
from cbo_bench.console import print_table
from cbo_bench.report.remarks import timestep_text
from cbo_bench.runs import recipes
from cbo_bench.runs.optimizing import model_timestep
from cbo_bench.runs.request import Request, start_afresh
from cbo_bench.speed.rollouts import random_plans
from cbo_bench.speed.timing import Work
from cbo_bench.studies import files
from cbo_common import checks
from cbo_common.progress import stage
from cbo_envs.backends.selection import quick_backends
from cbo_envs.support.runtime import num_threads

TIMING_SECONDS = 1.0

_FUNCTIONS = ("running_cost", "terminal_cost", "terminate")  # options that no flag can give
_FROM_THE_SIZE = object()
_SHARED_SETTINGS = (
    ("population", "the task's", "Plans in a batch; also --population"),
    ("sigma0", "the task's", "The first spread"),
    ("sigma0_scale", "1.0", "Multiplies sigma0"),
    ("restarts", "false", "Start again after a stall"),
    ("stages", "[]", "Many starts, and coarse-to-fine knots"),
    ("rescore", "false", "For a noisy cost: score the finalists again"),
    ("ilqr", "true; in a study false", "End the strategy auto with iterative LQR"),
)


def print_names() -> None:
    rows = []
    for name, listing in cbo_envs.listings().items():
        (knots, controls), backends = listing.shape_and_backends()
        budget = recipes.default_rollouts(name, bool(listing.limits or listing.options.get("limits")))
        rows.append((name, listing.env_id, f"{knots} × {controls}", ", ".join(backends), f"{budget:,}"))
    print_table("Tasks", ("Name", "Gymnasium id", "Plan", "Backends", "Default rollouts"), rows)
    print("Optimizers", *cbo_opt.available(), sep="\n  ")
    studies = [f"{name}: {files.load_study(path).description}" for name, path in files.built_in().items()]
    print("\nStudies", *studies, sep="\n  ")
    print("\n`cbo list NAME` shows a task's options or an optimizer's settings.")


def print_keys(name: str) -> None:
    """A task's options or an optimizer's settings, with their defaults."""
    optimizer, optimizers = names.optimizer_name(name), cbo_opt.available()
    family = optimizer.partition(":")[0]
    if family in (listed.partition(":")[0] for listed in optimizers):
        _print_settings(optimizer)
    elif ":" in name or name.strip().lower() in cbo_envs.available():
        _print_options(names.task_name(name))
    else:
        raise checks.unknown("task or optimizer", name, [*cbo_envs.available(), *optimizers])


def _print_options(name: str) -> None:
    start_afresh()
    if listing := cbo_envs.listings().get(name):  # not made, as its model may be a download
        kind, defaults = listing.task_class, listing.options
    else:
        task = cbo_envs.make_task(names.load_task(name))
        kind, defaults = type(task), task.options
    options = {key: value for key, value in defaults.items() if key not in _FUNCTIONS}
    rows = [(key, text) for key, value in options.items() if (text := _as_typed(value)) is not None]
    if issubclass(kind, cbo_envs.MujocoTask):
        rows += [
            (f"robust.{key}", _as_typed(value) or "") for key, value in vars(cbo_envs.Randomization()).items()
        ]
    print_table(f"Options of {names.task_label(name)}, for --set KEY=VALUE", ("Key", "Default"), rows)
    if not recipes.has_recipe(name):
        print("It has no recipe: cbo solve takes the strategy auto, and stops once more would gain little.")
        return
    recipe = recipes.for_task(name)
    settings = ", ".join(
        f"{key}={_as_typed(value)}" for key, value in recipe.best_settings({}, warm=False).items()
    )
    print(f"Its recipe: {recipe.max_evals:,} rollouts of {recipe.optimizer}, with {settings}")


def _print_settings(optimizer: str) -> None:
    rows = [
        (key, _as_typed(value) or "", "")
        for key, value in _own_settings(optimizer).items()
        if key != "population"
    ]
    print_table(
        f"Settings of {optimizer}, for --setting KEY=VALUE",
        ("Key", "Default", ""),
        [*rows, *_SHARED_SETTINGS],
    )


def _own_settings(optimizer: str) -> dict[str, Any]:
    family, _, variant = optimizer.partition(":")
    made = cbo_opt.make(optimizer, np.zeros(10), 1.0)  # which refuses a variant that does not exist
    plugins = importlib.metadata.entry_points(group="cbo_opt.optimizers")
    kind = cbo_opt.NATIVE[family] if family in cbo_opt.NATIVE else plugins[family].load()
    if dataclasses.is_dataclass(kind):
        return {field.name: field.default for field in dataclasses.fields(kind)}
    parameters = inspect.signature(kind).parameters.values()
    settings = {p.name: p.default for p in parameters if p.default is not p.empty}
    return settings | (_evosax_settings(variant, made.population) if family == "evosax" else {})


def _evosax_settings(variant: str, population: int) -> dict[str, Any]:
    """The fields of the library's own `Params`. Many follow the problem's size."""
    from evosax.algorithms import algorithms

    algorithm = algorithms[checks.any_case("evosax algorithm", variant, algorithms)]
    small, large = (
        vars(algorithm(population_size=scale * population, solution=np.zeros(10 * scale)).default_params)
        for scale in (1, 2)
    )
    return {
        key: value if np.array_equal(value, large[key]) else _FROM_THE_SIZE for key, value in small.items()
    }


def _as_typed(value: Any) -> str | None:
    """`value` as it is written after KEY=, cut to fit a line. None if it cannot be written there."""
    if value is None:
        return "(not set)"
    if value is _FROM_THE_SIZE:
        return "(from the dimension and the population)"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {key: one for key, one in dataclasses.asdict(value).items() if one is not None}
    try:
        text = json.dumps(
            value, default=lambda array: array.tolist(), separators=(", ", " = "), ensure_ascii=False
        )
    except (AttributeError, TypeError):  # such as a cost or a model
        return None
    return text if len(text) <= 100 else f"{text[:96]} ..."


def check_task(request: Request) -> None:
    name = request.task
    recipe = recipes.for_task(name)
    with stage("Building and timing the task"):
        problem = request.problem()
        rollout, budget = (
            problem.rollout(problem.x0),
            recipes.default_rollouts(name, problem.has_open_constraints),
        )
        rate, diverged = _try_random_plans(problem, recipe.shared.get("population", 256))
    task = problem.task
    facts = {
        "Plan": f"{task.num_knots} knots × {task.nu} controls = {problem.x0.size:,} numbers, over {task.horizon:g} s"
    }
    if isinstance(task, cbo_envs.MujocoTask):
        model = task.model
        facts["Model"] = (
            f"nq {model.nq}, nv {model.nv}, nu {model.nu}, {model.nbody - 1} bodies, {model.ngeom} geoms"
        )
    steps = task.num_knots * task.steps_per_knot
    facts["Time step"] = f"{timestep_text(task.timestep, model_timestep(task))}; {steps:,} steps a rollout"
    facts["Backend"] = (
        f"{problem.backend}, in {problem.precision}. {_why_this_backend(problem, request.backend)}"
    )
    for backend in (problem.backend, *quick_backends(task, problem.backend)[0]):
        if reason := problem.on_backend(backend).precision_reason:
            facts["Precision"] = f"{backend} runs this model in float64, at half its speed. {reason}"
    facts["Speed"] = (
        f"{rate:,.0f} rollouts/s on {num_threads()} threads, so about {budget / rate:,.1f} s "
        f"for the default {budget:,}"
    )
    facts["Bounds"] = (
        "none"
        if problem.bounds is None
        else f"low {_span(problem.bounds[0])}, high {_span(problem.bounds[1])}"
    )
    facts["sigma0"] = _span(problem.sigma0)
    facts["Cost of x0"] = cost_and_terms(rollout)
    if not np.isfinite(rollout.cost):
        facts["Cost of x0"] += f". {problem.why_diverged(problem.x0)}"
    facts["Diverged"] = f"{diverged:.0%} of random plans around x0"
    print(names.task_label(name))
    for title, text in facts.items():
        print(f"  {title:<12}{text}")
    if diverged == 1 and not np.isfinite(rollout.cost):
        raise SystemExit("Every rollout diverged, so this task cannot be solved as it is.")


def _try_random_plans(problem: cbo_envs.Problem, population: int) -> tuple[float, float]:
    """Rollouts a second, and the share of plans that diverge. Batches grow to `population` while they are quick."""
    size = min(16, population)
    population = max(size, min(population, 10**7 // problem.x0.size))
    while True:
        plans = random_plans(problem, size)
        costs = problem.cost(plans)  # not timed: it may compile
        rate = Work(functools.partial(problem.cost, plans), size).rate(
            TIMING_SECONDS if size == population else 0
        )
        if size == population or size / rate > TIMING_SECONDS / 4:
            return rate * problem.rollouts_per_plan, float(np.mean(~np.isfinite(costs)))
        size = min(population, 16 * size)


def _why_this_backend(problem: cbo_envs.Problem, requested: str) -> str:
    if requested != "auto":
        return "You asked for it."
    reasons = {
        "jax": "The task has dynamics written in JAX.",
        "simd": "It can run this model, and is the fastest in float64.",
    }
    if problem.backend == "mujoco":
        return f"Not the faster simd: {problem.backend_reason}"
    return problem.backend_reason or reasons.get(problem.backend, "It is the task's own.")


def _span(values: Any) -> str:
    low, high = np.min(values), np.max(values)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
