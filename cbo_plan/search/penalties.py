"""Constraints, by penalties that set themselves.

A constraint's excess is added to the cost. Its first weight makes it vary some times as much as the cost does among
random plans, so units do not matter. After the strategy's search come rounds of refinement, and before each the
weights of the constraints that are still missed rise. The cheapest plan that met them all is the result.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cbo_envs import Problem
from cbo_envs.core import twins
from cbo_plan.search.spread import mixing
from cbo_plan.search.state import Search, Stop

PROBES, PROBE_SPREAD = 24, 0.3  # of sigma0
FIRST_WEIGHT = 10.0
SEARCH_SHARE, SECOND_SEARCH_SHARE = 0.4, 0.3  # of what is left of the budget
FAR_OFF = 0.1  # a miss of this share of the constraint's usual change calls for a second search
RISES = (3, 3, 3, 5, 10, 30, 100)
PLANS_FOR_A_CHECK = 3


class Scale(NamedTuple):
    weight: float  # at which the constraint's excess varies as the cost does
    change: float  # of its value, from plan to plan


def scales(
    problem: Problem, plan: np.ndarray, rng: np.random.Generator, cost: Callable[..., np.ndarray]
) -> dict[str, Scale]:
    """`cost(weights, plans)` scores with these factors on the terms of `problem.with_penalties`."""
    task, mix = twins.origin(problem.task), mixing(len(plan), problem.task.knot_interval)
    noise = mix @ rng.normal(size=(PROBES, mix.shape[1], plan.shape[1]))
    noise[0] = 0
    plans = np.clip(plan + PROBE_SPREAD * problem.sigma0 * noise, *(problem.bounds or (-np.inf, np.inf)))
    nothing = {name: 0.0 for name in task.term_names if name != "termination" or not task.can_end_early}
    goes_on = cost(nothing, plans) == 0 if task.can_end_early else np.ones(PROBES, bool)

    def change(weights: dict[str, float]) -> float:
        values = cost(weights, plans)[goes_on]
        values = values[np.isfinite(values)]
        return float(np.abs(values - values[:1]).mean() or np.abs(values).max()) if len(values) else 0.0

    of_cost, found = change({}) or 1.0, {}
    for name in task.constraint_names:
        own = change(nothing | {twins.peak(name): 1.0}) or 1.0
        found[name] = Scale(of_cost / own, own / (1 + task.horizon * (name in task.step_constraint_names)))
    return found


class Checked(NamedTuple):
    plan: np.ndarray
    cost: float  # with no penalty
    violations: dict[str, float]

    @property
    def feasible(self) -> bool:
        return max(self.violations.values()) <= 0


class Penalties:
    """Runs a search on a problem with constraints."""

    def __init__(self, search: Search) -> None:
        self._search, self._problem, self._budget = search, search.problem, search.max_evals
        self._checked: list[Checked] = []
        self._scales = dict.fromkeys(self._problem.task.constraint_names, Scale(1.0, 1.0))
        search.feasible_cost = math.inf

    def run(self, strategy: Callable[[], None], refine: Callable[[float], None]) -> None:
        """`strategy` spends the search's budget, and `refine` so many plans of it."""
        search, self._budget = self._search, self._search.max_evals
        search.max_evals -= (1 + PLANS_FOR_A_CHECK) * self._problem.rollouts_per_plan  # for `conclude`
        search.stage = "weighing the constraints"
        self._check()
        if search.plans_left > 4 * PROBES * (2 + len(self._scales)):
            self._scales = scales(
                self._problem, search.x0, np.random.default_rng(search.new_seed()), search.probe
            )
        weights, quick = (
            {name: FIRST_WEIGHT * scale.weight for name, scale in self._scales.items()},
            search.backend,
        )
        search.set_penalties(weights)
        with self._spending(SEARCH_SHARE):
            strategy()
        missed = self._check().violations
        if far := [name for name, scale in self._scales.items() if missed[name] > FAR_OFF * scale.change]:
            weights |= {name: FIRST_WEIGHT * weights[name] for name in far}
            search.backend = quick
            search.set_penalties(weights)
            with self._spending(SECOND_SEARCH_SHARE):
                strategy()
        search.backend = search.fine_backend
        for done, rise in enumerate(RISES):
            missed = self._check().violations
            weights = {name: weight * (rise if missed[name] > 0 else 1) for name, weight in weights.items()}
            search.set_penalties(weights)
            with self._spending(1 / (len(RISES) - done)):
                refine(search.plans_left)

    def conclude(self) -> Checked:
        """The cheapest feasible plan, or else the one that misses least. It becomes the search's best."""
        self._search.max_evals = max(self._budget, self._search.evaluations)
        with contextlib.suppress(Stop):
            self._check()
        best = min(self._checked, key=lambda one: (self._miss(one), one.cost))
        self._search.declare_best(best.plan, best.cost, None)
        return best

    def _miss(self, checked: Checked) -> float:
        return sum(max(value, 0) / self._scales[name].change for name, value in checked.violations.items())

    def _check(self) -> Checked:
        search, plan = self._search, self._search.best_x
        if not self._checked or not np.array_equal(plan, self._checked[-1].plan):
            search.pay_for(PLANS_FOR_A_CHECK)
            self._checked.append(
                Checked(plan, float(self._problem.cost(plan[None])[0]), self._problem.violations(plan))
            )
            search.feasible_cost = min((one.cost for one in self._checked if one.feasible), default=math.inf)
        return self._checked[-1]

    @contextlib.contextmanager
    def _spending(self, share: float) -> Iterator[None]:
        search, whole = self._search, self._search.max_evals
        search.max_evals = search.evaluations + int(share * (whole - search.evaluations))
        try:
            yield
        except Stop as stop:
            if str(stop) != "max_evals":
                raise
        finally:
            search.max_evals, search.sole_optimizer = whole, None
        if search.candidate is not None:
            search.judge(search.candidate)
