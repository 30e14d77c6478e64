"""Many starts on few knots, and ever fewer of them refined on all knots. It suits a cost with distinct basins."""

import numpy as np

from cbo_envs import splines
from cbo_opt.registry import for_many_starts
from cbo_plan.search.state import Search
from cbo_plan.strategies import whole

COARSE_KNOTS = 6
PLANS_FOR_A_START = 1300  # of the whole budget
LINES, SCALES = 16, np.geomspace(1 / 256, 1, 17)  # directions from x0, and points on each, in units of sigma0
PLANS_FOR_A_SURVEY = LINES * len(SCALES)
SCATTER = 2.0  # over the distance at which the best of those points lie
RIDGED = 0.25  # of the lines


def survey(search: Search) -> tuple[float, bool]:
    """Along slow changes of `x0`: how far to scatter starts, and whether the cost often rises and falls again."""
    rows, (knots, nu) = min(COARSE_KNOTS, search.num_knots), search.x0.shape
    noise = np.random.default_rng(search.new_seed()).normal(size=(LINES, 1, rows, nu))
    moves = search.sigma0 * (splines.weights(rows, np.linspace(0, rows - 1, knots), "linear") @ noise)
    plans = np.clip(search.x0 + SCALES[:, None, None] * moves, *search.bounds)
    costs = search.score(plans.reshape(-1, knots, nu)).reshape(LINES, -1)
    with np.errstate(invalid="ignore"):
        changes = np.diff(costs)
    has_ridge = (np.logical_or.accumulate(changes > 0, axis=1) & (changes < 0)).any(axis=1)
    best_lines = np.argsort(costs.min(axis=1))[: LINES // 4]
    scatter = SCATTER * np.median(SCALES[costs[best_lines].argmin(axis=1)])
    return min(1.0, float(scatter)), bool(has_ridge.mean() >= RIDGED)


def coarse_to_fine(search: Search) -> None:
    search.stage = "coarse to fine"
    can_survey = search.plans_left > 10 * PLANS_FOR_A_SURVEY and not search.options.spread_is_given
    run(search, survey(search)[0] if can_survey else 1.0, search.plans_left)


def run(search: Search, scale: float, budget: float) -> float:
    """Returns the cost of its best plan.

    A few runs find the general direction. Many, scattered around it, find the basins. The best and the most unlike of
    those are refined.
    """
    search.stage, plans = "coarse to fine", max(1, int(budget) - 2)  # two are for judging
    starts = max(2, plans // PLANS_FOR_A_START)
    own, local = for_many_starts(search.options.optimizer)
    coarse = {"knots": COARSE_KNOTS, "rebound": 0.4, "sigma": scale / 2, "scatter": scale}
    fine = {"sigma": scale, "diverse": True, "settings": local}
    stages = [
        {"share": min(5, 4e5 / plans), "starts": 4, "population": 32, "knots": 3, "sigma": scale / 2},
        {"share": 31, "starts": starts, "population": 16} | coarse,
        {"share": 25, "starts": starts, "population": 16} | fine,
        {"share": 18, "starts": max(1, starts // 4), "population": 16} | fine,
        {"share": 15, "starts": max(1, starts // 24), "population": 32} | fine,
        {"share": 11, "starts": max(1, starts // 192), "population": 64} | fine,
    ]
    settings = (search.options.settings or own) | {"stages": stages}
    optimizer = whole.make_optimizer(search, search.x0, search.sigma0, plans, search.new_seed(), settings)
    whole.run(search, optimizer, plans, start_cost=search.judge(search.x0))
    return optimizer.best_cost
