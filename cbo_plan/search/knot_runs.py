"""A plan as a run of a system whose state is the robot's and the last knot, and whose command is the next knot."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cbo_envs.backends.selection import get_simulator
from cbo_envs.backends.simulator import batch_of, take
from cbo_envs.closed_loop.feedback import errors_from
from cbo_envs.core import derived_tasks, extras
from cbo_envs.core.mujoco_task import as_mujoco
from cbo_envs.core.task import State, Terms
from cbo_plan.search.state import Search

PEAK_SECONDS = 0.02  # a constraint has a peak for each stretch of this length


class KnotRun(NamedTuple):
    states: list[State]  # at the start of each interval, and at the end
    knots: np.ndarray  # likewise
    peaks: list[np.ndarray]  # of each interval, and of the end

    @property
    def commands(self) -> np.ndarray:
        return self.knots[1:]

    @property
    def is_feasible(self) -> bool:
        return all(np.all(peaks <= 0) for peaks in self.peaks)


class Scored(NamedTuple):
    """An interval or the end, for a batch."""

    terms: np.ndarray  # the task's own, weighted
    peaks: np.ndarray  # of each number of each constraint
    costs: np.ndarray  # with the search's penalties. They are `inf` where it failed or ended early


class KnotPlayer:
    """For a search's problem, on one of its backends. A linear plan's last command does nothing."""

    def __init__(self, search: Search, backend: str) -> None:
        self.task = task = as_mujoco(derived_tasks.base_task(search.problem.task))
        self.backend = backend
        self._weights, self._is_linear = search.problem.weights, task.interpolation == "linear"
        with_values = derived_tasks.with_value_terms(task) if task.constraint_names else task
        self._simulator = get_simulator(with_values, backend)
        self._start = extras.split_weights(task, search.problem.start)[0]
        self.bounds = [self.knots_of(side)[1:] for side in search.bounds]

    def knots_of(self, plan: np.ndarray) -> np.ndarray:
        return np.vstack([plan, plan[-1:]] if self._is_linear else [self._start["ctrl"], plan])

    def plan_of(self, run: KnotRun) -> np.ndarray:
        return run.knots[:-1] if self._is_linear else run.commands

    def errors(self, run: KnotRun, row: int, states: State, knots: np.ndarray) -> np.ndarray:
        return np.hstack([errors_from(self.task.model, run.states[row], states), knots - run.knots[row]])

    def advance(
        self, row: int, states: State, knots: np.ndarray, commands: np.ndarray
    ) -> tuple[State, Scored]:
        task, steps = self.task, self.task.steps_per_knot
        shares = np.arange(steps) / steps * (row < task.num_knots - 1) if self._is_linear else np.ones(steps)
        controls = (1 - shares[:, None]) * knots[:, None] + shares[:, None] * commands[:, None]
        if task.constraint_names:
            after, table, diverged = self._simulator.trace(states, controls)
            scored = self._scored(self._simulator.task.running_names, table, task.timestep)
        else:
            after, terms, diverged = self._simulator.advance(states, controls)
            scored = self._of_sums(terms, len(knots))
        scored.costs[diverged | after.get("ended", False)] = np.inf
        return after, scored

    def remembering(self, states: State, knots: np.ndarray, commands: np.ndarray) -> State:
        """States whose `control_change` is that to `commands`. A linear plan really pays for it a knot later."""
        if "previous_control" not in states:
            return states
        return states | {"previous_control": 2 * knots - commands if self._is_linear else knots}

    def end(self, states: State) -> Scored:
        return self._of_sums(self._simulator.terminal(states), len(states["time"]))

    def _of_sums(self, terms: Terms, count: int) -> Scored:
        return self._scored(terms, np.reshape(list(terms.values()), (len(terms), count, 1)), 1.0)

    def _scored(self, names: Iterable[str], table: np.ndarray, seconds: float) -> Scored:
        """`table` is `(terms, batch, steps)`."""
        is_own = np.array([name in self.task.term_names for name in names], bool)
        penalized = (derived_tasks.excess_term(name.rpartition("/")[0]) for name in names)
        factors = seconds * np.array(
            [
                self._weights[name if own else other]
                for name, other, own in zip(names, penalized, is_own, strict=True)
            ]
        )
        values, steps = table[~is_own].clip(derived_tasks.MINUS_INFINITY), table.shape[2]
        stretches = np.array_split(
            values, min(steps, math.ceil(steps * self.task.timestep / PEAK_SECONDS)), axis=2
        )
        terms = table[is_own].sum(axis=2).T * factors[is_own]
        costs = terms.sum(axis=1) + factors[~is_own] @ values.clip(0).sum(axis=2)
        peaks = np.vstack([stretch.max(axis=2) for stretch in stretches]).T
        return Scored(terms, peaks, np.where(np.isnan(costs), np.inf, costs))

    def play(
        self, knots: np.ndarray, around: KnotRun | None = None, gains: np.ndarray | None = None
    ) -> list[tuple[KnotRun, float]]:
        """The run and the cost of each of a batch. With `gains`, the error from the run `around` corrects it."""
        count, knots, (low, high) = len(knots), knots.copy(), self.bounds
        states, scores = [batch_of([self._start], np.zeros(count, int))], []
        for row in range(self.task.num_knots):
            commands = knots[:, row + 1]
            if around is not None and gains is not None:
                commands -= np.nan_to_num(self.errors(around, row, states[-1], knots[:, row])) @ gains[row].T
            np.clip(commands, low[row], high[row], out=commands)
            after, scored = self.advance(row, states[-1], knots[:, row], commands)
            states.append(after)
            scores.append(scored)
        scores.append(self.end(states[-1]))
        costs = np.sum([scored.costs for scored in scores], axis=0).tolist()
        return [
            (
                KnotRun([take(at, one) for at in states], knots[one], [at.peaks[one] for at in scores]),
                costs[one],
            )
            for one in range(count)
        ]
