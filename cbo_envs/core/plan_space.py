"""The checks of a task's time grid, of its bounds and first spread, and of plans that are given for it."""

import math
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.splines import plan_array

MAX_STEPS = 10_000_000  # in a rollout
MAX_KNOTS = 100_000
MAX_PLAN_NUMBERS = 1_000_000
MAX_KNOT_CONTROLS = 20_000_000  # physics steps in a knot × nu
MAX_SPLINE_KNOTS = 2000
MAX_SPLINE_WEIGHTS = 30_000_000  # physics steps × knots
MAX_ROLLOUTS = 10_000_000  # in one call of `cost`

Bounds = tuple[np.ndarray, np.ndarray] | None


def time_grid(horizon: float, num_knots: int, max_timestep: float | None) -> tuple[float, int, int]:
    """The horizon and the number of knots, checked, and the physics steps in a knot."""
    horizon = checks.positive("horizon", horizon)
    num_knots = checks.whole("num_knots", num_knots, 1, MAX_KNOTS)
    if max_timestep is None:
        return horizon, num_knots, 1
    # The margin keeps rounding error from adding a step.
    in_a_knot = horizon / num_knots / checks.positive("max_timestep", max_timestep) * (1 - 1e-12)
    if (steps := np.ceil(in_a_knot) * num_knots) > MAX_STEPS:
        raise ValueError(
            f"horizon, num_knots and max_timestep give {steps:.4g} physics steps a rollout; "
            f"the limit is {MAX_STEPS:,}."
        )
    return horizon, num_knots, max(1, math.ceil(in_a_knot))


def check_sizes(num_knots: int, steps_per_knot: int, nu: int, interpolation: str) -> None:
    sizes = {
        "num_knots × nu": (num_knots * nu, MAX_PLAN_NUMBERS),
        "The physics steps in a knot × nu": (steps_per_knot * nu, MAX_KNOT_CONTROLS),
    }
    if interpolation != "zero":
        weights = steps_per_knot * num_knots**2
        sizes[f"With {interpolation} knots, num_knots"] = num_knots, MAX_SPLINE_KNOTS
        sizes[f"With {interpolation} knots, physics steps × num_knots"] = weights, MAX_SPLINE_WEIGHTS
    for what, (size, limit) in sizes.items():
        if size > limit:
            raise ValueError(f"{what} is {size:,}; the limit is {limit:,}.")


def checked_space(
    shape: tuple[int, int], bounds: Any, x0: ArrayLike, sigma0: ArrayLike | None
) -> tuple[Bounds, np.ndarray, Any]:
    """The three, in the shape of a plan. A `sigma0` that is the same everywhere is one number."""
    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise ValueError(f"bounds must be a pair (low, high) or None, got {checks.shown(bounds)}.")
    sides = (-np.inf, np.inf) if bounds is None else bounds
    low, high = (checks.broadcast("bounds", side, shape) for side in sides)
    if (low > high).any():
        raise ValueError("bounds: low is above high.")
    start = np.clip(checks.broadcast("x0", x0, shape), low, high)
    start = checks.broadcast("x0", checks.finite_array("x0", start, shape), shape)
    if sigma0 is None:
        sigma0 = np.where(np.isfinite(high - low) & (high > low), (high - low) / 4, 1.0)
    spread = checks.broadcast("sigma0", sigma0, shape)
    checks.positive("sigma0", float(spread.min()))
    checks.finite("sigma0", float(spread.max()))
    bounds = (low, high) if np.isfinite([low, high]).any() else None
    return bounds, start, float(spread[0, 0]) if np.ptp(spread) == 0 else spread


def as_plan(plan: ArrayLike, shape: tuple[int, int]) -> np.ndarray:
    """One plan in its `shape`, from that or from a flat row."""
    knots, size = plan_array("plan", plan).astype(float), math.prod(shape)
    if knots.shape not in (shape, (size,)):
        raise ValueError(f"plan must have shape {shape} or ({size},), got {knots.shape}.")
    return knots.reshape(shape)


def as_batch(plans: Any, shape: tuple[int, int], rollouts_per_plan: int = 1) -> Any:
    """`plans` as `(N, *shape)`, from that shape or from flat rows."""
    if not isinstance(plans, jax.core.Tracer):
        plans = plan_array("plans", plans)
    if plans.shape[1:] not in (shape, (shape[0] * shape[1],)):
        hint = " For one plan, pass plan[None]." if plans.shape == shape else ""
        raise ValueError(
            f"plans must have shape (N, {shape[0]}, {shape[1]}) or (N, {shape[0] * shape[1]}), "
            f"got {plans.shape}.{hint}"
        )
    if len(plans) * rollouts_per_plan > MAX_ROLLOUTS:
        raise ValueError(
            f"These plans take {len(plans) * rollouts_per_plan:,} rollouts; the limit in one call is {MAX_ROLLOUTS:,}."
        )
    return plans.reshape(len(plans), *shape)
