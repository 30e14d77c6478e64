"""Optimizers from nevergrad."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from cbo_common import checks
from cbo_opt import Setup

from .library import EXTRA, LibraryEngine

MAX_WORKERS = 100_000  # each point is a Python object of some kilobytes
WIDEST_SAMPLED_BOX = 10  # in units of sigma0


def import_nevergrad() -> Any:
    """nevergrad, mended for NumPy 2.4.

    NGOpt's surrogate model calls `float` on an array of one number, which NumPy no longer allows.
    """
    import nevergrad
    from nevergrad.optimization import metamodel

    metamodel.float = lambda value: float(np.asarray(value).item())
    return nevergrad


class Nevergrad(LibraryEngine):
    """`nevergrad:NAME`. The population is nevergrad's `num_workers`, 1 by default as in the library.

    Args:
        bound_method: nevergrad's `method` of `set_bounds`, by default its own.
        full_range_sampling: draw first populations from the whole box, as nevergrad does by default. Here that
            is the default where `sigma0` is at least a tenth of the box, and so does not ask for a local search.
    """

    variants = ("NGOpt", "TwoPointsDE", "PSO", "OnePlusOne")
    requires = ("nevergrad", EXTRA)
    uses_global_generators = True
    shrinks_costs = True
    has_stop_rules = True

    def __init__(
        self,
        setup: Setup,
        variant: str,
        bound_method: str = "bouncing",
        full_range_sampling: bool | None = None,
    ) -> None:
        checks.choice("bound_method", bound_method, ("bouncing", "clipping"))
        if full_range_sampling is not None:
            full_range_sampling = checks.flag("full_range_sampling", full_range_sampling)
        self._variant, self._bound_method, self._full_range = variant, bound_method, full_range_sampling
        self._lowest, self._since_gain = np.inf, 0
        super().__init__(setup)

    def _parametrization(self, ng: Any) -> Any:
        point = ng.p.Array(init=np.zeros(len(self.low)))
        widest = float((self.high - self.low).max()) / self.own_spread
        if self._full_range and np.isinf(widest):
            raise ValueError("full_range_sampling needs finite bounds on every coordinate.")
        if self.is_bounded:
            is_global = widest <= WIDEST_SAMPLED_BOX + 1e-9 and self.setup.initial_population is None
            low, high = (side if np.isfinite(side).any() else None for side in (self.low, self.high))
            point.set_bounds(
                low, high, self._bound_method, is_global if self._full_range is None else self._full_range
            )
        point.random_state = np.random.RandomState(self.setup.derived_seed())
        return point

    def start(self) -> None:
        self.population = self.setup.population or 1
        if self.population > MAX_WORKERS:
            raise ValueError(
                f"population is {self.population:,}, and the limit for nevergrad is {MAX_WORKERS:,}."
            )
        ng = import_nevergrad()
        self._variant = checks.any_case("nevergrad optimizer", self._variant, sorted(ng.optimizers.registry))
        method = ng.optimizers.registry[self._variant]
        config = method.config() if isinstance(method, ng.optimizers.base.ConfiguredOptimizer) else {}
        scale = config.get("scale")  # such as MilliCMA's. It may name a rule, and the start "QO" ignores it.
        if isinstance(scale, int | float) and scale > 0 and config.get("initialization") != "QO":
            self.allow_for_spread(scale)
        point, budget = self._parametrization(ng), max(self.setup.budget, self.population)
        try:
            self._optimizer = method(point, budget, self.population)
            parts = _parts(self._optimizer, ng.optimizers.base.Optimizer)
        except (ValueError, AssertionError) as error:
            advice = " Try population=1." if self.population > 1 else ""
            raise ValueError(f"nevergrad:{self._variant} cannot start: {error}.{advice}") from error
        cma_parts = [part for part in parts if isinstance(part, ng.optimizers._CMA)]
        full = [part.dimension for part in cma_parts if not part._config.diagonal]
        self.setup.check_size(self.population, matrix_rows=max(full, default=0))
        self._threaded = [part for part in parts if part.recast]
        for part in self._threaded:
            part.register_callback("ask", self._refuse_second_ask)

    def _refuse_second_ask(self, part: Any) -> None:
        """A part that wraps a sequential solver would wait for ever if asked twice before a tell."""
        if part.no_parallelization and part._asked:
            raise ValueError(
                f"nevergrad:{self._variant} uses {part.name}, which takes one point at a time, so it cannot "
                f"give a batch of {self.population}. Use population=1."
            )

    def sample(self) -> np.ndarray:
        def ask_all() -> list[Any]:
            return [self._optimizer.ask() for _ in range(self.population)]

        self._asked = _in_daemon_thread(ask_all) if self._threaded else ask_all()
        return np.array([candidate.value for candidate in self._asked])

    def update(self, y: np.ndarray, costs: np.ndarray) -> None:
        for candidate, cost in zip(self._asked, costs.tolist(), strict=True):
            self._optimizer.tell(candidate, cost)
        self._since_gain = 0 if costs.min() < self._lowest else self._since_gain + len(costs)
        self._lowest = min(self._lowest, costs.min())

    @property
    def converged(self) -> bool:
        """nevergrad has no stop rule. This is pycma's span of stagnation, counted in evaluations.

        A batch may be a single point of a population that nevergrad keeps inside, usually of 30 or 40.
        """
        return self._since_gain >= 100 * (max(self.population, 40) + len(self.low) ** 1.5)

    def adopt(self, y: np.ndarray, costs: np.ndarray) -> bool:
        from nevergrad.common.errors import TellNotAskedNotSupportedError

        if self._threaded:
            return False
        # Where its population is larger than ours, nevergrad draws the rest around its own start.
        x = self.from_library(y)
        self.center_on(x[costs.argmin()])
        y = self.to_library(x)
        self._asked = [
            self._optimizer.parametrization.spawn_child(new_value=row.clip(self.low, self.high)) for row in y
        ]
        try:
            self.update(y, costs)
        except TellNotAskedNotSupportedError:
            return False
        return True


def _parts(optimizer: Any, base: type) -> list[Any]:
    """An optimizer and all those nested in it."""
    found, queue = {}, [optimizer]
    while queue:
        item = queue.pop()
        if isinstance(item, list | tuple):
            queue += [element for element in item if isinstance(element, base)]
        elif isinstance(item, base) and id(item) not in found:
            found[id(item)] = item
            queue += [getattr(item, "optim", None), *vars(item).values()]  # `optim` is chosen on first use
    return list(found.values())


def _in_daemon_thread(function: Callable[[], Any]) -> Any:
    """Call `function` so that the threads it starts are daemons too, and cannot keep Python from exiting."""
    outcome: list[Any] = []

    def call() -> None:
        try:
            outcome.append(function())
        except Exception as error:
            outcome.append(error)

    thread = threading.Thread(target=call, daemon=True)
    thread.start()
    thread.join()
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]
