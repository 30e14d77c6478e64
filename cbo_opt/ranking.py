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


def with_penalty(costs: np.ndarray, violations: np.ndarray, worst_feasible: float) -> np.ndarray:
    """Costs that put every feasible point first, and the others in the order of their violation."""
    ceiling = max(INFEASIBLE, 2 * worst_feasible)
    with np.errstate(over="ignore"):
        return np.where((violations > 0) & np.isfinite(costs), ceiling * (1 + violations), costs)
