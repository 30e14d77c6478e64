"""The ask-tell object. Bounds, failed costs, constraints, the best so far and counting live here, once."""

import dataclasses
import functools
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_opt.checkpoints import storage
from cbo_opt.engines.base import EngineFactory, Setup
from cbo_opt.engines.native import NativeEngine
from cbo_opt.engines.restarts import Restarts
from cbo_opt.engines.stages import Stage, Stages, as_stages
from cbo_opt.registry import Method, can_restore, engine_factory
from cbo_opt.support import limits, ranking
from cbo_opt.support.ordering import asked_order
from cbo_opt.support.runs import HISTORY, mean_cost_and_spread
from cbo_opt.support.space import Bounds, as_population, make_space, real_array

ROWS_KEPT_BY_A_SHIFT = 100
_PROGRESS = ("best_x", "best_cost", "best_violation", "evaluations", "iterations")  # saved attributes


def make(
    method: Method,
    x0: ArrayLike,
    sigma0: ArrayLike,
    *,
    population: int | None = None,
    bounds: Bounds | None = None,
    seed: int = 0,
    initial_population: ArrayLike | None = None,
    max_evals: int | None = None,
    restarts: bool | int = False,
    stages: Sequence[Stage | Mapping[str, Any]] = (),
    **settings: Any,
) -> "Optimizer":
    """An optimizer with `ask` and `tell`.

    Args:
        method: a name from `available()`, or your own subclass of `Engine` or `Algorithm`.
        x0: the start, of any shape. The search runs in float32 if this is float32, else in float64.
        sigma0: the first spread: a number, or one for each coordinate.
        population: points in a batch. Each method has a default.
        bounds: `(low, high)`, numbers or one for each coordinate. Infinite limits are fine.
        seed: the same seed gives the same run. No global generator is touched.
        initial_population: the first batch, in place of `x0 + sigma0 ξ`.
        max_evals: the budget that schedules and stages spread over. Only `minimize` enforces it.
        restarts: start again after a stall. A number sets how many iterations without gain make a stall.
        stages: many starts and coarse-to-fine knots; see `Stage`.
        **settings: the method's own.
    """
    start = real_array("x0", x0)
    space = make_space(start, sigma0, bounds, np.float32 if start.dtype == np.float32 else np.float64)
    population = None if population is None else checks.whole("population", population)
    limits.check_search(population or 1, start.size)
    if bounds is not None and start.shape == (2,) and (space.low == space.high).all():
        warnings.warn(
            "These bounds fix both coordinates. They are (low, high), not a pair for each.", stacklevel=2
        )
    points = None
    if initial_population is not None:
        points = as_population("initial_population", initial_population, start.shape, population)
        if not np.isfinite(points).all():
            raise ValueError("initial_population holds NaN or infinity.")
        points, population = space.clip(points.astype(space.x0.dtype)), len(points)
    budget = None if max_evals is None else checks.whole("max_evals", max_evals)
    setup = Setup(space, start.shape, population, checks.whole("seed", seed, minimum=0), budget, points)
    restarts = bool(restarts) if isinstance(restarts, bool | np.bool_) else checks.whole("restarts", restarts)
    return Optimizer(method, setup, settings, restarts, as_stages(stages))


def load(path: str | os.PathLike[str], max_bytes: int = limits.MAX_CHECKPOINT_BYTES) -> "Optimizer":
    """An optimizer that `Optimizer.save` stored. It continues bit for bit. A file over `max_bytes` is refused."""
    tree = storage.read(path, checks.whole("max_bytes", max_bytes))
    with storage.blaming(path):
        arguments = tree["arguments"]
        for method in _methods(arguments["method"], as_stages(arguments.get("stages", ()))):
            if not can_restore(method):
                raise ValueError(f"{method} writes no checkpoints")
        optimizer = make(**arguments, **tree["settings"])
        optimizer._restore(tree)
    return optimizer


