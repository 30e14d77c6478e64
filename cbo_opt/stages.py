"""Many starts, and coarse-to-fine knots, for any engine."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cbo_opt import checks
from cbo_opt.engine import Engine, EngineFactory, Setup
from cbo_opt.flocks import make_flock
from cbo_opt.settings import Settings, static
from cbo_opt.space import Space

MIN_ITERATIONS = 20  # on a small budget, a stage makes fewer starts rather than shorter ones
FLOCK_ROWS = 2048  # a stage's runs share batches of up to this many points


class Stage(Settings):
    """Independent runs that share a part of the budget. They continue from the best results of the stage before.

    Attributes:
        share: this stage's part of the budget, relative to the other stages'.
        starts: the number of runs.
        knots: search only corrections that are linear between this many knots along the first axis.
        rebound: the share of a knot's correction that the next knot takes back. Where the system integrates
            its controls, this bends a path locally in place of moving all that follows.
        sigma: each run's first spread, in units of `sigma0`.
        scatter: the deviation of a random jump before each run, in the same units.
        diverse: start every second run from a result that is far from all better ones, and not from the next
            best. That keeps slow starters in other basins alive.
        population: each run's batch size.
    """

    share: float = 1.0
    starts: int = static(default=1)
    knots: int | None = static(default=None)
    rebound: float = 0.0
    sigma: float = 1.0
    scatter: float = 0.0
    diverse: bool = static(default=False)
    population: int | None = static(default=None)

    def _check(self) -> None:
        checks.number("a stage's share", self.share, above=True)
        checks.number("a stage's sigma", self.sigma, above=True)
        checks.number("a stage's scatter", self.scatter)
        checks.number("a stage's rebound", self.rebound, high=1)
        for name, minimum in (("starts", 1), ("knots", 1), ("population", 2)):
            if getattr(self, name) is not None:
                vars(self)[name] = checks.whole(f"a stage's {name}", getattr(self, name), minimum)

    def basis(self, rows: int) -> np.ndarray | None:
        """`(rows, knots)`: from this stage's variables to corrections. None if they are the same."""
        knots = min(self.knots or rows, rows)
        if knots == rows and not self.rebound:
            return None
        hats = np.maximum(0, 1 - np.abs(np.linspace(0, knots - 1, rows)[:, None] - np.arange(knots)))
        return hats @ (np.eye(knots) - self.rebound * np.eye(knots, k=-1))


def as_stages(stages: Any) -> list[Stage]:
    if not isinstance(stages, Sequence) or not all(isinstance(stage, Stage | Mapping) for stage in stages):
        raise ValueError(f"stages must be a list of Stage objects or dicts, got {stages!r:.80}.")
    return [stage if isinstance(stage, Stage) else Stage.from_mapping(stage, "stage key") for stage in stages]


