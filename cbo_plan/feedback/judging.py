"""Trials of laws on perturbed plants: which is the best, and how well it does."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbo_envs.closed_loop.law import Law
from cbo_envs.closed_loop.loop import Plant
from cbo_envs.closed_loop.timing import Timing
from cbo_envs.closed_loop.trials import Outcomes, Trials
from cbo_plan.feedback.linear import error_weights

NEARLY = 1.5  # gentler gains are kept if their squared error is within this factor of the least
FIRST_PLANTS, FINALISTS = 4, 2
ON_THE_PLAN = 0.25  # metres or radians from its end


@dataclasses.dataclass(frozen=True)
class Robustness:
    """Of some perturbed plants that had no part in choosing the gains, the shares that pass the `test`."""

    plants: int
    without_feedback: float
    with_feedback: float
    test: str

    def __str__(self) -> str:
        counts = (round(share * self.plants) for share in (self.without_feedback, self.with_feedback))
        return "Of {} perturbed plants, {} {test} without feedback, and {} with it.".format(
            self.plants, *counts, test=self.test
        )


class Entry(NamedTuple):
    method: str
    law: Law
    share: float  # of the plants that pass
    error: float


class Judge:
    """If the plan itself fails, or the task has no test, a plant passes if it ends where the plan does."""

    def __init__(self, trials: Trials, timing: Timing | None, *, by_success: bool) -> None:
        self._trials, self._timing, self._by_success = trials, timing, by_success

    def race(self, laws: dict[str, Law], plants: Sequence[Plant]) -> list[Entry]:
        """The best few of `laws` on the first plants, with their figures on all."""
        methods = list(laws)
        passes, logs = self._marks(list(laws.values()), plants[:FIRST_PLANTS])
        first = _best(passes.mean(axis=1), np.exp(logs.mean(axis=1)))
        ranked = np.lexsort([logs.mean(axis=1), -passes.mean(axis=1)])
        kept = sorted(list(dict.fromkeys([first, *ranked]))[:FINALISTS])
        passes, logs = passes[kept], logs[kept]
        if len(plants) > FIRST_PLANTS:
            more = self._marks([laws[methods[index]] for index in kept], plants[FIRST_PLANTS:])
            passes, logs = np.hstack([passes, more[0]]), np.hstack([logs, more[1]])
        return [
            Entry(methods[index], laws[methods[index]], float(passed.mean()), float(np.exp(log.mean())))
            for index, passed, log in zip(kept, passes, logs, strict=True)
        ]

    def robustness(self, open_loop: Law, law: Law, plants: Sequence[Plant]) -> Robustness:
        without, with_it = self._marks([open_loop, law], plants)[0].mean(axis=1).tolist()
        return Robustness(
            len(plants), without, with_it, "succeed" if self._by_success else "end where the plan does"
        )

    def _marks(self, laws: list[Law], plants: Sequence[Plant]) -> tuple[np.ndarray, np.ndarray]:
        """Whether each run passes, and the logarithm of its squared error, so that no one plant decides a mean."""
        outcomes = self._trials.run(laws, plants, self._timing)
        squares = (outcomes.mean_squares + outcomes.final_errors**2) @ error_weights(self._trials.task.model)
        return self._passes(outcomes), np.log(np.nan_to_num(squares, nan=np.inf).clip(1e-12, 1e12))

    def _passes(self, outcomes: Outcomes) -> np.ndarray:
        if self._by_success and outcomes.successes is not None:
            return outcomes.successes
        return np.abs(outcomes.final_errors[..., : self._trials.task.model.nv]).max(axis=-1) < ON_THE_PLAN


def best_of(entries: list[Entry]) -> Entry:
    return entries[_best(np.array([e.share for e in entries]), np.array([e.error for e in entries]))]


def _best(shares: np.ndarray, errors: np.ndarray) -> int:
    """Of the laws that pass most often, the first that follows the plan nearly as well as any."""
    errors = np.where(shares == shares.max(), errors, np.inf)
    return int(np.argmax(errors <= NEARLY * errors.min()))
