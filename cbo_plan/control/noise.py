"""A controller's noise, which it learns from step to step, whatever the optimizer.

Its size, and each actuator's share, follow the rules of `search/spread.py`. Its course in time is learned too: if the
samples with much of some pattern over the lookahead are the worse ones, that pattern gets less of the noise. An
unstable system needs that, as nearly all patterns topple it.
"""

from typing import Any, NamedTuple

import numpy as np

from cbo_plan.search.short_runs import EXTRA_ROWS
from cbo_plan.search.spread import Evidence, Spread, blame, mixing

ROWS = 6  # of variables: corrections are linear between this many moments
FRONT_SPREAD = 0.5  # of the first knot, over that of the last
FIRST_SCALE = 0.2  # in units of sigma0
BALANCE = 4.0  # of the noise's price, over the gain of one batch
HASTE, SHARE_HASTE = 0.5, 0.3  # of learning from one step, over that from a window of `plan`
LEAST_SCALE, MOST_SCALE, SCOUT_SHARE, ELITE = 1e-3, 1.0, 0.5, 0.2
PATTERN_RATE, FORGETTING = 0.6, 1e-5


class Knots(NamedTuple):
    """A space of plans with a knot for each control step of `interval` seconds."""

    x0: np.ndarray
    sigma0: Any
    bounds: tuple[np.ndarray, np.ndarray] | None
    interval: float


class Noise:
    """Turns an optimizer's variables `(rows, nu)` into corrections to a plan. A `sigma0` fixes its size."""

    widest = MOST_SCALE

    def __init__(self, space: Knots, sigma0: Any) -> None:
        knots, nu = space.x0.shape
        self.adapts, self.rows = sigma0 is None, min(ROWS, knots)
        self._spread = Spread(FIRST_SCALE if self.adapts else 1.0, np.ones(nu), self.adapts, BALANCE)
        self._sigma0 = (space.sigma0 if self.adapts else sigma0) * np.linspace(FRONT_SPREAD, 1, knots)[
            :, None
        ]
        self._mixing = mixing(knots, space.interval, self.rows)
        self._patterns = np.eye(self.rows)  # a root of the rows' covariance, whose mean variance is 1

    @property
    def scale(self) -> float:
        return self._spread.scale

    def corrections(self, offsets: np.ndarray) -> np.ndarray:
        return self.scale * self._spread.shares * self._sigma0 * (self._mixing @ self._patterns @ offsets)

    def learn(self, batches: list[tuple[np.ndarray, np.ndarray]], best_cost: float) -> None:
        """From a step's batches: the samples' offsets from the mean, and their costs, with the mean's last."""
        if not batches or not np.isfinite(best_cost):
            return
        prices = [float(np.sort(costs[:-EXTRA_ROWS])[len(x) // 2]) - float(costs[-1]) for x, costs in batches]
        price = float(np.sort(np.nan_to_num(prices, posinf=np.inf))[len(batches) // 2])
        gain = (float(batches[0][1][-1]) - best_cost) / len(batches)
        blamed = sum(blame(x, costs[:-EXTRA_ROWS]) for x, costs in batches)
        offsets, costs = batches[0]
        best = int(costs.argmin())
        reach = self.scale * np.sqrt(np.mean(offsets[best] ** 2)) if best < len(offsets) and gain > 0 else 0
        self._spread.learn(Evidence(price, gain, SHARE_HASTE * np.asarray(blamed)), HASTE)
        if self.adapts:  # a scout that wins shows at once how far the plan is from a good one
            self._spread.scale = float(
                np.clip(self.scale, max(LEAST_SCALE, SCOUT_SHARE * reach), self.widest)
            )
        self._learn_patterns(sum(_pattern_blame(x, costs[:-EXTRA_ROWS]) for x, costs in batches))

    def _learn_patterns(self, blamed: Any) -> None:
        values, vectors = np.linalg.eigh(blamed)
        root = self._patterns @ vectors * np.exp(-PATTERN_RATE * values / 2)
        covariance = root @ root.T * self.rows / np.sum(root**2)
        # Without forgetting, a calm spell would rule out patterns that the next goal needs.
        self._patterns = np.linalg.cholesky((1 - FORGETTING) * covariance + FORGETTING * np.eye(self.rows))


def _pattern_blame(offsets: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """`(rows, rows)`: how the covariance of the worse samples exceeds that of the better. Their sizes do not count."""
    count, rows, _ = offsets.shape
    units = offsets / np.maximum(np.linalg.norm(offsets, axis=(1, 2), keepdims=True), 1e-300)
    ranks = np.searchsorted(np.sort(costs), costs)
    better = ranks < ELITE * count
    weights = 1 / count - better / better.sum()
    return rows * np.tensordot(weights[:, None, None] * units, units, ([0, 2], [0, 2]))
