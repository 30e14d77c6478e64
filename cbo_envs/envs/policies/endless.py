"""A batch of episodes for a learner, which gives the controls step by step. One that is over starts again."""

import jax
import numpy as np

from cbo_envs.backends.simulator import take
from cbo_envs.core import termination
from cbo_envs.core.task import TERMINATION
from cbo_envs.envs.episodes import observe
from cbo_envs.envs.policies.episodes import first_observations, restarted
from cbo_envs.envs.policies.problem import PolicyProblem
from cbo_envs.envs.stepping import MOST_ROWS, get_stepper


class EndlessEpisodes:
    """From the starts that `space` has now, on the problem that it has at each step."""

    def __init__(self, space: PolicyProblem, rng: np.random.Generator) -> None:
        self._space, self._rng, self._starts = space, rng, space.starts
        self._first = first_observations(space.problem.task, space.problem.backend, self._starts)
        origins = rng.integers(len(self._first), size=MOST_ROWS)
        self._states, self.observations = take(self._starts, origins), self._first[origins]
        self._knots = np.zeros(MOST_ROWS, int)
        # The first episodes are cut off at random, so that later ones do not run in step.
        self._lengths = rng.integers(space.problem.task.num_knots, size=MOST_ROWS) + 1

    def step(self, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The costs, `inf` where it diverged; which episodes have ended; and which were only cut off."""
        problem = self._space.problem
        task, weights = problem.task, problem.weights
        stepper = get_stepper(task, problem.backend, MOST_ROWS)
        knot, self._knots = stepper.play(self._states, controls), self._knots + 1
        costs = np.array([weights[name] for name in task.running_names]) @ knot.terms
        if task.can_end_early:
            costs += (
                knot.ended
                * weights[TERMINATION]
                * termination.price_of_an_end(task, task.num_knots - self._knots)
            )
        ended = knot.ended | knot.diverged
        # An observation of the task's own does not show the time left, so to the learner its episodes have no end.
        if not task.has_own_observation and (is_whole := ~ended & (self._knots == task.num_knots)).any():
            costs[is_whole] += np.array(list(weights.values())) @ stepper.terminal(
                take(knot.states, is_whole)
            )
            ended |= is_whole
        is_over = ended | (self._knots == self._lengths)
        seen = np.array(
            observe(task, knot.states, self._knots) if knot.observations is None else knot.observations
        )
        self._states = jax.tree.map(np.array, knot.states)
        if len(rows := np.flatnonzero(is_over)):
            origins = self._rng.integers(len(self._first), size=len(rows))
            self._states = restarted(self._states, rows, self._starts, origins, np.ones(MOST_ROWS, bool))
            seen[rows], self._knots[rows], self._lengths[rows] = self._first[origins], 0, task.num_knots
        self.observations = seen
        return np.where(knot.diverged | np.isnan(costs), np.inf, costs), ended, is_over & ~ended
