"""The trial that chooses quicker physics for a search: another backend, and a longer step."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from cbo_envs import MujocoTask, Prefix, Problem
from cbo_envs.backends.selection import quick_backends
from cbo_plan.search.state import Search

TRIAL_PLANS, TRIAL_SECONDS, TRIAL_SPREAD = 16, 0.3, 0.1
LARGEST_ERROR = 0.5  # of the costs, over how much they differ from plan to plan
LONG_STEPS = (0.0105, 0.00525)  # seconds, with a margin for intervals that they nearly divide
LEAST_SAVING = 1.4  # the factor by which a longer step must cut the steps, to be worth its error


def longer_steps(problem: Problem) -> list[float]:
    """None where constraints must hold at every step, or a history of controls or sensors has a row for each."""
    task = problem.task
    if not isinstance(task, MujocoTask) or task.constraint_names or task.model.nhistory:
        return []
    counts = sorted({math.ceil(task.knot_interval / step) for step in LONG_STEPS})
    return [task.knot_interval / count for count in counts if LEAST_SAVING * count <= task.steps_per_knot]


def quickest_near(
    problem: Problem, trial_costs: Callable[[Problem], np.ndarray], timesteps: Sequence[float] = ()
) -> Problem:
    """`problem` with the first of `timesteps`, and on the quickest backend, whose trial costs are near its own."""
    backends, reason = quick_backends(problem.task, problem.backend)
    quick = problem
    if backends or timesteps:
        own = trial_costs(problem)
        variants = _variants(problem, timesteps, backends or [problem.backend])
        quick = next((one for one in variants if one is problem or _are_near(trial_costs(one), own)), problem)
    if backends and quick.backend not in backends:
        reason = f"They rank its plans differently. Pass search_backend={backends[0]!r} to use one anyway."
    warn_if_slow(reason)
    return quick


def choose_physics(search: Search) -> None:
    """Set the search's `backend` and `window_timestep`. The most precise quick backend becomes its `fine_backend`."""
    problem = search.problem
    backends, reason = quick_backends(problem.task, problem.backend)
    knots = min(search.num_knots, max(2, math.ceil(TRIAL_SECONDS / problem.task.knot_interval)))
    if not backends or search.plans_left < 10 * TRIAL_PLANS * knots / search.num_knots:
        warn_if_slow(reason)
        return  # so few rollouts take no time on any backend
    windows = search.random_plans(TRIAL_PLANS, TRIAL_SPREAD)[:, :knots]
    start = Prefix.empty(problem)

    def take(variant: Problem) -> None:
        search.backend = variant.backend
        search.window_timestep = None if variant.task is problem.task else variant.task.timestep

    def trial_costs(variant: Problem) -> np.ndarray:
        take(variant)
        return search.score_windows(start, search.x0, windows, 1.0, search.window_timestep)

    counts_steps = "disturbances" in start.worlds[0]  # a world's delay and pushes are counted in them
    take(quickest_near(problem, trial_costs, [] if counts_steps else longer_steps(problem)))
    if search.backend in backends:
        search.fine_backend = backends[-1]


def warn_if_slow(reason: str | None) -> None:
    if reason:
        warnings.warn(f"This search cannot use the quick SIMD backends. {reason}", stacklevel=4)


def _variants(problem: Problem, timesteps: Sequence[float], backends: list[str]) -> Iterable[Problem]:
    for timestep in timesteps:
        for backend in backends:
            try:
                yield problem.on_backend(backend).with_timestep(timestep)
            except (TypeError, ValueError):  # the task or the backend refuses that step
                continue
    yield from map(problem.on_backend, backends)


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
