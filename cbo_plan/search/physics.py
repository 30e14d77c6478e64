"""The trial that chooses quicker physics for a search: another backend, a longer step and simpler shapes."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from cbo_envs import MujocoTask, Prefix, Problem
from cbo_envs.backends.selection import quick_backends
from cbo_envs.models.quick_models import Rough
from cbo_envs.problems.problem import loose_meshes
from cbo_plan.search.state import Search

TRIAL_PLANS, TRIAL_SECONDS, TRIAL_SPREAD = 16, 0.3, 0.1
LARGEST_ERROR = 0.5  # of the costs, over how much they differ from plan to plan
LONG_STEPS = (0.0105, 0.00525)  # seconds, with a margin for intervals that they nearly divide
LEAST_SAVING = 1.4  # the factor by which a longer step must cut the steps, to be worth its error


def rough_physics(problem: Problem, *, capsules: bool) -> list[Rough]:
    """Quickest first. None where constraints must hold at every step, or a history has a row for each."""
    task = problem.task
    if not isinstance(task, MujocoTask) or task.constraint_names or task.model.nhistory:
        return []
    counts = sorted({math.ceil(task.knot_interval / step) for step in LONG_STEPS})
    steps = [task.knot_interval / count for count in counts if LEAST_SAVING * count <= task.steps_per_knot]
    with_capsules = [*steps, None] if capsules and len(loose_meshes(task)) else []
    return [Rough(step, True) for step in with_capsules] + [Rough(step) for step in steps]


def quickest_near(
    problem: Problem, trial_costs: Callable[[str, Rough | None], np.ndarray], options: Sequence[Rough]
) -> tuple[str, Rough | None]:
    """The quickest backend and the first of the `options` whose trial costs are near the problem's own."""
    backends, reason = quick_backends(problem.task, problem.backend)
    as_given = problem.backend, None
    quick: tuple[str, Rough | None] = as_given
    if backends or options:
        own = trial_costs(*as_given)
        variants = _variants(problem, options, backends or [problem.backend])
        quick = next(
            (one for one in variants if one == as_given or _are_near(trial_costs(*one), own)), as_given
        )
    if backends and quick[0] not in backends:
        reason = f"They rank its plans differently. Pass search_backend={backends[0]!r} to use one anyway."
    warn_if_slow(reason)
    return quick


def choose_physics(search: Search) -> None:
    """Set the search's `backend` and `rough` physics. The most precise quick backend becomes its `fine_backend`."""
    problem = search.problem
    backends, reason = quick_backends(problem.task, problem.backend)
    knots = min(search.num_knots, max(2, math.ceil(TRIAL_SECONDS / problem.task.knot_interval)))
    if not backends or search.plans_left < 10 * TRIAL_PLANS * knots / search.num_knots:
        warn_if_slow(reason)
        return  # so few rollouts take no time on any backend
    windows = search.random_plans(TRIAL_PLANS, TRIAL_SPREAD)[:, :knots]
    start = Prefix.empty(problem)

    def trial_costs(backend: str, rough: Rough | None) -> np.ndarray:
        search.backend = backend
        return search.score_windows(start, search.x0, windows, 1.0, rough)

    counts_steps = "disturbances" in start.worlds[0]  # a world's delay and pushes are counted in them
    options = [] if counts_steps else rough_physics(problem, capsules=True)
    search.backend, search.rough = quickest_near(problem, trial_costs, options)
    if search.backend in backends:
        search.fine_backend = backends[-1]


def warn_if_slow(reason: str | None) -> None:
    if reason:
        warnings.warn(f"This search cannot use the quick SIMD backends. {reason}", stacklevel=4)


def _variants(
    problem: Problem, options: Sequence[Rough], backends: list[str]
) -> Iterable[tuple[str, Rough | None]]:
    for rough, backend in itertools.product(options, backends):
        try:
            problem.on_backend(backend).with_rough_physics(rough)
        except (TypeError, ValueError):  # the task or the backend refuses it
            continue
        yield backend, rough
    yield from ((backend, None) for backend in backends)


def _are_near(costs: np.ndarray, own: np.ndarray) -> bool:
    """Whether the errors vary much less than the costs do. An error that all plans share changes no ranking."""
    both = np.isfinite(costs) & np.isfinite(own)
    if np.isfinite(costs).sum() < np.isfinite(own).sum():
        return False
    if both.sum() < 2 or np.ptp(own[both]) == 0:
        return True
    error, size = (
        np.mean(np.abs(values - np.median(values))) for values in (costs[both] - own[both], own[both])
    )
    return bool(error <= LARGEST_ERROR * size)
