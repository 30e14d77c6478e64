"""Many starts, and coarse-to-fine knots, for any engine."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

from cbo_common import checks
from cbo_common.blas import one_blas_thread
from cbo_opt.engines.base import Engine, EngineFactory, Setup
from cbo_opt.engines.flocks import batch_sizes, make_flock
from cbo_opt.engines.native import NativeEngine
from cbo_opt.support import limits
from cbo_opt.support.settings import Settings, static
from cbo_opt.support.space import Space

MIN_ITERATIONS = 20  # on a small budget, a stage makes fewer starts rather than shorter ones
FLOCK_ROWS = 2048  # a stage's runs share batches of up to this many points
DIVERSE_POOL = 4  # diverse starts are chosen among this many times as many of the best results
LARGEST_KRONECKER = 1_000_000  # numbers in the matrix that expands a whole batch in one product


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
        settings: the method's own, where this stage's differ from the run's.
        method: the name of another optimizer for this stage. It gets the stage's settings alone.
    """

    share: float = 1.0
    starts: int = static(default=1)
    knots: int | None = static(default=None)
    rebound: float = 0.0
    sigma: float = 1.0
    scatter: float = 0.0
    diverse: bool = static(default=False)
    population: int | None = static(default=None)
    settings: Mapping[str, Any] | None = static(default=None)
    method: str | None = static(default=None)

    def _check(self) -> None:
        if not isinstance(self.method, str | None):
            raise ValueError(f"a stage's method must be an optimizer's name, got {self.method!r:.80}.")
        if not isinstance(self.settings, Mapping | None) or "population" in (self.settings or ()):
            raise ValueError(
                f"a stage's settings must be a dict of the method's own settings, got {self.settings!r:.80}."
            )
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
        limits.at_most(
            f"The size of the basis ({rows:,} rows × {knots:,} knots)", rows * knots, limits.MAX_NUMBERS
        )
        hats = np.maximum(0, 1 - np.abs(np.linspace(0, knots - 1, rows)[:, None] - np.arange(knots)))
        hats[:, :-1] -= self.rebound * hats[:, 1:]
        return hats


def as_stages(stages: Any) -> list[Stage]:
    if not isinstance(stages, Sequence) or not all(isinstance(stage, Stage | Mapping) for stage in stages):
        raise ValueError(f"stages must be a list of Stage objects or dicts, got {stages!r:.80}.")
    limits.at_most("The number of stages", len(stages), limits.MAX_STAGES)
    checked = []
    for index, stage in enumerate(stages):
        with _naming_stage(index):
            checked.append(stage if isinstance(stage, Stage) else Stage.from_mapping(stage, "stage key"))
    return checked


