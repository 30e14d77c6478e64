"""How costs and constraints become one ranking, and how the best so far is kept."""

from types import ModuleType
from typing import Any

import numpy as np

# Infeasible points are told costs from here up, so that they also rank last in an optimizer's memory.
INFEASIBLE = 1e12


def clean(costs: Any, xp: ModuleType = np) -> Any:
    """Costs with every failed evaluation (NaN, or infinite either way) as +inf."""
    return xp.where(xp.isfinite(costs), costs, xp.inf)


def violation(constraints: np.ndarray) -> np.ndarray:
    """For each row of `g(x) ≤ 0` values, the sum of what exceeds 0. NaN violates without limit."""
    return np.where(np.isnan(constraints), np.inf, np.maximum(constraints, 0)).sum(axis=1)


class Penalty:
    """Costs that put every feasible point first, and the others in the order of their violation.

    Its two scales rarely change in a run, so costs that an optimizer remembers stay comparable.
    """

    def __init__(self, worst: float = -np.inf, unit: float = 0.0) -> None:
        self.worst = worst  # the highest cost that must rank above all infeasible points
        self.unit = unit  # of the violations; 0 until one was seen

    def __call__(self, costs: np.ndarray, violations: np.ndarray) -> np.ndarray:
        finite = np.isfinite(costs)
        if self.worst == -np.inf and finite.any():
            # Feasible points may come late. Until then, the others show how large costs are.
            self.worst = 1e6 * min(abs(float(costs[finite].min())), 1e250)
        self.worst = float(costs[finite & (violations == 0)].max(initial=self.worst))
        measurable = violations[np.isfinite(violations) & (violations > 0)]
        if not self.unit and measurable.size:
            self.unit = min(1.0, 1e3 * float(measurable.max()))  # tiny violations would vanish beside 1
        with np.errstate(over="ignore"):
            penalties = max(INFEASIBLE, 2 * self.worst) * (1 + violations / (self.unit or 1))
        return np.where((violations > 0) & finite, penalties, costs)
