"""A plan played to chosen physics steps, between the knots too: what animations and exports are made of."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.backends.selection import get_simulator
from cbo_envs.backends.simulator import stack, take
from cbo_envs.core import extras
from cbo_envs.core.task import State, Terms
from cbo_envs.problems.problem import Problem


class Moment(NamedTuple):
    step: int
    state: State
    paid: np.ndarray  # the running cost so far, in the order of the task's `term_names`


def as_knots(problem: Problem, plan: ArrayLike) -> np.ndarray:
    """A finite plan of the problem's shape, from that shape or from a flat one."""
    knots = checks.real_array("plan", plan)
    is_flat = knots.shape == (problem.x0.size,)
    return checks.finite_array("plan", knots.reshape(problem.shape) if is_flat else knots, problem.shape)


class Playback:
    """One rollout, from which the moments between its knots are filled in.

    Attributes:
        last_step: where it ends: at the horizon, where the task `terminated` it, or at the last sound knot if it
            `diverged`.
    """

    def __init__(self, problem: Problem, knots: np.ndarray) -> None:
        self._task, self._knots, self._weights = problem.task, knots, problem.weights
        self._simulator = get_simulator(problem.task, problem.backend)
        start, _ = extras.split_weights(problem.task, problem.start)
        self._at_knots = [Moment(0, stack([start]), self._vector({}))]
        self.diverged = self.terminated = False
        for knot in range(self._task.num_knots):
            now = self._at_knots[-1]
            after, self.diverged = self._advance(now, self._task.knot_controls(knots, knot))
            if self.diverged:
                break
            self.terminated = self._task.termination_cost is not None and bool(after.state["ended"][0])
            if self.terminated:
                played = round((after.state["time"][0] - now.state["time"][0]) / self._task.timestep)
                after = after._replace(step=now.step + played)
            self._at_knots.append(after)
            if self.terminated:
                break
        self.last_step = self._at_knots[-1].step

    def _vector(self, terms: Terms) -> np.ndarray:
        """The weighted terms of a batch of one, with 0 for those that it lacks."""
        return np.array([weight * float(terms.get(name, [0])[0]) for name, weight in self._weights.items()])

    def _advance(self, now: Moment, controls: np.ndarray) -> tuple[Moment, bool]:
        state, terms, diverged = self._simulator.advance(now.state, controls[None])
        if self._task.termination_cost is not None:
            terms = terms | {extras.TERMINATION: [0]}  # it counts among the `final_terms`
        return Moment(now.step + len(controls), state, now.paid + self._vector(terms)), bool(diverged[0])

    def final_terms(self) -> np.ndarray:
        """The terminal cost, and the whole price of ending early."""
        terms = self._simulator.terminal(self._at_knots[-1].state)
        if self.terminated:
            knots_left = self._task.num_knots - self.last_step / self._task.steps_per_knot
            terms[extras.TERMINATION] = terms[extras.TERMINATION] + extras.forfeit(self._task, knots_left)
        return self._vector(terms)

    def at(self, steps: np.ndarray) -> list[Moment]:
        """The moments after these numbers of steps, which must not fall."""
        task, now, moments = self._task, self._at_knots[0], []
        for step in steps:
            # Single steps round differently from whole knots, and an unstable system would show it. So they
            # only fill in between the rollout's own states.
            knot, within = divmod(int(step), task.steps_per_knot)
            if step == self.last_step:
                now = self._at_knots[-1]
            elif self._at_knots[knot].step > now.step:
                now = self._at_knots[knot]
            if step > now.step:
                for control in task.knot_controls(self._knots, knot)[now.step % task.steps_per_knot : within]:
                    now = self._advance(now, control[None])[0]
            moments.append(now._replace(state=take(now.state, 0)))
        return moments