class Stages(Engine):
    """Runs the stages in order, each as some rounds of runs side by side. The last round never ends."""

    def __init__(self, setup: Setup, factory: EngineFactory, stages: list[Stage]) -> None:
        if setup.max_evals is None:
            raise ValueError("stages need max_evals, to share out.")
        if setup.initial_population is not None:
            raise ValueError("stages start from x0 and cannot take an initial_population.")
        self._setup, self._factory, self._stages = setup, factory, stages
        self._rows = (*setup.shape, 1)[0]
        shares = np.array([stage.share for stage in stages])
        self._budgets = (setup.max_evals * shares / shares.sum()).astype(int).tolist()
        self._seeds = setup.space.x0[None]  # the results of the stage before, best first
        self._found, self._found_costs = self._seeds[:0], np.zeros(0)  # of this stage's finished rounds
        for index in reversed(range(len(stages))):  # so that a bad stage is refused now, not mid-run
            self._begin(index, 0)

    def _begin(self, index: int, round_: int) -> None:
        stage, budget = self._stages[index], self._budgets[index]
        size = stage.population or self._setup.population or 64
        starts = int(np.clip(budget // (MIN_ITERATIONS * size), 1, stage.starts))
        self._rounds = -(-starts // max(1, FLOCK_ROWS // size))
        count = starts // self._rounds
        self._stage, self._round, self._spent, self._budget = index, round_, 0, budget // self._rounds
        self._basis = stage.basis(self._rows)

        runs = [
            self._one_run(stage, round_ * count + run, max(1, self._budget // count)) for run in range(count)
        ]
        self._origins = np.stack([origin for origin, _ in runs])
        self._limits = np.stack([[setup.space.low, setup.space.high] for _, setup in runs], axis=1)[
            :, :, None
        ]
        self._best, self._best_costs = self._origins.copy(), np.full(count, np.inf)
        self._engine = make_flock(self._factory, [setup for _, setup in runs])
        self.population = self._engine.population

    def _one_run(self, stage: Stage, run: int, budget: int) -> tuple[np.ndarray, Setup]:
        """A run's origin, and its setup in the stage's variables."""
        whole, seed = self._setup, self._setup.derived_seed(self._stage, run)
        knots = self._rows if self._basis is None else self._basis.shape[1]
        nearest = np.linspace(0, self._rows - 1, knots).round().astype(int)

        def coarse(vector: np.ndarray) -> np.ndarray:
            return vector.reshape(self._rows, -1)[nearest].ravel()

        unit = coarse(whole.space.sigma0)
        jump = stage.scatter * unit * np.random.default_rng(seed).normal(size=unit.shape)
        origin = whole.space.clip(self._seeds[run % len(self._seeds)] + self._expand(jump)).astype(unit.dtype)
        # No box bounds variables with a rebound. The whole points are clipped in any case.
        low, high = (coarse(side - origin) for side in (whole.space.low, whole.space.high))
        low, high = (low - np.inf, high + np.inf) if stage.rebound else (low, high)
        space = Space(0 * unit, stage.sigma * unit, low, high)
        shape = whole.shape if self._basis is None else (knots, *whole.shape[1:])
        return origin, Setup(space, shape, stage.population or whole.population, seed, budget)

    def _expand(self, variables: np.ndarray) -> np.ndarray:
        """Flat variables `(..., k)` as flat corrections `(..., d)`."""
        if self._basis is None:
            return variables
        batch = variables.shape[:-1]
        return (self._basis @ variables.reshape(*batch, self._basis.shape[1], -1)).reshape(*batch, -1)

    def ask(self) -> np.ndarray:
        self._asked = self._engine.ask()
        by_run = self._asked.reshape(len(self._origins), -1, self._asked.shape[1])
        if not np.array_equal(inside := by_run.clip(*self._limits), by_run):
            self._asked = inside.reshape(self._asked.shape)
        return (self._origins[:, None] + self._expand(inside)).reshape(self.population, -1)

    def tell(self, x: np.ndarray, costs: np.ndarray) -> None:
        self._engine.tell(self._asked, costs)
        self._spent += len(costs)
        runs = len(self._origins)
        leaders = costs.reshape(runs, -1).argmin(axis=1) + np.arange(runs) * (len(costs) // runs)
        better = costs[leaders] < self._best_costs
        self._best[better], self._best_costs[better] = x[leaders[better]], costs[leaders[better]]
        is_last = (self._stage + 1, self._round + 1) == (len(self._stages), self._rounds)
        if not is_last and self._spent + self.population > self._budget:
            self._next_round()

    def _next_round(self) -> None:
        self._found = np.concatenate([self._found, self._best])
        self._found_costs = np.concatenate([self._found_costs, self._best_costs])
        if self._round + 1 < self._rounds:
            self._begin(self._stage, self._round + 1)
        else:
            self._seeds = self._found[np.argsort(self._found_costs, kind="stable")]
            if self._stages[self._stage + 1].diverse:
                self._seeds = self._seeds[_diverse_order(self._seeds / self._setup.space.sigma0)]
            self._found, self._found_costs = self._found[:0], self._found_costs[:0]
            self._begin(self._stage + 1, 0)

    @property
    def mean(self) -> np.ndarray | None:
        mean = self._engine.mean
        return None if mean is None else self._origins[0] + self._expand(mean)

    def get_state(self) -> dict[str, Any] | None:
        inner = self._engine.get_state()
        own = {name: getattr(self, f"_{name}") for name in _SAVED}
        return None if inner is None else own | {"engine": inner}

    def set_state(self, state: dict[str, Any]) -> None:
        self._seeds = state["seeds"]
        self._begin(state["stage"], state["round"])
        for name in _SAVED:
            setattr(self, f"_{name}", state[name])
        self._engine.set_state(state["engine"])


def _diverse_order(points: np.ndarray) -> list[int]:
    """For points sorted best first: in turns, the next best and the next most isolated from better ones."""
    leaders = points[: -(-2 * len(points) // 3)]  # the worst third are isolated only by being bad
    isolation = [
        np.linalg.norm(leaders[:i] - point, axis=1).min(initial=np.inf) for i, point in enumerate(leaders)
    ]
    turns = zip(range(len(leaders)), np.argsort(-np.array(isolation), kind="stable").tolist(), strict=True)
    return list(dict.fromkeys([*itertools.chain(*turns), *range(len(points))]))


_SAVED = ("stage", "round", "spent", "seeds", "found", "found_costs", "best", "best_costs")
