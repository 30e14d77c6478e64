"""What all searches have in common: rules for stopping, rows of history, and an outcome."""

import contextlib
import dataclasses
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cbo_common import checks

Callbacks = Callable[[Any], Any] | Sequence[Callable[[Any], Any]]
HISTORY = np.dtype(
    [("evaluations", np.int64)] + [(name, float) for name in ("seconds", "best_cost", "mean_cost", "spread")]
)
SPREAD_SAMPLE = 64  # the history's spread comes from about this many evenly spaced points


@dataclasses.dataclass(frozen=True)
class Outcome:
    x: np.ndarray
    cost: float
    evaluations: int
    iterations: int
    # "max_evals", "max_iterations", "max_seconds", "target_cost", "stall", "callback" or "interrupted"
    stop_reason: str


class StopRules:
    """A caller's reasons to stop early, checked. The clock starts now."""

    def __init__(self, max_seconds: float | None, target_cost: float | None, callback: Callbacks) -> None:
        for name, value, lowest in (("max_seconds", max_seconds, 0), ("target_cost", target_cost, -math.inf)):
            if value is not None:
                checks.number(name, value, low=lowest)
        several: Any = callback if np.iterable(callback) else [callback]
        self.callbacks = [] if callback is None else list(several)
        if not all(map(callable, self.callbacks)):
            raise ValueError(f"callback must be a function or a list of functions, got {callback!r:.60}.")
        self._max_seconds, self._target_cost, self._started = max_seconds, target_cost, time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def callback_stops(self, search: Any) -> bool:
        answers = [callback(search) for callback in self.callbacks]
        return any(isinstance(answer, bool | np.bool_) and answer for answer in answers)

    def reason(self, best_cost: float, **others: bool) -> str | None:
        """The name of the first rule that holds, among these and `others`."""
        rules = {
            "target_cost": self._target_cost is not None and best_cost <= self._target_cost,
            **others,
            "max_seconds": self._max_seconds is not None and self.seconds >= self._max_seconds,
        }
        return next((name for name, holds in rules.items() if holds), None)


def mean_cost_and_spread(x: np.ndarray, costs: np.ndarray) -> tuple[float, float]:
    """The last two columns of a batch's row of history."""
    finite = costs[np.isfinite(costs)]
    with np.errstate(over="ignore"):
        spread = np.sqrt(x[:: max(1, len(x) // SPREAD_SAMPLE)].var(axis=0).mean())
        return finite.mean() if len(finite) else np.inf, spread


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C waits for the end of the block, which so leaves nothing half done. A second one does not wait."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, signal.default_int_handler))
    try:
        yield
    finally:
        was_pressed = signal.signal(signal.SIGINT, signal.default_int_handler) is signal.default_int_handler
    if was_pressed:
        raise KeyboardInterrupt
