"""Optimizers from nevergrad."""

import contextlib
import random
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cbo_opt import Setup, checks
from cbo_opt.loop import DEFAULT_MAX_EVALS

from .library import EXTRA, LibraryEngine

_global_generators = threading.RLock()


def import_nevergrad() -> Any:
    """nevergrad, mended for NumPy 2.4.

    NGOpt's surrogate model calls `float` on an array of one number, which NumPy no longer allows.
    """
    import nevergrad
    from nevergrad.optimization import metamodel

    metamodel.float = lambda value: float(np.asarray(value).item())
    return nevergrad


class Nevergrad(LibraryEngine):
    """`nevergrad:NAME`. The population is nevergrad's `num_workers`, 1 by default as in the library."""

    variants = ("NGOpt", "TwoPointsDE", "PSO", "OnePlusOne")
    requires = ("nevergrad", EXTRA)

    def __init__(self, setup: Setup, variant: str) -> None:
        self._variant = variant
        seed = setup.derived_seed()
        self._generators: tuple[Any, Any] = (
            np.random.RandomState(seed).get_state(),
            random.Random(seed).getstate(),
        )
        super().__init__(setup)

    @contextlib.contextmanager
    def _own_generators(self) -> Iterator[None]:
        """Parts of nevergrad draw from the global generators. Lend it private ones."""

        def swap() -> None:
            outer = np.random.get_state(), random.getstate()
            np.random.set_state(self._generators[0])
            random.setstate(self._generators[1])
            self._generators = outer

        with _global_generators:
            swap()
            try:
                yield
            finally:
                swap()

    def start(self) -> None:
        with self._own_generators():
            ng = import_nevergrad()

            self._variant = checks.any_case(
                "nevergrad optimizer", self._variant, sorted(ng.optimizers.registry)
            )
            self.population = self.setup.population or 1
            point = ng.p.Array(init=np.zeros(len(self.low)))
            if self.is_bounded:
                low, high = (side if np.isfinite(side).any() else None for side in (self.low, self.high))
                point.set_bounds(
                    low, high, method="clipping", full_range_sampling=False
                )  # start at x0, like every other method
            point.random_state = np.random.RandomState(self.setup.derived_seed())
            budget = self.setup.max_evals or DEFAULT_MAX_EVALS
            try:
                self._optimizer = ng.optimizers.registry[self._variant](point, budget, self.population)
                parts = _parts(self._optimizer, ng.optimizers.base.Optimizer)
            except (ValueError, AssertionError) as error:
                raise ValueError(
                    f"nevergrad:{self._variant} cannot start: {error}. Try population=1."
                ) from error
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

        with self._own_generators():
            self._asked = _in_daemon_thread(ask_all) if self._threaded else ask_all()
        return np.array([candidate.value for candidate in self._asked])

    def update(self, y: np.ndarray, costs: np.ndarray) -> None:
        with self._own_generators():
            for candidate, cost in zip(self._asked, costs.tolist(), strict=True):
                self._optimizer.tell(candidate, cost)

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
