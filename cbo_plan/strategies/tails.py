"""Refines the best plan from its end backwards. A tail is scored to the end, so unlike a window it is not greedy."""

import dataclasses

import numpy as np

from cbo_envs import Prefix
from cbo_plan.search.spread import Spread
from cbo_plan.search.state import Search, Stop
from cbo_plan.strategies.window import (
    SECONDS,
    first_free_knot,
    knots_in,
    population_for,
    short_run,
    window_cost,
)

ITERATIONS = 25  # of one run
# A search that may stop does so when so many runs gain less than this share of the cost.
PATIENCE, LITTLE = 2, 0.01


def refine(search: Search, spread: Spread, plans: float, learned: dict[int, Spread] | None = None) -> None:
    """Spend about `plans` on tails of one window, of two, of four, and so on up to the whole plan.

    Each has a run in turn. After that, the next goes to the one whose runs have gained most for their price.
    `learned` keeps the spread of each length from one call to the next.
    """
    search.stage, goal = "polish", search.plans_left - plans
    knots = knots_in(search, SECONDS)
    lengths = [knots * 2**n for n in range(20) if knots * 2**n < 0.75 * search.num_knots] + [search.num_knots]
    spreads = {} if learned is None else learned
    for length in lengths:
        spreads.setdefault(length, dataclasses.replace(spread))
    yields = dict.fromkeys(lengths, np.inf)
    population = population_for(search, plans / 2, warn=False)
    costs = [search.best_cost]
    while yields:
        length = max(yields, key=yields.__getitem__)
        left, before = search.plans_left, search.best_cost
        iterations = min(ITERATIONS, int((left - goal - 2) * search.num_knots / (length * population)))
        if iterations < 2:
            del yields[length]
            continue
        _search_tail(search, length, spreads[length], population, iterations)
        costs.append(search.best_cost)
        if (
            search.may_stop
            and len(costs) > PATIENCE
            and costs[-1 - PATIENCE] - costs[-1] <= LITTLE * abs(costs[-1])
        ):
            raise Stop("converged")
        gained = (before - search.best_cost) / (left - search.plans_left) if search.best_cost < before else 0
        yields[length] = gained if yields[length] == np.inf else (yields[length] + gained) / 2
        if not any(yields.values()):
            yields = dict.fromkeys(yields, np.inf)


def _search_tail(search: Search, length: int, spread: Spread, population: int, iterations: int) -> None:
    plan = search.best_x.copy()
    prefix = search.extend(Prefix.empty(search.problem), plan, search.num_knots - length)
    knots = np.arange(first_free_knot(search, prefix), search.num_knots)
    score = window_cost(search, prefix, plan, search.num_knots)
    run = short_run(search, score, plan, knots, spread, population, iterations)
    spread.learn(run.evidence(), haste=2)
    plan[knots] = run.best
    search.judge(plan)
