"""The end of a run on a noisy cost, whose lowest value is mostly luck: finalists are scored again."""

import collections
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from cbo_common import checks
from cbo_opt.optimizer import Optimizer

LEAST_EVALUATIONS = 2  # for a mean and its standard error
MOST_FINALISTS = 16
EVALUATIONS_PER_FINALIST = 12  # fewer evaluations make fewer finalists


def reserve(rescore: bool | int, budget: float) -> int:
    """The evaluations to keep back. `True` asks for a tenth of the budget."""
    if rescore is False:
        return 0
    if rescore is True and math.isinf(budget):
        raise ValueError("rescore=True takes a tenth of max_evals. Give max_evals, or rescore as a number.")
    if rescore is True:
        count = max(LEAST_EVALUATIONS, int(budget) // 10)
    else:
        count = checks.whole("rescore", rescore, LEAST_EVALUATIONS)
    if count >= budget:
        raise ValueError(
            f"rescore takes {count:,} evaluations of max_evals={budget:,}, and leaves no search."
        )
    return count


class Finalists:
    """Follows a run, then chooses among its likeliest points by successive halving."""

    def __init__(self, optimizer: Optimizer, evaluate: Callable[[np.ndarray], tuple[Any, Any]]) -> None:
        self._optimizer, self._evaluate = optimizer, evaluate
        self._leaders: collections.deque[np.ndarray] = collections.deque(maxlen=MOST_FINALISTS)

    def note_batch(self) -> None:
        self._leaders.appendleft(self._optimizer._batch_leader.copy())

    def settle(self, evaluations: int) -> float | None:
        """Make the winner and its mean cost the optimizer's best. Returns that mean's standard error."""
        if evaluations < LEAST_EVALUATIONS:
            warnings.warn("The budget is spent, so nothing was scored again.", RuntimeWarning, stacklevel=3)
            return None
        optimizer = self._optimizer
        end = optimizer.evaluations + evaluations
        points = self._entrants()[: max(1, evaluations // EVALUATIONS_PER_FINALIST)]
        winner = self._choose(points, 2 * evaluations // 3)
        # Only draws that took no part in the choice are free of its luck.
        costs, violations = self._score(winner[None], end - optimizer.evaluations)
        scored = np.isfinite(costs)
        if not scored.all():
            message = (
                f"{(~scored).sum()} of the winner's {costs.size} scores failed. Its mean is of the rest."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        costs, violations = costs[scored], violations[scored]
        mean, violation = (costs.mean(), violations.mean()) if costs.size else (np.inf, np.inf)
        optimizer._declare_best(winner, float(mean), float(violation))
        return float(costs.std(ddof=1) / np.sqrt(costs.size)) if costs.size > 1 else None

    def _entrants(self) -> np.ndarray:
        """Flat points, likeliest first. The two centres average out the noise that picked the others."""
        optimizer = self._optimizer
        points = [optimizer.best_x.ravel(), optimizer.mean.ravel()]
        if self._leaders:
            points += [np.mean(self._leaders, axis=0), *self._leaders]
        inside = optimizer._setup.space.confine(np.array(points))
        first_of_each = np.unique(inside, axis=0, return_index=True)[1]
        return inside[np.sort(first_of_each)][:MOST_FINALISTS]

    def _choose(self, points: np.ndarray, evaluations: int) -> np.ndarray:
        rounds = math.ceil(math.log2(len(points)))
        totals = np.zeros((len(points), 4))  # failures, violations, and the sum and count of finite costs
        for _ in range(rounds):
            costs, violations = self._score(points, evaluations // rounds // len(points))
            scored = np.isfinite(costs)
            parts = [~scored, np.where(scored, violations, 0), np.where(scored, costs, 0), scored]
            totals += np.sum(parts, axis=2).T
            failures, violation, cost, count = totals.T
            order = np.lexsort((cost / np.maximum(count, 1), violation, failures))
            kept = order[: math.ceil(len(points) / 2)]
            points, totals = points[kept], totals[kept]
        return points[0]

    def _score(self, points: np.ndarray, repeats: int) -> np.ndarray:
        """Costs and violations, `(2, len(points), repeats)`, in batches no larger than the search's."""
        total, size, results = len(points) * repeats, self._optimizer.population, []
        for start in range(0, total, size):
            x = points[np.arange(start, min(start + size, total)) // repeats]
            results.append(self._optimizer._count(x, *self._evaluate(x)))
        return np.concatenate(results, axis=1).reshape(2, len(points), repeats)