class Optimizer:
    """What `make` returns.

    Attributes:
        best_x, best_cost: the best point that was told. Until then, `x0` and inf.
        best_violation: by how much that point breaks the constraints; 0 if it is feasible.
        evaluations, iterations: points and batches told.
    """

    def __init__(
        self,
        method: Method,
        setup: Setup,
        settings: dict[str, Any],
        restarts: bool | int,
        stages: list[Stage],
    ) -> None:
        self.method, self._setup = method, setup
        self._settings, self._restarts, self._stages = settings, restarts, stages

        def factory_for(stage: Stage) -> EngineFactory:
            own = dict(stage.settings or {})
            plain = (
                engine_factory(stage.method, own) if stage.method else engine_factory(method, settings | own)
            )
            patience = None if restarts is True else restarts
            return functools.partial(Restarts, factory=plain, patience=patience) if restarts else plain

        staged = functools.partial(Stages, factory_for=factory_for, stages=stages)
        factory = staged if stages else factory_for(Stage())
        self._factory, self._engine = factory, factory(setup)
        self._shifted: dict[str, Any] | None = None  # what the engine last restarted from, in `shift`
        self._first_population = self._engine.population  # restarts may grow it
        setup.check_size(self._first_population)
        self._pending: np.ndarray | None = None
        self.best_x: np.ndarray = setup.space.x0.reshape(setup.shape).copy()
        self.evaluations = self.iterations = 0
        self._forget_costs()
        self._rows: list[tuple[Any, ...]] = []
        self._started: float | None = None

    def _forget_costs(self) -> None:
        self.best_cost, self.best_violation, self._penalty = np.inf, np.inf, ranking.Penalty()

    @property
    def population(self) -> int:
        """The size of the next batch."""
        return self._engine.population

    @property
    def mean(self) -> np.ndarray:
        """The consensus or the distribution's mean; the best point if the method has neither."""
        mean = self._engine.mean
        return self.best_x if mean is None else self._setup.space.clip(mean).reshape(self._setup.shape)

    @property
    def history(self) -> np.ndarray:
        """A row for each batch: `evaluations`, `seconds`, `best_cost`, `mean_cost` and `spread`."""
        return np.array(self._rows, HISTORY)

    @property
    def optima(self) -> tuple[np.ndarray, np.ndarray]:
        """Separate optima `(k, *shape)` and their costs, best first. Only `cbo-polarized` keeps several."""
        x, costs = self._engine.optima() or (self.best_x[None], np.array([self.best_cost]))
        return x.reshape(len(x), *self._setup.shape), costs

    def ask(self) -> np.ndarray:
        """Points `(population, *x0.shape)` inside the bounds. Asking twice gives the same points."""
        points = self._candidates()
        return points.reshape(len(points), *self._setup.shape).copy()

    def _candidates(self) -> np.ndarray:
        self._start_clock()
        if self._pending is None:
            points = self._engine.ask()
            is_clipped = isinstance(self._engine, NativeEngine)  # by the pure interface
            self._pending = points if is_clipped else self._setup.space.confine(points)
        return self._pending

    def _start_clock(self) -> float:
        if self._started is None:
            self._started = time.perf_counter() - (self._rows[-1][1] if self._rows else 0)
        return self._started

    def tell(self, x: ArrayLike, costs: ArrayLike, constraints: ArrayLike | None = None) -> None:
        """Report the costs `(population,)` of the points that `ask` gave, in any order. NaN and inf mark failures.

        `constraints` holds values `g(x)`, `(population,)` or `(population, m)`, that should be at most 0. A
        feasible point ranks above every infeasible one, and those rank by their summed violation.
        """
        if self._pending is None:
            raise RuntimeError("tell() came before ask(). Each tell needs its own ask.")
        if x is not self._pending:
            x = as_population("x", x, self._setup.shape, len(self._pending))
            if not np.array_equal(x, self._pending):
                if not np.isfinite(x).all():
                    raise ValueError("x holds NaN or infinity. Mark a failure in its cost.")
                _checked_scores(len(x), costs, constraints)
                order = asked_order(self._pending, x.astype(self._pending.dtype))
                x, costs = x[order], np.asarray(costs)[order]
                constraints = None if constraints is None else np.asarray(constraints)[order]
            if np.array_equal(x, self._pending):
                x = self._pending
        x = np.asarray(x, self._pending.dtype)
        ranked = self._record(x, costs, constraints)
        self._pending, self.iterations = None, self.iterations + 1
        if np.isinf(ranked).all():
            warnings.warn("Every cost in this generation was NaN or infinite.", RuntimeWarning, stacklevel=2)
        self._engine.tell(x, ranked)

    def _record(self, x: np.ndarray, costs: ArrayLike, constraints: ArrayLike | None) -> np.ndarray:
        """Count flat points and keep their best. Returns the costs to rank them by."""
        values, violations = _checked_scores(len(x), costs, constraints)
        if constraints is None:
            ranked, best = values, int(values.argmin())
        else:
            ranked, best = self._penalty(values, violations), int(np.lexsort((values, violations))[0])
        self._batch_leader = x[best]
        if np.isfinite(values[best]) and (violations[best], values[best]) < (
            self.best_violation,
            self.best_cost,
        ):
            self.best_x = x[best].reshape(self._setup.shape).copy()
            self.best_cost, self.best_violation = float(values[best]), float(violations[best])
        self._add_row(x, values)
        return ranked

    def _count(self, x: np.ndarray, costs: ArrayLike, constraints: ArrayLike | None) -> np.ndarray:
        """Count flat points that take no part in the search. Returns their costs and violations."""
        scores = _checked_scores(len(x), costs, constraints)
        self._add_row(x, scores[0])
        return np.array(scores)

    def _declare_best(self, x: np.ndarray, cost: float, violation: float) -> None:
        self.best_x, self.best_cost, self.best_violation = x.reshape(self._setup.shape), cost, violation
        evaluations, seconds, _, *rest = self._rows[-1]
        self._rows[-1] = (evaluations, seconds, cost, *rest)

    def _add_row(self, x: np.ndarray, costs: np.ndarray) -> None:
        self.evaluations += len(x)
        seconds = time.perf_counter() - self._start_clock()
        self._rows.append((self.evaluations, seconds, self.best_cost, *mean_cost_and_spread(x, costs)))

    def shift(self, matrix: ArrayLike, noise_floor: float = 0.1) -> None:
        """Begin a new planning step of receding-horizon control.

        `matrix` `(K, K)` maps a plan's rows to those of the next step. The population or distribution moves
        with it, all costs are forgotten, and the spread is widened to at least `noise_floor · sigma0`. As
        control has no end, `history` keeps only its last 100 rows.
        """
        setup, rows = self._setup, (*self._setup.shape, 1)[0]
        weights = real_array("matrix", matrix).astype(setup.space.x0.dtype)
        if weights.shape != (rows, rows) or not np.isfinite(weights).all():
            raise ValueError(f"matrix must be finite and of shape ({rows}, {rows}), got {weights.shape}.")
        checks.number("noise_floor", noise_floor, above=True)
        if self._stages:
            raise ValueError("An optimizer with stages cannot be shifted: they divide one fixed budget.")

        def move(x: np.ndarray) -> np.ndarray:
            return setup.space.clip((weights @ x.reshape(len(x), rows, -1)).reshape(len(x), -1))

        best = move(self.best_x[None])[0]
        if not self._engine.shift(weights, float(noise_floor)):
            x, floor = move(self._candidates()[: self._first_population]), noise_floor * setup.space.sigma0
            seed = setup.derived_seed(self.evaluations)
            x += np.sqrt(np.maximum(floor**2 - x.var(axis=0), 0)) * np.random.default_rng(seed).normal(
                size=x.shape
            )
            # No wider than at first, or a heavy-tailed method's spread compounds where the cost is flat.
            spread = np.maximum(np.minimum(x.std(axis=0), setup.space.sigma0), floor)
            x[0] = best
            self._restart_engine(best, spread, seed, setup.space.clip(x))
        self._pending, self.best_x = None, best.reshape(setup.shape)
        del self._rows[:-ROWS_KEPT_BY_A_SHIFT]
        self._forget_costs()

    def _restart_engine(self, x0: np.ndarray, sigma0: np.ndarray, seed: int, points: np.ndarray) -> None:
        space = self._setup.space._replace(x0=x0, sigma0=sigma0)
        self._engine = self._factory(
            dataclasses.replace(
                self._setup, space=space, seed=seed, population=len(points), initial_population=points
            )
        )
        self._shifted = {"x0": x0, "sigma0": sigma0, "seed": seed, "points": points}

    @property
    def can_save(self) -> bool:
        """Whether `save` works. Native optimizers and evosax's can be saved; pycma and nevergrad cannot."""
        if not isinstance(self.method, str) or not all(map(can_restore, _methods(self.method, self._stages))):
            return False
        return self._engine.get_state() is not None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole run to one file, atomically and without pickle. `cbo_opt.load` reads it."""
        if not self.can_save:
            methods = " with ".join(_methods(str(self.method), self._stages))
            raise ValueError(
                f"{methods} cannot be saved without pickle. The native optimizers and evosax's can."
            )
        setup = self._setup
        x0, sigma0, low, high = (vector.reshape(setup.shape) for vector in setup.space)
        arguments = {"method": self.method, "x0": x0, "sigma0": sigma0, "bounds": [low, high]}
        arguments |= {
            name: getattr(setup, name) for name in ("population", "seed", "max_evals", "initial_population")
        }
        tree = {
            "arguments": arguments | {"restarts": self._restarts, "stages": self._stages},
            "settings": self._settings,
            "progress": {name: getattr(self, name) for name in _PROGRESS},
            "worst_feasible": self._penalty.worst,
            "violation_unit": self._penalty.unit,
            "asked": self._pending is not None,
            "history": self.history,
            "shifted": self._shifted,
            "engine": self._engine.get_state(),
        }
        storage.write(path, tree)

    def _restore(self, tree: dict[str, Any]) -> None:
        history, shifted = tree["history"], tree["shifted"]
        if (history.dtype, history.ndim) != (HISTORY, 1):
            raise ValueError("its history is not a table of batches")
        for name in _PROGRESS:
            setattr(self, name, tree["progress"][name])
        self._rows = history.tolist()
        self._penalty = ranking.Penalty(tree["worst_feasible"], tree["violation_unit"])
        if shifted:
            shapes = {shifted["x0"].shape, shifted["sigma0"].shape, shifted["points"].shape[1:]}
            if shapes != {self._setup.space.x0.shape}:
                raise ValueError("its shifted population does not fit the settings")
            self._restart_engine(**shifted)
        self._engine.set_state(tree["engine"])
        if tree["asked"]:
            self._candidates()

    def __repr__(self) -> str:
        return f"<Optimizer {self.method}: best cost {self.best_cost:.6g} after {self.evaluations:,} evaluations>"


def _methods(method: str, stages: list[Stage]) -> list[str]:
    """A run's own optimizer, and those of its stages."""
    return list(dict.fromkeys([method, *(stage.method for stage in stages if stage.method)]))


def _checked_scores(
    count: int, costs: ArrayLike, constraints: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """Costs with failures as inf, and each point's violation."""
    values = real_array("costs", costs)
    if values.shape != (count,):
        raise ValueError(f"costs must have shape ({count},), one for each point, got {values.shape}.")
    values = ranking.clean(values.astype(float))
    if constraints is None:
        return values, np.zeros(count)
    rows = real_array("constraints", constraints)
    if rows.ndim not in (1, 2) or len(rows) != count:
        raise ValueError(f"constraints must have shape ({count},) or ({count}, m), got {rows.shape}.")
    return values, np.where(
        np.isfinite(values), ranking.violation(rows.reshape(count, -1).astype(float)), np.inf
    )
