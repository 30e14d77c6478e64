"""Two ways to carry a search from one control step to the next."""

import abc
from typing import Any

import numpy as np

import cbo_envs
import cbo_opt
from cbo_envs import splines
from cbo_plan.control import old as short_runs

ROWS = 6  # of variables: corrections are linear between this many moments
SMOOTHNESS = 0.08  # seconds for which noise lasts
FRONT_SPREAD = 0.5  # of the first knot, over that of the last
RETURN_TO_X0 = 0.3  # the share of the way that a new last knot goes
FIRST_SCALE, LEAST_SCALE = 0.3, 1e-3  # in units of sigma0
CONTRAST = 1.6  # half of a step's first batch is this much wider, and half as much narrower
# With a larger share of the elites from the wide half, the spread grows. One batch favours small steps, so it is low.
WIDE_SHARE, SCALE_RATE = 0.12, 0.5
SCOUTS = 8  # of the first batch range up to sigma0 itself: they find a contact that small steps never make
FEW_VARIABLES = 12

# The spread falls less within a control step than within a window, as the next step goes on from it.
_NARROWING = {"start": 1.0, "end": 0.4}
_SETTINGS: dict[str, dict[str, Any]] = {
    "cbo-adaptive": {"anneal": 0.4},
    "cem": {"noise_floor": _NARROWING},
    "mppi-annealed": {"sigma": _NARROWING},
}
# With few variables a full covariance can be learned, and it lasts from step to step. Unstable systems need it.
_LEARNING = {"covariance": "full", "learning": 2.0, "path_gain": 1.0, "ess": 0.1, "anneal": 0.15}
_LEARNING |= {"mirrored": False, "momentum": None}


def has_few_variables(model: cbo_envs.Problem) -> bool:
    return min(ROWS, model.shape[0]) * model.shape[1] <= FEW_VARIABLES


class Replanner(abc.ABC):
    """Asks for plans on `model`, and is told their costs.

    Attributes:
        plan: the best of this step, or until there is one, the last step's best moved on in time.
    """

    optimizer: cbo_opt.Optimizer
    plan: np.ndarray

    @abc.abstractmethod
    def move_on(self) -> None:
        """Begin the next control step."""

    @abc.abstractmethod
    def ask(self) -> np.ndarray: ...

    @abc.abstractmethod
    def tell(self, plans: np.ndarray, costs: np.ndarray) -> None: ...

    @abc.abstractmethod
    def control(self) -> np.ndarray:
        """What to hold for this step."""


class ShiftedPopulation(Replanner):
    """The optimizer searches the model's own knots, and its population or distribution moves on in time."""

    def __init__(
        self,
        model: cbo_envs.Problem,
        interval: float,
        method: Any,
        noise_floor: float,
        settings: dict[str, Any],
    ) -> None:
        self.optimizer = cbo_opt.make(
            method, model.x0, **{"sigma0": model.sigma0, "bounds": model.bounds} | settings
        )
        self.plan, self._noise_floor, task = self.optimizer.best_x, noise_floor, model.task
        # A held knot that moves by part of its length becomes its average over the new interval: a linear mix.
        kind = "cubic" if task.interpolation == "cubic" else "linear"
        self._shift = splines.shift(np.eye(task.num_knots), interval / task.knot_interval, kind)
        # The plant holds one control for the interval, so it gets the plan's mean over that time.
        moments = np.arange(0, interval - 1e-9, task.timestep) / task.knot_interval
        self._first_control = splines.weights(task.num_knots, moments, task.interpolation).mean(axis=0)

    def move_on(self) -> None:
        self.optimizer.shift(self._shift, self._noise_floor)
        self.plan = self.optimizer.best_x

    def ask(self) -> np.ndarray:
        return self.optimizer.ask()

    def tell(self, plans: np.ndarray, costs: np.ndarray) -> None:
        self.optimizer.tell(plans, costs)
        self.plan = self.optimizer.best_x

    def control(self) -> np.ndarray:
        return self._first_control @ self.plan


class SmoothCorrections(Replanner):
    """The model has a knot for each control step, so the last plan moves on exactly, with no blur.

    The optimizer searches a few smooth corrections to it. Their size adapts from step to step.
    """

    def __init__(self, model: cbo_envs.Problem, method: Any, settings: dict[str, Any]) -> None:
        settings, (knots, nu) = dict(settings), model.shape
        self._adapts = "sigma0" not in settings
        self._scale = self._next_scale = FIRST_SCALE if self._adapts else 1.0
        self._spread = settings.pop("sigma0", model.sigma0) * np.linspace(FRONT_SPREAD, 1, knots)[:, None]
        self._bounds = settings.pop("bounds", model.bounds) or (-np.inf, np.inf)
        self._rows = min(ROWS, knots)
        self._mixing = short_runs.mixing(knots, self._rows, np.exp(-model.task.knot_interval / SMOOTHNESS))

        settings["population"] -= short_runs.EXTRA_ROWS
        defaults = _SETTINGS.get(method, {})
        if method == "cbo-adaptive" and has_few_variables(model):
            defaults = _LEARNING
        settings = short_runs.settings_for(method, settings, settings["population"], defaults)
        self.optimizer = cbo_opt.make(method, np.zeros((self._rows, nu)), 1.0, **settings)
        self._scouts = min(SCOUTS, settings["population"] // 4)
        self._x0 = model.x0
        self._nominal = self.plan = np.array(model.x0)
        self._best_cost, self._is_first_batch = np.inf, True

    def move_on(self) -> None:
        last = self.plan[-1] + RETURN_TO_X0 * (self._x0[-1] - self.plan[-1])
        self._nominal = self.plan = np.vstack([self.plan[1:], last])
        self._best_cost, self._is_first_batch, self._scale = np.inf, True, self._next_scale
        self.optimizer.shift(np.zeros((self._rows, self._rows)), 1.0)  # back to no correction

    def ask(self) -> np.ndarray:
        """The last two plans are the optimizer's mean, and half as far again."""
        self._asked, mean = self.optimizer.ask(), self.optimizer.mean
        if self._is_first_batch and self._adapts:
            regular = len(self._asked) - self._scouts
            self._asked[1:regular:2] *= CONTRAST
            self._asked[0:regular:2] /= CONTRAST
            self._asked[regular:] *= np.geomspace(1, 1 / self._scale, self._scouts)[:, None, None]
        corrections = self._mixing @ np.concatenate([self._asked, [mean, 1.5 * mean]])
        return np.clip(self._nominal + self._scale * self._spread * corrections, *self._bounds)

    def tell(self, plans: np.ndarray, costs: np.ndarray) -> None:
        self.optimizer.tell(self._asked, costs[: len(self._asked)])
        if costs.min() < self._best_cost:
            self.plan, self._best_cost = plans[costs.argmin()], costs.min()
        if self._is_first_batch and self._adapts:
            regular = costs[: len(self._asked) - self._scouts]
            elites = np.argsort(regular)[: max(2, len(regular) // 8)]
            growth = np.exp(SCALE_RATE * (np.mean(elites % 2) - WIDE_SHARE))
            self._next_scale = float(np.clip(self._scale * growth, LEAST_SCALE, 1))
        self._is_first_batch = False

    def control(self) -> np.ndarray:
        return self.plan[0].copy()
