"""Controls between the knots of a plan.

Knot `k` of `K` stands at time `k · horizon / K`. Every kind of spline holds the last knot from there on.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks

INTERPOLATIONS = ("zero", "linear", "cubic")


def weights(num_knots: int, positions: ArrayLike, interpolation: str) -> np.ndarray:
    """The matrix `(*positions.shape, num_knots)` that maps knots to values at `positions`, in knots."""
    checks.choice("interpolation", interpolation, INTERPOLATIONS)
    at = np.clip(np.asarray(positions, float), 0, num_knots - 1)
    basis = np.eye(num_knots)
    if interpolation == "zero" or num_knots == 1:
        return basis[np.floor(at + 1e-9).astype(int)]
    if interpolation == "linear":
        return np.maximum(0, 1 - np.abs(at[..., None] - np.arange(num_knots)))
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    return CubicSpline(np.arange(num_knots), basis)(at)


def plan_array(name: str, plans: Any) -> np.ndarray:
    """One or more plans as an array of floats. For an object that holds a plan, the error says where."""
    given = plans[0] if type(plans) in (list, tuple) and plans else plans
    for field in ("x", "plan", "controls"):
        if isinstance(getattr(given, field, None), np.ndarray):
            raise ValueError(f"{name} must be numbers, got a {type(given).__name__}. Pass its .{field}.")
    return checks.real_array(name, plans)


def _as_plans(plan: ArrayLike) -> np.ndarray:
    plans = plan_array("plan", plan)
    if plans.ndim < 2 or plans.shape[-2] == 0:
        raise ValueError(f"plan must have shape (..., num_knots, nu), got {plans.shape}.")
    return plans


def interpolate(plan: ArrayLike, positions: ArrayLike, interpolation: str = "zero") -> np.ndarray:
    """The controls of plans `(..., num_knots, nu)` at `positions`, which count knots from 0."""
    plans = _as_plans(plan)
    return weights(plans.shape[-2], positions, interpolation) @ plans


def shift(plan: ArrayLike, knots: float, interpolation: str = "zero") -> np.ndarray:
    """Plans as seen `knots` knot intervals later."""
    positions = np.arange(_as_plans(plan).shape[-2]) + checks.finite("knots", knots)
    return interpolate(plan, positions, interpolation)


def resample(plan: ArrayLike, num_knots: int, interpolation: str = "zero") -> np.ndarray:
    """Plans over the same horizon with another number of knots."""
    num_knots = checks.whole("num_knots", num_knots)
    spacing = _as_plans(plan).shape[-2] / num_knots
    return interpolate(plan, np.arange(num_knots) * spacing, interpolation)
