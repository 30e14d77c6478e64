"""One run of the optimizer over a whole plan, long enough to learn the shape of a narrow valley."""

import numpy as np

import cbo_opt
from cbo_plan.search.spread import mixing
from cbo_plan.search.state import Search

PLANS_PER_VARIABLE, LEAST_PLANS_PER_VARIABLE = 200, 40
LEAST_ROWS = 4


def is_affordable(search: Search) -> bool:
    return (
        search.plans_left >= LEAST_PLANS_PER_VARIABLE * min(LEAST_ROWS, search.num_knots) * search.x0.shape[1]
    )


class LongRun:
    """It searches a correction to `start` that is linear between as many rows as the budget can settle."""

    def __init__(self, search: Search, start: np.ndarray, scale: float) -> None:
        plans, (knots, nu) = max(int(search.plans_left), 1), start.shape
        self._search, self._start, self._width = search, start, scale * search.sigma0
        rows = knots if 2 * plans >= PLANS_PER_VARIABLE * start.size else plans // (PLANS_PER_VARIABLE * nu)
        self._mix = mixing(knots, search.problem.task.knot_interval, max(LEAST_ROWS, rows))
        settings = {
            key: value
            for key, value in search.options.settings.items()
            if key not in ("rescore", "stages", "initial_population")
        }
        settings = {"population": 32} | settings | {"max_evals": plans, "seed": search.new_seed()}
        self._optimizer = cbo_opt.make(
            search.options.optimizer, np.zeros((self._mix.shape[1], nu)), 1.0, **settings
        )
        self.latest = start  # the best of the last batch

    def spend(self, plans: float) -> None:
        search, goal = self._search, self._search.plans_left - plans
        search.stage = "whole plan"
        while search.plans_left - len(asked := self._optimizer.ask()) >= max(goal, 2):
            batch = np.clip(self._start + self._width * (self._mix @ asked), *search.bounds)
            costs = search.score(batch)
            self._optimizer.tell(asked, costs)
            self.latest = batch[costs.argmin()]
