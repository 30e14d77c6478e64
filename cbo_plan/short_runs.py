"""A run of a few dozen iterations over some knots, with any optimizer."""

import contextlib
import dataclasses
import math
import warnings
from typing import Any

import numpy as np

import cbo_opt
from cbo_envs import splines
from cbo_plan.search import Cost, Search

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


@dataclasses.dataclass(frozen=True)
class Region:
    """Knots `(knots, nu)` to start from, and their spread and bounds."""

    start: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray
    correlation: float  # of the noise on neighbouring knots

    @classmethod
    def of(
        cls, search: Search, plan: np.ndarray, knots: np.ndarray, scale: Any, smoothness: float
    ) -> "Region":
        """Around these knots of `plan`, with `scale · sigma0`, and noise that lasts `smoothness` seconds."""
        problem = search.problem
        sigma0 = search.settings.get("sigma0", problem.sigma0)
        bounds = search.settings.get("bounds", problem.bounds) or (-np.inf, np.inf)
        spread, low, high = (np.broadcast_to(value, plan.shape)[knots] for value in (sigma0, *bounds))
        correlation = math.exp(-problem.task.knot_interval / smoothness)
        return cls(plan[knots], scale * spread, low, high, correlation)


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


class ShortRun:
    """An optimizer in a region. Correlated noise is a change of variables, so it serves every optimizer."""

    def __init__(
        self, search: Search, region: Region, population: int, iterations: int, rows: int | None = None
    ) -> None:
        """With fewer `rows` of variables than knots, corrections are linear between them."""
        self._region, self._iterations = region, iterations
        self._mixing: np.ndarray | None = None
        x0 = region.start
        sigma0: Any = region.spread
        bounds: Any = (region.low, region.high)
        rows = rows or len(x0)
        if region.correlation >= LEAST_CORRELATION or rows < len(x0):
            self._mixing = mixing(len(x0), rows, region.correlation)
            x0, sigma0, bounds = np.zeros_like(x0[:rows]), 1.0, None
        size = max(2, population - EXTRA_ROWS)
        learning = _LEARNING.get(search.optimizer, {}) if x0.size <= MOST_LEARNED_VARIABLES else {}
        settings = settings_for(search.optimizer, search.settings, size, learning)
        settings |= {"sigma0": sigma0, "bounds": bounds, "population": size, "max_evals": iterations * size}
        self._optimizer = cbo_opt.make(search.optimizer, x0, seed=search.new_seed(), **settings)
        self.best_x, self.best_cost = region.start, math.inf

    def _as_knots(self, variables: np.ndarray) -> np.ndarray:
        region = self._region
        if self._mixing is not None:
            variables = region.start + region.spread * (self._mixing @ variables)
        return variables.clip(region.low, region.high)

    def run(self, score: Cost) -> None:
        """Each batch also holds the optimizer's mean, and a step beyond it, which often beat the samples."""
        optimizer = self._optimizer
        previous_mean = optimizer.best_x  # the start
        for iteration in range(self._iterations):
            asked, mean = optimizer.ask(), optimizer.mean
            beyond = 2 * mean - previous_mean if iteration else previous_mean
            knots = self._as_knots(np.concatenate([asked, [mean, beyond]]))
            costs = score(knots)
            if costs.min() < self.best_cost:
                self.best_x, self.best_cost = knots[costs.argmin()], float(costs.min())
            with expecting_failures(costs):
                optimizer.tell(asked, costs[:-EXTRA_ROWS])
            previous_mean = mean
