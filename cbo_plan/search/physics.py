"""Chooses the quickest backend that is near enough to the problem's own to search on."""

import math
import warnings

import numpy as np

from cbo_envs import Prefix
from cbo_envs.backends.selection import quick_backends
from cbo_plan.search.state import Search

TRIAL_PLANS, TRIAL_SECONDS, TRIAL_SPREAD = 16, 0.3, 0.1
LARGEST_ERROR = 0.5  # of a backend's costs, over how much they differ from plan to plan


def choose_backend(search: Search) -> None:
    """Set the search's `backend`, and the most precise of the quick ones as its `fine_backend`."""
    problem = search.problem
    candidates, reason = quick_backends(problem.task, problem.backend)
    knots = min(search.num_knots, max(2, math.ceil(TRIAL_SECONDS / problem.task.knot_interval)))
    if candidates and search.plans_left < 10 * TRIAL_PLANS * knots / search.num_knots:
        return  # so few rollouts take no time on any backend
    if candidates:
        noise = np.random.default_rng(search.new_seed()).normal(size=(TRIAL_PLANS, *search.x0.shape))
        trial = np.clip(search.x0 + TRIAL_SPREAD * search.sigma0 * noise, *search.bounds)[:, :knots]

        def costs_on(backend: str) -> np.ndarray:
            search.backend = backend
            return search.score_windows(Prefix.empty(problem), search.x0, trial, 1.0)

        own = costs_on(problem.backend)
        for backend in candidates:
            if backend == problem.backend or are_near(costs_on(backend), own):
                search.backend, search.fine_backend = backend, candidates[-1]
                return
        search.backend = problem.backend
        reason = f"{candidates[-1]} ranks its plans differently. Pass search_backend={candidates[0]!r} to use that."
    warn_if_slow(reason)


def warn_if_slow(reason: str | None) -> None:
    if reason:
        warnings.warn(f"This search cannot use the quick SIMD backends. {reason}", stacklevel=4)


def are_near(costs: np.ndarray, own: np.ndarray) -> bool:
    """Whether the errors vary much less than the costs do. An error that all plans share changes no ranking."""
    both = np.isfinite(costs) & np.isfinite(own)
    if both.sum() < 2:
        return bool(np.isfinite(costs).sum() >= np.isfinite(own).sum())
    if np.ptp(own[both]) == 0:
        return True
    error, size = (
        np.mean(np.abs(values - np.median(values))) for values in (costs[both] - own[both], own[both])
    )
    return bool(error <= LARGEST_ERROR * size)
