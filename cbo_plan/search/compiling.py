"""The time that this process has spent on JAX's compilations, which a search's history leaves out."""

import functools
from typing import Any

import jax


class _Clock:
    """Spans are reported as they end, so one that holds others comes after them."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._spans: list[tuple[float, float]] = []

    def __call__(self, event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            while self._spans and self._spans[-1][1] > start_time:
                first, last = self._spans.pop()
                self.seconds -= last - first
                start_time = min(start_time, first)
            self._spans.append((start_time, end_time))
            self.seconds += end_time - start_time


@functools.cache
def _clock() -> _Clock:
    jax.monitoring.register_event_time_span_listener(clock := _Clock())
    return clock


def compiling_seconds() -> float:
    """Since the first call."""
    return _clock().seconds
