"""The weight at which a constraint counts as much as the cost, whatever the units of both."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbo_envs import Problem
from cbo_envs.core import derived_tasks
from cbo_plan.search.spread import mixing

PROBES, PROBE_SPREAD = 24, 0.3  # of sigma0

Cost = Callable[[dict[str, float], np.ndarray], np.ndarray]  # with factors on the terms of `with_penalties`


class Scale(NamedTuple):
    weight: float  # at which the constraint varies as the cost does, among random plans
    change: float  # of its value among them


def probes(problem: Problem, plan: np.ndarray, spread: float, rng: np.random.Generator) -> np.ndarray:
    """`plan`, and others around it."""
    mix = mixing(len(plan), problem.task.knot_interval)
    noise = mix @ rng.normal(size=(PROBES, mix.shape[1], plan.shape[1]))
    noise[0] = 0
    return np.clip(plan + spread * problem.sigma0 * noise, *(problem.bounds or (-np.inf, np.inf)))


def without_costs(problem: Problem) -> dict[str, float]:
    task = derived_tasks.base_task(problem.task)
    return {name: 0.0 for name in task.term_names if name != "termination" or not task.can_end_early}


def scales(
    problem: Problem, plan: np.ndarray, rng: np.random.Generator, cost: Cost, spread: float = PROBE_SPREAD
) -> dict[str, Scale]:
    task, plans, nothing = problem.task, probes(problem, plan, spread, rng), without_costs(problem)
    goes_on = cost(nothing, plans) == 0 if task.can_end_early else np.ones(PROBES, bool)

    def change(weights: dict[str, float]) -> float:
        values = cost(weights, plans)[goes_on]
        values = values[np.abs(values) < -derived_tasks.MINUS_INFINITY / 2]
        return float(np.abs(values - values[:1]).mean() or np.abs(values).max()) if len(values) else 0.0

    of_cost, found = change({}) or 1.0, {}
    for name in task.constraint_names:
        own = change(nothing | {derived_tasks.peak_term(name): 1.0}) or 1.0
        found[name] = Scale(of_cost / own, own / (1 + task.horizon * (name in task.step_constraint_names)))
    return found
