"""The sampler of windows, tails and controllers: smooth corrections to a plan, searched by any optimizer.

The optimizer sees a few variables of unit spread. A sample is `center + width * (mixing @ (variables - their mean))`,
and the centre follows that mean. So the caller sets the width of each batch, and every optimizer is annealed alike.
"""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import cbo_opt
from cbo_opt.registry import for_a_short_run
from cbo_plan.search.spread import Evidence, blame

Cost = Callable[[np.ndarray], np.ndarray]

EXTRA_ROWS = 2  # of each batch: the centre, and a step beyond it. They often beat the samples
LEAST_POPULATION, MOST_POPULATION = 2 + EXTRA_ROWS, 100_000
SHAPE_BATCHES = 25  # a longer run counts no more towards the noise's shape than one of so many batches


def optimizer_of_corrections(
    method: Any, shape: tuple[int, int], population: int, iterations: int, settings: dict[str, Any]
) -> cbo_opt.Optimizer:
    """For a run of a few batches. `population` counts the `EXTRA_ROWS`."""
    size = population - EXTRA_ROWS
    settings = for_a_short_run(method, size, math.prod(shape), settings)
    settings |= {"population": size, "max_evals": iterations * size}
    return cbo_opt.make(method, np.zeros(shape), 1.0, **settings)


class Corrections:
    """One run around `start`, which is a candidate too.

    Args:
        mixing: `(knots, rows)`, from the optimizer's variables to a plan's knots.
        step: from `start` to one more plan for the first batch.

    Attributes:
        best, best_cost: of all batches.
        plans, costs: of the last batch. Its samples come first.
        batches: for each, its samples' variables less the mean, and all its costs.
    """

    def __init__(
        self,
        optimizer: cbo_opt.Optimizer,
        mixing: np.ndarray,
        start: np.ndarray,
        bounds: Any,
        step: Any = 0.0,
    ) -> None:
        self._optimizer, self._mixing, self._bounds, self._step = optimizer, mixing, bounds, step
        self.best = self.center = start
        self.best_cost = math.inf
        self.batches: list[tuple[np.ndarray, np.ndarray]] = []

    def iterate(self, score: Cost, width: np.ndarray, stretch: np.ndarray | None = None) -> None:
        """Score a batch, and move the centre. `stretch` is a factor on each sample's offset."""
        optimizer, center = self._optimizer, self.center
        asked, mean = optimizer.ask(), optimizer.mean
        if stretch is not None:
            asked = mean + stretch * (asked - mean)
        offsets = asked - mean
        samples = center + width * (self._mixing @ offsets)
        self.plans = np.concatenate([samples, [center + self._step, center]]).clip(*self._bounds)
        self.costs = costs = score(self.plans)
        if costs.min() < self.best_cost:  # in a tie the centre wins, so that a flat cost moves nothing
            self.best, self.best_cost = self.plans[::-1][costs[::-1].argmin()], float(costs.min())

        sample_costs = costs[:-EXTRA_ROWS]
        all_failed = np.isinf(sample_costs).all()  # a wide spread may well cause that, so it needs no warning
        with warnings.catch_warnings(action="ignore") if all_failed else contextlib.nullcontext():
            optimizer.tell(asked, sample_costs)
        self._step = width * (self._mixing @ (optimizer.mean - mean))
        self.center = np.clip(center + self._step, *self._bounds)
        self.batches.append((offsets, costs))

    def undo_a_bad_move(self) -> None:
        """Go on from the best plan if the centre got worse. A run of a few batches has no time to find its way back."""
        center_costs = [costs[-1] for _, costs in self.batches]
        if len(center_costs) > 1 and center_costs[-1] > center_costs[-2]:
            self.center, self._step = self.best, self.center - self.best

    def evidence(self) -> Evidence:
        offsets, costs = map(np.array, zip(*self.batches, strict=True))
        iterations, samples = offsets.shape[:2]
        with np.errstate(invalid="ignore"):
            prices = np.sort(costs[:, :samples])[:, samples // 2] - costs[:, -1]
        price = float(np.sort(np.nan_to_num(prices, posinf=np.inf))[iterations // 2])
        blamed = blame(offsets, costs[:, :samples]).mean(axis=0) * min(iterations, SHAPE_BATCHES)
        return Evidence(price, float(costs[0, -1]) - self.best_cost, blamed)
