"""A problem on some plants: their runs, and when and why each fails."""

from collections.abc import Iterator, Sequence

import numpy as np

from cbo_envs import Problem
from cbo_envs.closed_loop.feedback import MOTION_FIELDS, LinearFeedback
from cbo_envs.closed_loop.plants import Plants, Runs
from cbo_envs.closed_loop.scoring import Scores, score
from cbo_envs.closed_loop.turns import position_change
from cbo_envs.core import derived_tasks
from cbo_envs.core.task import TERMINATION, State
from cbo_envs.models import disturbances
from cbo_plan.evaluation.falling import Falls, ends_at_rest
from cbo_plan.evaluation.report import Failure

AFTER_SECONDS = 3.0  # for which a motion that ends at rest must stay up
ON_THE_PLAN = 0.25  # metres or radians from its end
MOST_NUMBERS, MOST_RUNS = 30_000_000, 128  # recorded at once


class Trial:
    """`reference` is the motion that is meant, if there is one. It is the test of a task that has none."""

    def __init__(self, problem: Problem, plants: Plants, reference: LinearFeedback | None) -> None:
        self.problem, self.plants, self.reference, self.task = problem, plants, reference, plants.task
        model = self.task.model
        self._falls = Falls(model)
        self.must_stay_up = reference is not None and ends_at_rest(model, reference)
        self.seconds = self.task.horizon + AFTER_SECONDS * self.must_stay_up
        self._steps = round(self.task.horizon / plants.timestep)
        no_costs = dict.fromkeys(self.task.term_names, 0.0)
        self._tests_costs = self.task.succeeded(no_costs) is not None
        self._has_test = self.task.verdict(no_costs, problem.start) is not None
        # What `Limits` leave is the room for feedback. A report's joints show how much of it is used.
        self._constraints = [
            name for name in self.task.constraint_names if name not in self.task.limit_constraints()
        ]
        self._is_floating = disturbances.floating_base(model) is not None

    @property
    def test(self) -> str:
        without_a_test = "stay up" if self.reference is None else "end where the plan does"
        text = "succeed" if self._has_test else without_a_test
        return f"{text} and are up {AFTER_SECONDS:g} s later" if self.must_stay_up else text

    def play(self, feedbacks: Sequence[LinearFeedback], *, in_lanes: bool = True) -> Iterator[Runs]:
        """All of `feedbacks` on all plants, a few plants at a time. In each group the plants run fastest."""
        model, samples = self.task.model, self.plants.spread.samples
        numbers = self.seconds / self.plants.timestep * (model.nq + model.nv + model.nu)
        size = max(1, min(MOST_RUNS, int(MOST_NUMBERS / numbers)) // len(feedbacks))
        start = self.problem.start | {"ctrl": feedbacks[0].ctrl[0]}
        for first in range(0, samples, size):
            plants = list(range(first, min(first + size, samples)))
            yield run_together(self.plants, feedbacks, start, self.seconds, plants, in_lanes=in_lanes)

    def scores(self, runs: Runs, *, with_costs: bool) -> Scores:
        task = self.task
        is_needed = (
            set(task.step_constraint_names) & set(self._constraints)
            or task.can_end_early
            or self._tests_costs
        )
        return score(self.plants, self.problem.start, runs, with_running=bool(with_costs or is_needed))

    def terms(self, scores: Scores) -> dict[str, np.ndarray]:
        """The task's own, summed. All are `inf` for a run in which one is not finite."""
        terms = {name: np.zeros(len(scores.last["qpos"])) for name in self.task.term_names}
        for name, total in terms.items():
            total += self.task.timestep * np.sum(
                scores.running.get(name, [0.0]), axis=-1
            ) + scores.terminal.get(name, 0)
        is_sound = np.isfinite(sum(terms.values())) & np.isfinite(scores.last["qpos"]).all(axis=1)
        return {name: np.where(is_sound, term, np.inf) for name, term in terms.items()}

    def failures(self, runs: Runs, scores: Scores) -> list[Failure | None]:
        """The earliest of each run."""
        terms = self.terms(scores)
        with np.errstate(invalid="ignore"):
            passes = np.asarray(self.task.verdict(terms, scores.last))
            by_costs = np.asarray(self.task.succeeded(terms))
        failures = []
        for run, plant in enumerate(runs.plants.tolist()):
            found = list(self._faults(runs.qpos[run], scores, run))
            if not all(np.isfinite(term[run]) for term in terms.values()):
                found.append((self.task.horizon, "a cost is not finite"))
            if self._tests_costs and not by_costs[run]:
                found.append((self.task.horizon, "its costs fail the task's test"))
            if self._has_test and not passes[run]:
                found.append((self.task.horizon, "its last state fails the task's test"))
            if found or not self._has_test:  # a flip is no fall, if the task is content with it
                found += self._fall(runs.qpos[run, : self._steps + 1])
            failures.append(Failure(plant, *min(found, key=lambda fault: fault[0])) if found else None)
        return failures

    def _faults(self, qpos: np.ndarray, scores: Scores, run: int) -> Iterator[tuple[float, str]]:
        task, end = self.task, qpos[self._steps]
        yield from _first(np.isnan(qpos).any(axis=1), self.plants.timestep, "the simulation blows up")
        tests = {
            derived_tasks.peak_term(name): f"the constraint {name!r} is broken" for name in self._constraints
        }
        if task.can_end_early:
            tests[TERMINATION] = "the task's terminate ends it"
        for term, reason in tests.items():
            values = (
                scores.running[term][run]
                if term in scores.running
                else np.zeros(self._steps // self.plants.spread.substeps)
            )
            yield from _first(~(np.append(values, scores.terminal[term][run]) <= 0), task.timestep, reason)
        if not self._has_test and self.reference is not None:
            miss = position_change(task.model, self.reference.qpos[-1], end[None])
            if not np.abs(miss).max() < ON_THE_PLAN:
                yield task.horizon, f"it ends over {ON_THE_PLAN:g} m or rad from where the plan does"
        if self.must_stay_up:
            fallen = self._falls.along(qpos, end[None], any_joint=True) & (np.arange(len(qpos)) > self._steps)
            yield from _first(fallen, self.plants.timestep, "it falls after the end")

    def _fall(self, qpos: np.ndarray) -> list[tuple[float, str]]:
        if self.reference is None and not self._is_floating:
            return []
        wanted = qpos[:1] if self.reference is None else self.reference.qpos
        return _first(
            self._falls.along(qpos[:: self.plants.spread.substeps], wanted), self.task.timestep, "it falls"
        )


def run_together(
    plants: Plants,
    feedbacks: Sequence[LinearFeedback],
    start: State,
    seconds: float,
    indices: list[int],
    *,
    in_lanes: bool = True,
) -> Runs:
    """Each of `feedbacks` on each of these plants, at their rate."""
    model, count, rate = plants.task.model, len(indices), plants.spread.rate

    def control(time: float, states: State) -> np.ndarray:
        commands = []
        for index, feedback in enumerate(feedbacks):
            own = {field: states[field][index * count : (index + 1) * count] for field in MOTION_FIELDS}
            commands.append(feedback.controls(model, time / model.opt.timestep, own))
        return np.concatenate(commands)

    in_lanes = in_lanes and plants.fit_into_lanes(start)
    return plants.run(control, start, seconds, rate and 1 / rate, indices * len(feedbacks), in_lanes=in_lanes)


def _first(is_wrong: np.ndarray, timestep: float, reason: str) -> list[tuple[float, str]]:
    return [(timestep * int(is_wrong.argmax()), reason)] if is_wrong.any() else []
