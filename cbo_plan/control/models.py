"""The short problem that a controller plans on: its knots, its physics, and how many rollouts a step can afford."""

import inspect
import warnings
from typing import Any

import numpy as np

from cbo_envs import MujocoTask, Problem, Task
from cbo_envs.backends.accelerators import filling_batch
from cbo_envs.backends.selection import quick_backends
from cbo_plan.search.physics import TRIAL_PLANS, TRIAL_SPREAD, are_near

LOOKAHEAD = 0.6  # seconds, where the problem's horizon is too long
LONGEST_HORIZON = 1.5  # that is planned over whole
MOST_KNOTS = 10_000  # in a lookahead that was asked for
LONG_STEPS = (0.0105, 0.00525)  # seconds, with a margin for intervals that they nearly divide
LEAST_SAVING = 1.4  # the factor by which a longer step must cut the steps, to be worth its error
# The work of a rollout is its physics steps times its degrees of freedom. Two cores do about this much in a second.
WORK_RATE = 1.4e7
BATCH, LEAST_BATCHES, MOST_BATCHES, MOST_POPULATION = 64, 3, 5, 192


def with_a_knot_a_step(problem: Problem, interval: float, lookahead: float | None) -> Problem | None:
    """The problem with held knots of one control interval, or None if its task is tied to its own knots."""
    task = problem.task
    if not isinstance(task, MujocoTask):
        return None
    if lookahead is None:
        if task.horizon > LONGEST_HORIZON and not task.running_names:
            return None  # only the far end says what to do
        lookahead = task.horizon if task.horizon <= LONGEST_HORIZON else LOOKAHEAD
    elif lookahead / interval > MOST_KNOTS:
        raise ValueError(
            f"A lookahead of {lookahead:g} s is {lookahead / interval:.6g} control intervals of {interval:g} s; "
            f"the limit is {MOST_KNOTS:,}."
        )
    knots = max(1, round(lookahead / interval))
    options = ["horizon", "num_knots"] + (["interpolation"] if task.interpolation != "zero" else [])
    if not all(_takes(task, option) for option in options):
        return None
    if knots != task.num_knots and _was_given_rows(task):
        return None
    try:
        return problem.with_knots(knots, interval)
    except (TypeError, ValueError) as error:
        if _passes_its_own(error):
            return None
        raise type(error)(
            f"{task.name} cannot be given a lookahead of {knots} knots of {interval:g} s: {error} "
            "With a noise_floor, the controller searches the problem's own knots."
        ) from error


def _takes(task: Task, option: str) -> bool:
    parameters = inspect.signature(type(task).__init__).parameters
    return option in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _passes_its_own(error: Exception) -> bool:
    """Whether a class that hands on `**options` sets one of them itself. Its signature cannot show that."""
    return isinstance(error, TypeError) and "multiple values for" in str(error)


def _was_given_rows(task: Task) -> bool:
    """Whether its `x0`, `sigma0` or `bounds` came with a row for each knot."""
    given = task._arguments
    bounds = given.get("bounds")
    arrays: list[Any] = [
        given.get("x0"),
        given.get("sigma0"),
        *(bounds if isinstance(bounds, tuple | list) else ()),
    ]
    return any(np.ndim(array) == 2 and np.shape(array)[0] > 1 for array in arrays)


def on_quick_physics(model: Problem, *, may_change_step: bool) -> Problem:
    """`model` with the longest step, and on the quickest backend, whose costs in a short trial are near its own."""
    task = model.task
    backends, reason = quick_backends(task, model.backend)
    steps = _longer_steps(task) if may_change_step else []
    quick = model
    if backends or steps:
        own = _trial_costs(model)
        for step, backend in [
            (step, name) for step in [*steps, None] for name in backends or [model.backend]
        ]:
            candidate = _variant(model, step, backend)
            if candidate is model or (candidate and _is_as_good(_trial_costs(candidate), own)):
                quick = candidate
                break
    if quick.backend == "mujoco":
        reason = reason or f"They rank its plans differently. search_backend={backends[0]!r} uses one anyway."
        warnings.warn(f"This controller cannot use the quick SIMD backends. {reason}", stacklevel=3)
    return quick


def _longer_steps(task: Task) -> list[float]:
    if not isinstance(task, MujocoTask) or not _takes(task, "max_timestep") or task.model.nhistory:
        return []  # a history of controls or sensors has a row for each step
    counts = sorted({int(np.ceil(task.knot_interval / step)) for step in LONG_STEPS})
    return [task.knot_interval / count for count in counts if LEAST_SAVING * count <= task.steps_per_knot]


def _variant(model: Problem, step: float | None, backend: str) -> Problem | None:
    """None if the task or the backend refuses that step."""
    if step is None:
        return model.on_backend(backend)
    try:
        return model.on_backend(backend).with_knots(model.shape[0], model.task.knot_interval, step)
    except (TypeError, ValueError):  # it was built with its own step, so the step is the cause
        return None


def _trial_costs(model: Problem) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=(TRIAL_PLANS, *model.shape))
    noise = (noise + noise[:, :1]) / np.sqrt(2)  # half of it lasts
    plans = np.clip(model.x0 + TRIAL_SPREAD * model.sigma0 * noise, *(model.bounds or (-np.inf, np.inf)))
    return np.asarray(model.cost(plans), float)


def _is_as_good(costs: np.ndarray, own: np.ndarray) -> bool:
    return np.isfinite(costs).sum() >= np.isfinite(own).sum() and are_near(costs, own)


def affordable_effort(model: Problem, interval: float) -> tuple[int, int]:
    """Batches and their size, from the model's size alone, so that a run repeats on every machine."""
    task = model.task
    assert isinstance(task, MujocoTask)
    if size := filling_batch(model.backend):
        return 1, max(BATCH, size // model.rollouts_per_plan)  # there, only the steps in a row take time
    work = task.num_knots * task.steps_per_knot * (task.model.nv + 4) * model.rollouts_per_plan
    batches = int(WORK_RATE * interval / (work * BATCH))
    size = int(np.clip(batches // MOST_BATCHES * BATCH, BATCH, MOST_POPULATION))
    return int(np.clip(batches, LEAST_BATCHES, MOST_BATCHES)), size
