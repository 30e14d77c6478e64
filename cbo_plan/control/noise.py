"""A controller's noise, which it learns from step to step, whatever the optimizer.

Its size, and each actuator's share, follow the rules of `search/spread.py`. Its course in time is learned too: if the
samples with much of some pattern over the lookahead are the worse ones, that pattern gets less of the noise. An
unstable system needs that, as nearly all patterns topple it.

A few samples are scouts. Each moves a few actuators far, up to `sigma0`, and so finds a contact or a side step that
small corrections never make. One that moved all of a humanoid's joints that far would only fall.
"""

import math
from typing import Any

import numpy as np

from cbo_envs import Problem
from cbo_plan.search.corrections import EXTRA_ROWS
from cbo_plan.search.spread import Evidence, Spread, mixing

LEAST_ROWS, ROW_SECONDS = 6, 0.25  # corrections are linear between so many moments, at most so far apart
FRONT_SPREAD = 0.5  # of the first knot, over that of the last
FIRST_SCALE, LEAST_SCALE, MOST_SCALE = 0.2, 1e-3, 1.0  # in units of sigma0
NARROWING = 2.0  # over a step's batches
# The noise's price over the gain of one batch, for each root of samples × variables. The mean of many samples in many
# dimensions cancels most of their noise, so they can afford more of it.
BALANCE = 1 / 12
SHARE_HASTE = 0.3  # of learning the actuators' shares from one step, over that from a window of `plan`
SCOUTS, SCOUTED_ACTUATORS = 8, 3
SCOUT_SHARE = 0.5  # of a winning scout's size, to which the noise grows at once
ELITE, PATTERN_RATE, FORGETTING = 0.2, 0.6, 1e-5
AMPLE_EVIDENCE = 150  # samples × actuators. From less it learns more slowly, or chance would steer the noise


class Noise:
    """For batches of `samples` plans of `model`. A `sigma0` fixes its size, which is otherwise at most `widest`."""

    def __init__(self, model: Problem, sigma0: Any, iterations: int, samples: int, widest: float) -> None:
        task, adapts = model.task, sigma0 is None
        rows = max(LEAST_ROWS, round(task.horizon / ROW_SECONDS))
        self._smoothing = mixing(task.num_knots, task.knot_interval, rows)
        self.rows = self._smoothing.shape[1]
        self._patterns = np.eye(self.rows)  # a root of the rows' covariance, whose mean variance is 1
        self._haste = min(1, samples * task.nu / AMPLE_EVIDENCE)
        balance = BALANCE * math.sqrt(samples * self.rows * task.nu)
        self._spread = Spread(FIRST_SCALE if adapts else 1.0, np.ones(task.nu), adapts, balance, widest)
        ramp = np.linspace(FRONT_SPREAD, 1, task.num_knots)[:, None]
        self._sigma0 = ramp * (model.sigma0 if adapts else sigma0)
        self._narrowing = np.geomspace(1, 1 / NARROWING, iterations)
        self._samples = samples
        self._rng = np.random.default_rng(0)

    @property
    def mixing(self) -> np.ndarray:
        return self._smoothing @ self._patterns

    def width(self, iteration: int) -> np.ndarray:
        return self._narrowing[iteration] * self._spread.scale * self._spread.shares * self._sigma0

    def stretch(self, iteration: int) -> np.ndarray | None:
        """`(samples, 1, nu)`: factors that make scouts of the last samples."""
        scouts, nu = min(SCOUTS, self._samples // 4), len(self._spread.shares)
        if iteration or not self._spread.adapts:
            return None
        moves = self._rng.permuted(np.tile(np.arange(nu) < SCOUTED_ACTUATORS, (scouts, 1)), axis=1)
        farthest = 1 / self._spread.scale
        nearest = min(math.sqrt(max(1, nu / SCOUTED_ACTUATORS)), farthest)  # as long as a usual sample
        factors = moves * np.geomspace(nearest, farthest, scouts)[:, None]
        return np.vstack([np.ones((self._samples - scouts, nu)), factors])[:, None]

    def learn(self, evidence: Evidence, batches: list[tuple[np.ndarray, np.ndarray]]) -> None:
        """From the `batches` of a step's `Corrections`."""
        spread, (offsets, costs) = self._spread, batches[0]
        best = int(costs.argmin())
        has_won = best < len(offsets) and costs[best] < costs[-1]
        reach = spread.scale * np.sqrt(np.mean(offsets[best] ** 2)) if has_won else 0.0
        of_a_batch = Evidence(evidence.price, evidence.gain / len(batches), SHARE_HASTE * evidence.blame)
        spread.learn(of_a_batch, self._haste)
        if spread.adapts:
            spread.scale = float(np.clip(spread.scale, max(LEAST_SCALE, SCOUT_SHARE * reach), spread.widest))

        values, vectors = np.linalg.eigh(sum(_pattern_blame(x, costs[:-EXTRA_ROWS]) for x, costs in batches))
        root = self._patterns @ vectors * np.exp(-self._haste * PATTERN_RATE * values / 2)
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
