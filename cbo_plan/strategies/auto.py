"""The default: a window finds a motion, and runs that are scored to the end refine it.

A large budget goes in rounds. Each starts afresh with a longer window, and refines the best plan of all.
"""

import numpy as np

from cbo_envs import Prefix
from cbo_plan.search.state import Search
from cbo_plan.strategies import tails, whole, window

FIRST_ROUND, LONGER = 30_000, 1.5  # plans; the next has twice as many, and a window that is so much longer
WINDOW_PLANS, WINDOW_SHARE = 3000, 0.45  # a pass gets so many plans, and this share of its round
LONG_RUN_SHARE = 0.85  # of what the window leaves
PLANS_PER_NUMBER = (
    50  # with as many for each number in a plan, an optimizer has time to learn the cost's shape
)
PROBES = 8


def auto(search: Search) -> None:
    if _has_only_a_terminal_cost(search):
        search.backend, knots = search.fine_backend, window.knots_in(search, window.SECONDS)
        if not _run_long(search, search.sigma0, LONG_RUN_SHARE * search.plans_left):
            search.stage = "whole plan"
            window.Pass(search, search.num_knots, LONG_RUN_SHARE * search.plans_left).run()
        tails.refine(search, knots, window.first_spread(search), search.plans_left)
        return
    seconds, plans, quick = window.SECONDS, float(FIRST_ROUND), search.backend
    while search.plans_left > 2 * plans:
        _round(search, quick, seconds, plans)
        seconds, plans = LONGER * seconds, 2 * plans
    _round(search, quick, seconds, search.plans_left)


def _round(search: Search, quick_backend: str, seconds: float, plans: float) -> None:
    left_after = search.plans_left - plans
    search.stage, search.backend = "window", quick_backend
    way = window.Pass(
        search, window.knots_in(search, seconds), min(WINDOW_PLANS + WINDOW_SHARE * plans, 0.9 * plans)
    )
    way.run()
    search.backend, knots = search.fine_backend, window.knots_in(search, window.SECONDS)
    tails.refine(search, knots, way.spread, (search.plans_left - left_after) / 2)
    _run_long(search, way.spread.scale * search.sigma0, LONG_RUN_SHARE * (search.plans_left - left_after))
    tails.refine(search, knots, way.spread, search.plans_left - left_after)


def _has_only_a_terminal_cost(search: Search) -> bool:
    """Whether random plans all have the same running cost, which leaves a window nothing to go by."""
    if not search.problem.task.running_names:
        return True
    if search.plans_left < 10 * PROBES:
        return False
    noise = np.random.default_rng(search.new_seed()).normal(size=(PROBES, *search.x0.shape))
    plans = np.clip(search.x0 + search.sigma0 * noise, *search.bounds)
    costs = search.score_windows(Prefix.empty(search.problem), search.x0, plans, terminal_weight=0.0)
    return bool(np.isfinite(costs[0]) and (costs == costs[0]).all())


def _run_long(search: Search, spread: np.ndarray, plans: float) -> bool:
    """Run the optimizer with its own defaults on all of the best plan, if `plans` are enough for that."""
    if plans < PLANS_PER_NUMBER * search.x0.size:
        return False
    search.stage, settings = "whole plan", search.brief.settings
    whole.run(
        search,
        whole.make_optimizer(search, search.best_x, spread, int(plans), search.new_seed(), settings),
        int(plans),
    )
    return True
