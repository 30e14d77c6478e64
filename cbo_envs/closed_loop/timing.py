"""Commands that come at a rate, and late."""

import collections
import dataclasses

import numpy as np

from cbo_envs.closed_loop.loop import Pilot
from cbo_envs.core.task import State


@dataclasses.dataclass(frozen=True)
class Timing:
    """A command is computed every `period` physics steps, and acts `lag` steps later. Neither need be whole."""

    period: float
    lag: float = 0.0

    def samples(self, steps: int) -> np.ndarray:
        """The steps below `steps` at whose start the state is measured."""
        due = np.round(np.arange(np.ceil(steps / self.period) + 1) * self.period).astype(int)
        return due[due < steps]


class TimedPilot:
    """Another pilot's commands, held and late. Until the first arrives, the plants get `idle`."""

    def __init__(self, pilot: Pilot, timing: Timing, steps: int, idle: np.ndarray) -> None:
        self._pilot, self.candidates = pilot, pilot.candidates
        self._samples, self._lag = set(timing.samples(steps).tolist()), round(timing.lag)
        self._on_their_way: collections.deque[tuple[int, np.ndarray]] = collections.deque()
        self._acting = idle

    def controls(self, step: int, share: float, states: State) -> np.ndarray:
        if not share:
            command = self._pilot.controls(step, share, states)
            if step in self._samples:
                self._on_their_way.append((step + self._lag, command))
            if self._on_their_way and self._on_their_way[0][0] == step:
                self._acting = self._on_their_way.popleft()[1]
            self._acting = np.broadcast_to(self._acting, command.shape)
        return self._acting
