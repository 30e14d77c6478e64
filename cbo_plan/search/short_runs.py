"""A run of a few dozen iterations over some knots, with any optimizer."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import cbo_opt
from cbo_opt.registry import for_a_short_run
from cbo_plan.search.spread import Evidence, Spread, blame, mixing
from cbo_plan.search.state import Search

Cost = Callable[[np.ndarray], np.ndarray]

EXTRA_ROWS = 2  # of each batch, for points that the optimizer did not ask for
LEAST_POPULATION, MOST_POPULATION = 2 + EXTRA_ROWS, 100_000
SHAPE_BATCHES = 25  # a longer run counts no more towards the noise's shape than one of so many batches


@dataclasses.dataclass(frozen=True)
class Found:
    knots: np.ndarray
    cost: float
    evidence: Evidence


def expecting_failures(costs: np.ndarray) -> contextlib.AbstractContextManager[Any]:
    """Spares the user an optimizer's warning that all of a batch failed, which a wide spread may well cause."""
    if np.isfinite(costs[:-EXTRA_ROWS]).any():
        return contextlib.nullcontext()
    return warnings.catch_warnings(action="ignore")


def short_run(
    search: Search,
    score: Cost,
    plan: np.ndarray,
    knots: np.ndarray,
    spread: Spread,
    population: int,
    iterations: int,
    ramp: Any = 1.0,
) -> Found:
    """Search these `knots` of `plan`, with noise that is `ramp` times the spread's. The start is a candidate too.

    The optimizer sees variables of unit spread. Their meaning narrows around its mean as the run goes, so every
    optimizer is annealed alike.
    """
    low, high = search.bounds[0][knots], search.bounds[1][knots]
    mix, size = mixing(len(knots), search.problem.task.knot_interval), population - EXTRA_ROWS
    shape, sigma0 = (mix.shape[1], plan.shape[1]), ramp * spread.shares * search.sigma0[knots]
    settings = for_a_short_run(search.brief.optimizer, size, math.prod(shape), search.brief.settings)
    settings |= {"population": size, "max_evals": iterations * size, "seed": search.new_seed()}
    optimizer = cbo_opt.make(search.brief.optimizer, np.zeros(shape), 1.0, **settings)
    best = center = plan[knots]
    step, best_cost, center_costs, prices, blames = 0.0, np.inf, [], [], []
    for scale in spread.scales(iterations, iterations * size / math.prod(shape)):
        asked, mean, width = optimizer.ask(), optimizer.mean, scale * sigma0
        # The mean, and a step beyond it, often beat the samples.
        batch = np.concatenate([center + width * (mix @ (asked - mean)), [center + step, center]]).clip(
            low, high
        )
        costs = score(batch)
        if costs.min() < best_cost:  # in a tie the mean wins, so that a flat cost moves nothing
            best, best_cost = batch[::-1][costs[::-1].argmin()], float(costs.min())
        with expecting_failures(costs):
            optimizer.tell(asked, costs[:size])
        step = width * (mix @ (optimizer.mean - mean))
        center = np.clip(center + step, low, high)
        center_costs.append(float(costs[-1]))
        prices.append(float(np.sort(costs[:size])[size // 2]) - center_costs[-1])
        blames.append(blame(asked - mean, costs[:size]))
    price = float(np.sort(np.nan_to_num(prices, posinf=np.inf))[iterations // 2])
    blamed = np.mean(blames, axis=0) * min(iterations, SHAPE_BATCHES)
    return Found(best, best_cost, Evidence(price, center_costs[0] - best_cost, blamed))
