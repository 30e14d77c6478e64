"""Two ways to carry a search from one control step to the next."""

import abc
from typing import Any

import numpy as np

import cbo_envs
import cbo_opt
from cbo_envs import splines
from cbo_opt.registry import for_a_short_run
from cbo_plan.control.noise import Knots, Noise
from cbo_plan.search.short_runs import EXTRA_ROWS

RETURN_TO_X0 = 0.3  # the share of the way that a new last knot goes
NARROWING = 2.0  # of the noise, over a step's batches
SCOUTS = 8  # of the first batch range up to sigma0 itself: they find a contact that small steps never make


class Replanner(abc.ABC):
    """Asks for plans, and is told their costs.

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
    """The plan has a knot for each control step, so the last plan moves on exactly, with no blur.

    The optimizer sees a few variables of unit spread. `noise` turns them into smooth corrections to the plan.
    """

    def __init__(self, space: Knots, method: Any, iterations: int, settings: dict[str, Any]) -> None:
        settings, size = dict(settings), settings["population"] - EXTRA_ROWS
        self.noise = Noise(space, settings.pop("sigma0", None))
        self._bounds = settings.pop("bounds", space.bounds) or (-np.inf, np.inf)
        origin = np.zeros((self.noise.rows, space.x0.shape[1]))
        settings = for_a_short_run(method, size, origin.size, settings)
        settings |= {"population": size, "max_evals": iterations * size}
        self.optimizer = cbo_opt.make(method, origin, 1.0, **settings)
        self._narrowing = np.geomspace(1, 1 / NARROWING, iterations)
        self._scouts = min(SCOUTS, size // 4) if self.noise.adapts else 0
        self._x0 = space.x0
        self._begin(np.array(space.x0), np.zeros(space.x0.shape))

    def _begin(self, plan: np.ndarray, lead: np.ndarray) -> None:
        self._center = self.plan = plan
        self._lead = lead  # from the centre to one more plan that is worth a try
        self._best_cost = np.inf
        self._batches: list[tuple[np.ndarray, np.ndarray]] = []  # the variables' offsets, and all costs

    def move_on(self) -> None:
        self.noise.learn(self._batches, self._best_cost)
        plan = self._moved_on(self.plan)
        self._begin(plan, self._moved_on(self._center) - plan)
        self.optimizer.shift(np.zeros((self.noise.rows, self.noise.rows)), 1.0)  # back to no correction

    def _moved_on(self, plan: np.ndarray) -> np.ndarray:
        return np.vstack([plan[1:], plan[-1] + RETURN_TO_X0 * (self._x0[-1] - plan[-1])])

    def _correction(self, offsets: np.ndarray) -> np.ndarray:
        return self._narrowing[len(self._batches)] * self.noise.corrections(offsets)

    def ask(self) -> np.ndarray:
        """The last two plans are a step beyond the optimizer's mean, and that mean."""
        self._asked, self._mean = self.optimizer.ask(), self.optimizer.mean
        if self._scouts and not self._batches:
            self._asked[-self._scouts :] *= np.geomspace(1, 1 / self.noise.scale, self._scouts)[:, None, None]
        samples = self._center + self._correction(self._asked - self._mean)
        return np.concatenate([samples, [self._center + self._lead, self._center]]).clip(*self._bounds)

    def tell(self, plans: np.ndarray, costs: np.ndarray) -> None:
        self.optimizer.tell(self._asked, costs[:-EXTRA_ROWS])
        if costs.min() < self._best_cost:  # in a tie the mean wins, so that a flat cost moves nothing
            self.plan, self._best_cost = plans[::-1][costs[::-1].argmin()], float(costs.min())
        if np.isfinite(costs[:-EXTRA_ROWS]).any():
            self._lead = self._correction(self.optimizer.mean - self._mean)
            self._center = np.clip(self._center + self._lead, *self._bounds)
        self._batches.append((self._asked - self._mean, costs))

    def control(self) -> np.ndarray:
        return self.plan[0].copy()
