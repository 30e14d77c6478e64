"""Many starts on few knots, and ever fewer of them refined on all knots."""

from typing import Any

import numpy as np

from cbo_plan.search import Search
from cbo_plan.strategies import whole

COARSE_KNOTS = 6
ROLLOUTS_FOR_A_START = 1300  # of the whole budget
LOCAL_NOISE = {"noise": "local", "anneal": 1.0, "ess": 2.5}


def probed_scale(search: Search, population: int, plans: float) -> float:
    """The factor on `sigma0` that suits changes as slow as those of the coarse knots."""
    slow = search.problem.task.horizon / COARSE_KNOTS
    return whole.probed_scale(search, search.problem.x0, population, plans, smoothness=slow)


def stages(search: Search, plans: int, scale: float) -> list[dict[str, Any]]:
    """A few runs find the general direction. Many, scattered around it, find the basins. The best and the most
    unlike of those are refined.
    """
    starts = max(2, plans // ROLLOUTS_FOR_A_START)
    # Local noise is no part of any one optimizer, so all get it.
    refine = {"sigma": scale, "diverse": True, "method": "cbo-adaptive", "settings": LOCAL_NOISE}
    coarse = {"knots": COARSE_KNOTS, "rebound": 0.4, "sigma": scale / 2, "scatter": scale}
    return [
        {
            "share": min(5, 4e5 / plans),
            "starts": 4,
            "population": 32,
            "knots": 3,
            "sigma": scale / 2,
        },
        {"share": 31, "starts": starts, "population": 16} | coarse,
        {"share": 25, "starts": starts, "population": 16} | refine,
        {"share": 18, "starts": max(1, starts // 4), "population": 16} | refine,
        {"share": 15, "starts": max(1, starts // 24), "population": 32} | refine,
        {"share": 8, "starts": max(1, starts // 192), "population": 64} | refine,
        {"share": 3, "starts": 1, "population": 128} | refine,
    ]


def run(search: Search, plans: int, scale: float) -> float:
    """Returns the cost of the best plan."""
    settings: dict[str, Any] = {"stages": stages(search, plans, scale)}
    if search.optimizer == "cbo-adaptive" and not search.settings:
        settings |= {"ess": 2.5, "anneal": 0.3}
    return whole.LongRun(
        search, plans, np.array(search.problem.x0), 1.0, search.new_seed(), **settings
    ).go_on(plans)
