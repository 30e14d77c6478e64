"""Whether a float32 backend gives the right costs, on tasks that are chaotic.

Over a whole random plan, rounding alone changes the cost beyond recognition, and gentle plans saturate no actuator.
So a probe stays by `x0`, and is violent only in its last knots. Errors are relative to how much the probes' costs
differ, so that the part which they all share hides nothing.
"""

import dataclasses
import functools
import time
from typing import NamedTuple

import numpy as np

import cbo_envs
from cbo_bench.speed.rollouts import random_plans

PROBES = 64
MOST_RESCORED = 0.1
# The ninth decile of the errors may be this many times the limit on their median. The last tenth is free, since
# rounding can move a contact by a step, or a path across a disk's edge.
TAIL = 5


class Trial(NamedTuple):
    violent_knots: int
    limit: float  # on the median error


# On a CPU, float32 gives medians of about 1e-6, but 7e-4 for the G1 on MJX. Controls that are 1% off give over 2e-2.
TRIALS = {
    "tunnel": Trial(100, 1e-3),
    "double-cartpole": Trial(6, 1e-3),
    "g1-humanoid": Trial(1, 1e-2),
    "g1-walk": Trial(2, 1e-2),
}


@dataclasses.dataclass(frozen=True)
class Agreement:
    reference: str
    limit: float
    median: float
    ninth_decile: float
    rescored: float  # the share of rollouts that the backend left to C MuJoCo, which would agree with itself

    @property
    def holds(self) -> bool:
        is_close = self.median <= self.limit and self.ninth_decile <= TAIL * self.limit
        return is_close and self.rescored <= MOST_RESCORED


def make_task(name: str, is_short: bool) -> cbo_envs.Task:
    """A short task keeps its time grid, and has only one knot before the violent ones."""
    task = cbo_envs.make_task(name)
    knots = TRIALS[name].violent_knots + 1
    if not is_short or knots >= task.num_knots:
        return task
    return cbo_envs.make_task(name, horizon=knots * task.knot_interval, num_knots=knots)


@functools.cache
def probes(task: cbo_envs.Task, count: int) -> tuple[np.ndarray, np.ndarray, str]:
    """Plans, their right costs, and what computed those."""
    problem = cbo_envs.make_problem(
        task, backend="mujoco" if isinstance(task, cbo_envs.MujocoTask) else "jax"
    )
    plans, resting = random_plans(problem, count), -TRIALS[task.name].violent_knots
    # Not quite alike, or one contact that rounding moves would spoil them all.
    plans[:, :resting] = 0.999 * problem.x0[:resting] + 0.001 * plans[:, :resting]
    if scores := task.independent_scores(problem.start, plans):
        return plans, scores.costs, scores.simulator
    return plans, problem.cost(plans), "C MuJoCo"


def check(problem: cbo_envs.Problem, count: int) -> tuple[Agreement, float]:
    """The agreement, and the seconds of the backend's call.

    Copies of the probes fill a batch of `count`. So this tries the very code that is timed, on every block and device.
    """
    plans, expected, reference = probes(problem.task, min(count, PROBES))
    rows, rescored, started = np.arange(count) % len(plans), problem.rescored, time.perf_counter()
    costs = np.asarray(problem.cost(plans[rows]))
    seconds = time.perf_counter() - started
    spread = np.median(np.abs(expected - np.median(expected)))
    errors = np.where(np.isfinite(costs), np.abs(costs - expected[rows]) / spread, np.inf)
    median, ninth_decile = np.quantile(errors, [0.5, 0.9], method="lower").tolist()
    limit, share = TRIALS[problem.task.name].limit, (problem.rescored - rescored) / count
    return Agreement(reference, limit, median, ninth_decile, share), seconds
