import contextlib
import warnings
from typing import Any

import numpy as np

from cbo_envs import splines

EXTRA_ROWS = 2  # of each batch, for points that the optimizer did not ask for
LEAST_CORRELATION = 0.3  # between neighbouring knots. Below it, noise is left white

# Optimizers' own defaults are for runs of thousands of iterations. These suit a run that ends before much can be
# learned. They were chosen for all tasks at once; docs/planning.md says with how much effort for each.
_HURRIED = {"mirrored": True, "momentum": 0.4}
_SETTINGS: dict[str, dict[str, Any]] = {
    "cbo-adaptive": _HURRIED
    | {
        "covariance": "diagonal",
        "drift": 1.0,
        "anneal": 0.15,
        "ess": 0.12,
        "learning": 0.0,
        "path_gain": 0.0,
    },
    "cem": _HURRIED | {"recenter": True, "elites": 1 / 6, "noise_floor": {"start": 1.0, "end": 0.15}},
    "icem": _HURRIED,
    "mppi": _HURRIED | {"ess": 0.12, "sigma": 0.5},
    "mppi-annealed": _HURRIED | {"ess": 0.12, "sigma": {"start": 1.0, "end": 0.3}},
    "pycma": {"diagonal": True},
}
# With up to this many variables, even a short run gains from learning how they go together, if it learns fast.
MOST_LEARNED_VARIABLES = 200
_LEARNING: dict[str, dict[str, Any]] = {
    "cbo-adaptive": {"covariance": "full", "learning": 3.0, "ess": 0.2, "anneal": 0.3}
}


def settings_for(
    optimizer: Any, given: dict[str, Any], population: int, other_defaults: dict[str, Any]
) -> dict[str, Any]:
    """The settings for a short run: those `given` by the user, then `other_defaults`, then the usual ones."""
    defaults = _SETTINGS.get(optimizer, {}) | other_defaults
    if "elites" in defaults:  # a share here, and a count for the optimizer
        defaults["elites"] = max(2, round(defaults["elites"] * population))
    if "rho" in given:
        defaults.pop("ess", None)
    if given.get("noise") == "local":
        defaults = {name: value for name, value in defaults.items() if name not in _HURRIED}
    return defaults | given


def mixing(knots: int, rows: int, correlation: float) -> np.ndarray:
    """`(knots, rows)`: from white noise to noise with this correlation between neighbouring knots."""
    places = np.linspace(0, knots - 1, rows)
    root = np.linalg.cholesky(correlation ** np.abs(places[:, None] - places))
    return splines.weights(rows, np.linspace(0, rows - 1, knots), "linear") @ root


def expecting_failures(costs: np.ndarray) -> contextlib.AbstractContextManager[Any]:
    """Spares the user an optimizer's warning that all of a batch failed, which a wide spread may well cause."""
    if np.isfinite(costs[:-EXTRA_ROWS]).any():
        return contextlib.nullcontext()
    return warnings.catch_warnings(action="ignore")
