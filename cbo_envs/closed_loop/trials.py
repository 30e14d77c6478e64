"""Scores closed loops by the task's costs, on plants that differ from the task's model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbo_envs.backends.c_costs import PIECE, RecordedCosts, derive
from cbo_envs.backends.course import Course, starts_of
from cbo_envs.backends.selection import get_simulator
from cbo_envs.backends.simulator import is_wild
from cbo_envs.closed_loop.law import Law, LawPilot
from cbo_envs.closed_loop.loop import Loop, Pilot, Plant
from cbo_envs.closed_loop.timing import TimedPilot, Timing
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.models import random_models
from cbo_envs.problems.problem import Problem
from cbo_envs.problems.robust import Randomization
from cbo_envs.support import mujoco_log


class Outcomes(NamedTuple):
    """Arrays `(laws, plants, ...)`. A run that diverged has `inf` for its cost and its errors."""

    costs: np.ndarray
    successes: np.ndarray | None  # None if the task has no test of success
    mean_squares: np.ndarray  # of each number of the error, over the plan's steps
    final_errors: np.ndarray


class Trials:
    """Running costs are taken at the task's own steps, and their `control_change` is that of `plan`."""

    def __init__(self, problem: Problem, plan: np.ndarray) -> None:
        assert isinstance(problem.task, MujocoTask)
        self.task, self._problem, self._plan = problem.task, problem, plan
        self._costs = RecordedCosts(problem.task)

    def draw(self, spread: Randomization, substeps: Sequence[int], rng: np.random.Generator) -> list[Plant]:
        """`spread.samples` random plants, which take their `substeps` in turn."""
        model, plants = self.task.model, []
        random_models.check_effects(model, friction=spread.friction, gain=spread.gain)
        draw_model = random_models.Drawer(model, spread.mass, spread.friction, spread.gain)
        for index in range(spread.samples):
            start = self.task.perturb(self._problem.start, spread.start_noise, rng)
            plants.append(Plant(start | {"model": draw_model(rng)}, substeps[index % len(substeps)]))
        return plants

    def terminal(self, states: State) -> Terms:
        return get_simulator(self.task, "mujoco").terminal(states)

    def run(self, laws: Sequence[Law], plants: Sequence[Plant], timing: Timing | None = None) -> Outcomes:
        """With no `timing`, a plant gets a new command at each of its own steps."""
        pilot = LawPilot(self.task.model, laws)
        timed = TimedPilot(pilot, timing, laws[0].steps, self._plan[0]) if timing else pilot
        costs, successes, loop = self.score(timed, plants)
        squares = np.where(loop.stopped.reshape(*loop.shape, 1), np.inf, pilot.squares / loop.step)
        return Outcomes(costs, successes, squares, pilot.final_errors(loop.states, loop.stopped))

    def score(self, pilot: Pilot, plants: Sequence[Plant]) -> tuple[np.ndarray, np.ndarray | None, Loop]:
        """The costs and successes `(candidates, plants)` of any pilot over the horizon, and the loop at its end."""
        task, loop = self.task, Loop(self._costs.model, pilot, plants)
        count, steps = len(loop.stopped), task.num_knots * task.steps_per_knot
        self._costs.bind(loop.batch)
        plans = np.broadcast_to(self._plan, (count, *task.shape))
        course = Course.of_plans(task, starts_of([self._problem.start]), np.zeros(count, int), plans)
        with mujoco_log.quiet(), np.errstate(invalid="ignore", over="ignore"):
            parts = [self._play(loop, course, min(PIECE, steps - first)) for first in range(0, steps, PIECE)]
            parts.append(self._costs.terminal(loop.batch, course, steps, loop.stopped))
            terms = {name: sum(part.get(name, 0) for part in parts) for name in task.term_names}
            failed = (loop.stopped & ~course.ended) | ~np.isfinite(sum(terms.values()))
            total = sum(factor * terms[name] for name, factor in self._problem.weights.items())
            terms = {name: np.where(failed, np.inf, term) for name, term in terms.items()}
            successes = task.verdict(terms, loop.states)
        costs = np.where(failed, np.inf, total).reshape(loop.shape)
        return costs, None if successes is None else np.reshape(np.asarray(successes), loop.shape), loop

    def _play(self, loop: Loop, course: Course, steps: int) -> Terms:
        first, is_sound = loop.step, np.empty((len(loop.stopped), steps), bool)
        seen: dict[str, list[np.ndarray]] = {field: [] for field in ("ctrl", *self._costs.running_fields)}
        for step in range(steps):
            loop.command()
            derive(loop.batch, self._costs.running_fields, loop.stopped)
            for field, values in seen.items():
                values.append(loop.batch.bind(field).copy())
            loop.advance()
            is_sound[:, step] = ~loop.stopped
        fields = {field: np.stack(values, axis=1) for field, values in seen.items()}
        terms = self._costs.running(fields, fields["ctrl"], is_sound, course, first)
        loop.stopped |= course.ended | is_wild(loop.states["qpos"]) | is_wild(loop.states["qvel"])
        return terms
