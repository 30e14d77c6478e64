"""Runs a learner against the clock: it slows down towards the end, keeps its best actor, and stops when that stalls."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from cbo_opt.checkpoints import leaves
from cbo_plan.learning.networks import Network
from cbo_plan.learning.ppo import Learner, pace_at

TRIALS, TRIAL_SECONDS = 15, (15.0, 60.0)  # in a whole training; and the least and most between two of them
STALLED, PATIENCE = 0.003, 6  # a gain in the score, as a share; and the least trials in which to reach it
# Scores that scatter by more show steps that are too long, and will still rise as those shorten.
STEADY = 0.03
LANDING = 1.15  # after a stall, it slows down until it has had this many times the work so far
_TIMES = ("seconds", "cpu_seconds", "landing")


@dataclasses.dataclass
class Training:
    """
    Attributes:
        trial: scores the learner's present actor. More is better.
        best, scores: the actor with the best score so far, and that of each trial.
        seconds, cpu_seconds: spent so far, also before it was resumed.
        landing: the seconds at which it ends, once it has stalled.
    """

    learner: Learner
    trial: Callable[[], float]
    best: Network
    scores: list[float] = dataclasses.field(default_factory=list)
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    landing: float = math.inf
    share: float = 0.0

    def rounds(self, improve: Callable[[float], None], max_seconds: float) -> Iterator[bool]:
        """`improve` makes a round of the learner at a pace. After each, this yields whether a trial was made."""
        started, tried_at = time.perf_counter() - self.seconds, self.seconds
        cpu_started = time.process_time() - self.cpu_seconds
        self.share = self.seconds / min(max_seconds, self.landing)
        while self.share < 1 or not self.scores:
            improve(pace_at(self.share))
            self.seconds, self.cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
            self.share = self.seconds / min(max_seconds, self.landing)
            is_due = self.share >= 1 or self.seconds > tried_at + np.clip(
                max_seconds / TRIALS, *TRIAL_SECONDS
            )
            if is_due:
                self._try()
                tried_at = self.seconds
            yield is_due

    def _try(self) -> None:
        self.scores.append(self.trial())
        if self.scores[-1] >= max(self.scores):
            self.best = jax.device_get(self.learner.actor.network)
        recent = max(PATIENCE, len(self.scores) // 2)
        earlier, latest = max(self.scores[:-recent], default=math.nan), self.scores[-recent:]
        if max(latest) < earlier + STALLED * abs(earlier) and np.ptp(latest) < STEADY * abs(earlier):
            self.landing = min(self.landing, LANDING * self.seconds)

    def arrays(self) -> dict[str, Any]:
        """All that `restore` needs."""
        counts = {key: np.array(getattr(self, key)) for key in ("scores", *_TIMES)}
        return (
            leaves.named((self.learner.state, self.best)) | counts | {"steps": np.array(self.learner.steps)}
        )

    def restore(self, arrays: dict[str, Any]) -> None:
        self.learner.state, best = leaves.restored((self.learner.state, self.best), arrays)
        self.best = jax.device_get(best)
        self.scores, self.learner.steps = arrays["scores"].tolist(), int(arrays["steps"])
        self.seconds, self.cpu_seconds, self.landing = (float(arrays[key]) for key in _TIMES)
