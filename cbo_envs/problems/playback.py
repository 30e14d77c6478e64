"""One plan played knot by knot: what rollouts, prefixes, animations and exports are made of."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from cbo_envs.backends.simulator import Simulator, is_wild, stack, take
from cbo_envs.core import extras, termination
from cbo_envs.core.task import TERMINATION, State, Task, Terms


class Moment(NamedTuple):
    step: int
    state: State
    paid: np.ndarray  # the running cost so far, in the order of the task's `term_names`


class Playback:
    """The knots `span` of a plan, by default all, played from `start`.

    Attributes:
        weights: the factor on each term, which `start` carries.
        at_knots: the moments between the knots, with states as batches of one, and with no weights.
        last_step: where it ends: with the span, where the task ended it, or at the last sound knot if it `diverged`.
    """

    def __init__(
        self, simulator: Simulator, start: State, plan: np.ndarray, span: range | None = None
    ) -> None:
        self._simulator, self.plan = simulator, plan
        self.task = task = simulator.task
        span = range(len(plan)) if span is None else span
        bare, self._own_weights = extras.split_weights(task, start)
        self.weights = np.ones(len(task.term_names)) if self._own_weights is None else self._own_weights
        self.at_knots = [Moment(span.start * task.steps_per_knot, stack([bare]), self._vector({}))]
        self.diverged = False
        for knot in span:
            now = self.at_knots[-1]
            with np.errstate(invalid="ignore", over="ignore"):
                after, self.diverged = self._advance(now, task.knot_controls(plan, knot))
            if self.diverged:
                break
            if task.can_end_early and after.state["ended"][0]:
                played = round((after.state["time"][0] - now.state["time"][0]) / task.timestep)
                if not played:
                    self.at_knots.pop()
                self.at_knots.append(after._replace(step=now.step + played))
                break
            self.at_knots.append(after)
        self.last_step = self.at_knots[-1].step
        self._knots_left = span.stop - self.last_step / task.steps_per_knot

    def _vector(self, terms: Terms) -> np.ndarray:
        """The terms of a batch of one, with 0 for those that it lacks."""
        return np.array([float(terms[name][0]) if name in terms else 0.0 for name in self.task.term_names])

    def _advance(self, now: Moment, controls: np.ndarray) -> tuple[Moment, bool]:
        state, terms, diverged = self._simulator.advance(now.state, controls[None])
        if self.task.can_end_early:
            del terms[TERMINATION]  # it counts among the `final_terms`
        return Moment(now.step + len(controls), state, now.paid + self._vector(terms)), bool(diverged[0])

    def last_control(self) -> np.ndarray:
        knot, step = divmod(max(self.last_step - 1, 0), self.task.steps_per_knot)
        with np.errstate(invalid="ignore", over="ignore"):
            return self.task.knot_controls(self.plan, knot)[step]

    def final_terms(self) -> np.ndarray:
        """The terminal cost and the whole price of ending early, with no weights."""
        terminal = self._simulator.terminal(self.at_knots[-1].state, self.last_control()[None])
        return self._vector(termination.with_forfeit(self.task, terminal, self._knots_left))

    def terms(self) -> dict[str, float]:
        """All that a whole plan has paid, with no weights."""
        with np.errstate(invalid="ignore", over="ignore"):
            totals = self.at_knots[-1].paid + self.final_terms()
        return dict(zip(self.task.term_names, totals.tolist(), strict=True))

    def running_cost(self) -> float:
        """The weighted cost of the whole span, without the terminal cost. It is `inf` if anything failed."""
        paid = self.at_knots[-1].paid
        if self.diverged or not np.isfinite(paid).all():
            return np.inf
        forfeit = termination.forfeit(self.task, self._knots_left)
        return float(self.weights @ (paid + self._vector({TERMINATION: [forfeit]})))

    def end(self) -> State:
        """The last state, to go on from."""
        return extras.join_weights(self.task, take(self.at_knots[-1].state, 0), self._own_weights)

    def at(self, steps: np.ndarray) -> list[Moment]:
        """The moments of a whole plan after these numbers of steps, which must not fall. Their costs are weighted."""
        task, now, moments = self.task, self.at_knots[0], []
        for step in steps:
            # Single steps round differently from whole knots, and an unstable system would show it. So they
            # only fill in between the rollout's own states.
            knot, within = divmod(int(step), task.steps_per_knot)
            if step == self.last_step:
                now = self.at_knots[-1]
            elif self.at_knots[knot].step > now.step:
                now = self.at_knots[knot]
            if step > now.step:
                for control in task.knot_controls(self.plan, knot)[now.step % task.steps_per_knot : within]:
                    now = self._advance(now, control[None])[0]
            moments.append(Moment(now.step, take(now.state, 0), self.weights * now.paid))
        return moments


@dataclasses.dataclass(frozen=True)
class Rollout:
    """One plan, played.

    If it diverged, the arrays end at the last sound knot and the cost is `inf`. If the task's `terminate` ended it,
    they end at that moment.
    """

    times: np.ndarray  # (num_knots + 1,)
    states: State  # the task's state at each of those times, along the first axis of every leaf
    controls: np.ndarray  # (num_knots, nu): the plan
    terms: dict[str, float]  # they add up to the cost
    cost: float
    success: bool | None  # None if the task has no test of success
    terminated: bool = False
    violations: dict[str, float] = dataclasses.field(default_factory=dict)  # each constraint's worst value

    @property
    def feasible(self) -> bool:
        return all(value <= 0 for value in self.violations.values())

    @classmethod
    def of(cls, played: Playback, violations: dict[str, float]) -> Self:
        task, terms = played.task, played.terms()
        states = stack([take(_without_reference(task, moment.state), 0) for moment in played.at_knots])
        terminated = not played.diverged and termination.shows_end(task, terms)
        failed = played.diverged or is_wild(played.plan[None])[0] or not np.isfinite(sum(terms.values()))
        if failed:
            terms = dict.fromkeys(terms, np.inf)
        if (success := task.verdict(terms, take(states, -1))) is not None:
            success = bool(success) and all(value <= 0 for value in violations.values())
        if not failed:
            weighted = zip(terms.items(), played.weights.tolist(), strict=True)
            terms = termination.as_reported(task, {name: factor * term for (name, term), factor in weighted})
        times = task.knot_interval * np.array(
            [moment.step / task.steps_per_knot for moment in played.at_knots]
        )
        return cls(times, states, played.plan, terms, sum(terms.values()), success, terminated, violations)


def _without_reference(task: Task, state: State) -> State:
    """It is the same at every knot, and may be large."""
    if not task.state_has_extras:
        return state
    return {field: value for field, value in state.items() if field not in extras.REFERENCE_FIELDS}