@contextlib.contextmanager
def _naming_stage(index: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        error.args = (f"Stage {index + 1}: {error}",)
        raise


class Stages(Engine):
    """Runs the stages in order, each as some rounds of runs side by side. The last round never ends."""

    def __init__(
        self, setup: Setup, factory_for: Callable[[Stage], EngineFactory], stages: list[Stage]
    ) -> None:
        if setup.max_evals is None:
            raise ValueError("stages need max_evals, to share out.")
        if setup.initial_population is not None:
            raise ValueError("stages start from x0 and cannot take an initial_population.")
        self._setup, self._stages = setup, stages
        self._factories = []
        for index, stage in enumerate(stages):
            with _naming_stage(index) if stage.settings or stage.method else contextlib.nullcontext():
                self._factories.append(factory_for(stage))
        self._rows = (*setup.shape, 1)[0]
        shares = np.array([stage.share for stage in stages])
        self._budgets = [int(part) for part in float(min(setup.max_evals, 10**30)) * shares / shares.sum()]
        # The results of the stage before, in the order in which runs start from them.
        self._seeds, self._seed_costs = setup.space.x0[None], np.full(1, np.inf)
        self._found, self._found_costs = self._seeds[:0], np.zeros(0)  # of this stage's finished rounds
        for index in range(len(stages)):
            with _naming_stage(index):
                self._check_size(index)
        for index in reversed(range(len(stages))):  # so that a bad stage is refused now, not mid-run
            self._begin(index, 0)

    def _check_size(self, index: int) -> None:
        starts, size, dimension = self._starts(index), self._size(index), len(self._setup.space.x0)
        limits.at_most("starts", starts, limits.MAX_STARTS)
        limits.at_most("starts × dimensions", starts * dimension, limits.MAX_NUMBERS)
        limits.check_search(size, dimension, runs=min(starts, max(1, FLOCK_ROWS // size)))
        if (
            index
            and self._stages[index].diverse
            and self._starts(index - 1) > DIVERSE_POOL * limits.MAX_DIVERSE_STARTS
        ):
            limits.at_most("starts, with diverse,", starts, limits.MAX_DIVERSE_STARTS)

    def _size(self, index: int) -> int:
        return self._stages[index].population or self._setup.population or 64

    def _starts(self, index: int) -> int:
        affordable = self._budgets[index] // (MIN_ITERATIONS * self._size(index))
        return max(1, min(affordable, self._stages[index].starts))

    def _begin(self, index: int, round_: int) -> None:
        stage, budget, starts = self._stages[index], self._budgets[index], self._starts(index)
        self._rounds = -(-starts // max(1, FLOCK_ROWS // self._size(index)))
        count = starts // self._rounds
        self._stage, self._round, self._spent, self._budget = index, round_, 0, budget // self._rounds
        self._basis = stage.basis(self._rows)

        runs = round_ * count + np.arange(count)
        parents = runs % len(self._seeds)
        self._origins = self._seeds[parents]
        setups = [self._one_run(stage, run, max(1, self._budget // count)) for run in runs.tolist()]
        self._bounds = np.stack([[setup.space.low, setup.space.high] for setup in setups], axis=1)
        # A run that was not scattered hands on its start, should it find nothing better.
        self._best = self._origins.copy()
        self._best_costs = np.full(count, np.inf) if stage.scatter else self._seed_costs[parents]
        self._engine = make_flock(self._factories[index], setups)
        self.population = self._engine.population

    def _one_run(self, stage: Stage, run: int, budget: int) -> Setup:
        """A run's setup. Its variables are whole points, or with a basis, corrections to its origin."""
        whole, seed = self._setup, self._setup.derived_seed(self._stage, run)
        origin, space, shape = self._seeds[run % len(self._seeds)], whole.space, whole.shape
        if self._basis is None:
            space = space._replace(x0=origin)
        else:
            shape = (self._basis.shape[1], *shape[1:])
            nearest = np.linspace(0, self._rows - 1, shape[0]).round().astype(int)
            unit, low, high = (
                vector.reshape(self._rows, -1)[nearest].ravel()
                for vector in (space.sigma0, space.low - origin, space.high - origin)
            )
            # No box bounds variables with a rebound. The whole points are clipped in any case.
            space = Space(0 * unit, unit, *((low - np.inf, high + np.inf) if stage.rebound else (low, high)))
        jump = stage.scatter * space.sigma0 * np.random.default_rng(seed).normal(size=space.x0.shape)
        start = space.clip(space.x0 + jump).astype(space.x0.dtype)
        space = space._replace(x0=start, sigma0=stage.sigma * space.sigma0)
        return Setup(
            space, shape, stage.population or whole.population, seed, budget, runs=len(self._origins)
        )

    def _as_points(self, variables: np.ndarray, sizes: list[int]) -> np.ndarray:
        """Flat variables as flat points. The first runs have `sizes` rows each."""
        if self._basis is None:
            return variables
        basis = self._basis.astype(variables.dtype)
        width = variables.shape[1] // basis.shape[1]
        with one_blas_thread():
            if basis.size * width**2 <= LARGEST_KRONECKER:
                points = variables @ np.kron(basis.T, np.eye(width, dtype=basis.dtype))
            else:
                points = (basis @ variables.reshape(len(variables), -1, width)).reshape(len(variables), -1)
        points += np.repeat(self._origins[: len(sizes)], sizes, axis=0)
        return points

    def ask(self) -> np.ndarray:
        self._asked, self._sizes = self._engine.ask(), batch_sizes(self._engine, len(self._origins))
        if not isinstance(self._engine, NativeEngine):  # which clips its own
            self._asked = self._asked.clip(*np.repeat(self._bounds, self._sizes, axis=1))
        return self._as_points(self._asked, self._sizes)

    def tell(self, x: np.ndarray, costs: np.ndarray) -> None:
        self._engine.tell(self._asked, costs)
        self._spent, self.population = self._spent + len(costs), self._engine.population
        firsts = np.cumsum([0, *self._sizes[:-1]])
        leaders = firsts + [
            costs[at : at + size].argmin() for at, size in zip(firsts, self._sizes, strict=True)
        ]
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
            order, following = np.argsort(self._found_costs, kind="stable"), self._stages[self._stage + 1]
            if following.diverse:
                order = order[: DIVERSE_POOL * self._starts(self._stage + 1)]
                order = order[_diverse_order(self._found[order] / self._setup.space.sigma0)]
            self._seeds, self._seed_costs = self._found[order], self._found_costs[order]
            self._found, self._found_costs = self._found[:0], self._found_costs[:0]
            self._begin(self._stage + 1, 0)

    @property
    def mean(self) -> np.ndarray | None:
        mean = self._engine.mean
        return None if mean is None else self._as_points(mean[None], [1])[0]

    def get_state(self) -> dict[str, Any] | None:
        inner = self._engine.get_state()
        own = {name: getattr(self, f"_{name}") for name in _SAVED}
        return None if inner is None else own | {"engine": inner}

    def set_state(self, state: dict[str, Any]) -> None:
        self._seeds, self._seed_costs = state["seeds"], state["seed_costs"]
        self._begin(state["stage"], state["round"])
        for name in _SAVED:
            setattr(self, f"_{name}", state[name])
        self._engine.set_state(state["engine"])
        self.population = self._engine.population


def _diverse_order(points: np.ndarray) -> list[int]:
    """For points sorted best first: in turns, the next best and the next most isolated from better ones."""
    distances = np.where(np.tri(len(points), k=-1, dtype=bool), squareform(pdist(points)), np.inf)
    isolated = np.argsort(-distances.min(axis=1), kind="stable").tolist()
    return list(dict.fromkeys(index for rank, lone in enumerate(isolated) for index in (lone, rank)))


_SAVED = ("stage", "round", "spent", "seeds", "seed_costs", "found", "found_costs", "best", "best_costs")
