"""What `stabilize` does for a successful plan with no contacts, if plants miss its end or fall after it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from cbo_envs import Problem, Randomization
from cbo_envs.closed_loop.law import Law
from cbo_envs.closed_loop.loop import Plant
from cbo_envs.closed_loop.timing import Timing
from cbo_envs.closed_loop.trials import Trials
from cbo_envs.core.task import State
from cbo_plan.feedback import landing
from cbo_plan.feedback.aim import Aim, aim_at_rest, find_aim, is_content_with
from cbo_plan.feedback.candidates import Candidates
from cbo_plan.feedback.easing import Easing
from cbo_plan.feedback.judging import Entry, Judge, best_of
from cbo_plan.feedback.resting import Rest, is_caught

GOOD_ENOUGH = 0.75  # of the plants. An eased motion that does so well is kept, since it can also be held


@dataclasses.dataclass(frozen=True)
class Ending:
    """Laws are judged on `plants`, and tuned on others that are drawn from `worlds` and `substeps`."""

    problem: Problem
    trials: Trials
    judge: Judge
    plants: Sequence[Plant]
    worlds: Randomization
    substeps: Sequence[int]
    scales: np.ndarray
    timing: Timing | None
    rng: np.random.Generator

    def mend(
        self,
        entries: list[Entry],
        plain: Law,
        states: list[np.ndarray],
        end: State,
        balanced: tuple[Rest, np.ndarray] | None,
    ) -> Entry:
        """The best of `entries`, which follow the `plain` law along its whole `states`, or something better."""
        model, best = self.trials.task.model, best_of(entries)
        if best.share == 1 and (balanced is None or is_caught(model, balanced[0], plain, states[-1])):
            return best
        aim = find_aim(self.trials, end, self.rng)
        if balanced is None or not is_content_with(model, aim, end, balanced[0]):
            return self._landed(entries, aim)
        rest, mending = balanced
        motion = Easing(model, rest._asdict(), self.scales).run(plain, states)
        laws = Candidates(self.problem, *motion, self.scales, self.timing).from_derivatives()
        named = {f"{method}, on a motion eased to end at rest": law for method, law in laws.items()}
        eased = self._landed(self.judge.race(named, self.plants), aim_at_rest(aim, mending))
        if eased.share >= GOOD_ENOUGH:
            return eased
        return max(self._landed(entries, aim), eased, key=lambda entry: entry.share)

    def _landed(self, entries: list[Entry], aim: Aim) -> Entry:
        best, closest = best_of(entries), min(entries, key=lambda entry: entry.error)
        if best.share == 1 or self.timing is not None:
            return best
        tuned = landing.land(
            self.trials, closest.law, best.law, aim, self.worlds, self.substeps, self.scales, self.rng
        )
        if tuned is None:
            return best
        return self.judge.race({f"{closest.method}, with a tuned landing": tuned}, self.plants)[0]
