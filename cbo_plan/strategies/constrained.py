"""Constraints, by penalties that set themselves.

Each constraint's excess is added to the cost, and the caller's strategy searches with that. The cheapest plan that met
them all is the result.

The weights then rise by degrees. In each, a window goes over the plan again, and iLQR bends it. Strict weights can keep
a legged robot from ever leaving the ground. So they begin leniently if its goal is a terminal constraint, or if a
strict search gains little. A motion that only luck gets through cannot be bent, so one that resists is given up.

A robot without legs or `Limits` gets one long run instead, from `x0` and with noise so narrow that it keeps the
constraints which `x0` keeps. A limit that saturates shows no way back to a search that has once left it. Between its
rounds, a constraint's weight rises if the latest plan misses it, and otherwise falls.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbo_envs import MujocoTask, Problem
from cbo_envs.core import derived_tasks
from cbo_envs.models.disturbances import floating_base
from cbo_plan.evaluation.falling import Falls
from cbo_plan.search import long_runs
from cbo_plan.search.constraint_scales import PROBES, Scale, probes, scales, without_costs
from cbo_plan.search.spread import Spread
from cbo_plan.search.state import Search, Stop
from cbo_plan.strategies import auto, cleaning, tails, window

# First weights, over those of `scales`: in the strategy and in the long run, and for a constraint that x0 keeps.
STRATEGY_WEIGHT, LONG_RUN_WEIGHT, KEPT_WEIGHT = 10.0, 0.5, 30.0
MARGINS, MOST_SHARPNESS = 3.0, 40.0  # see `_begin`
LENIENT_WEIGHT, LENIENT_GOAL_WEIGHT = 0.3, 0.5  # on a step's constraints, and on terminal ones
STRATEGY_SHARE, MOST_FOR_THE_STRATEGY, SHARE_BESIDE_A_LONG_RUN, CLEANING_SHARE = 0.55, 11_000, 0.15, 0.1
DEGREE, DEGREES, PLANS_FOR_A_DEGREE = 10.0, 3, 9000  # the rise of the weights; how many a motion may need
PASS_SHARE = 0.35  # of a degree
PROGRESS, LITTLE = 0.5, 0.1  # the most that is to be left of a miss; a share of the cost
SPREADS = (0.1, 0.03, 0.01)  # of sigma0
ROUNDS, RISE, FALL = 22, 1.5, 0.75
LAST_RISES = (3, 3, 3, 5, 10, 30, 100)
PLANS_FOR_A_CHECK = 3
# A result gives up its goal if it gains less than this share of what an infeasible plan does, and that is notable.
LEAST_GAIN, NOTABLE = 0.5, 0.1


class Checked(NamedTuple):
    plan: np.ndarray
    cost: float  # with no penalty
    violations: dict[str, float]


class Constrained:
    def __init__(self, search: Search) -> None:
        self._search, self._problem, self._budget = search, search.problem, search.max_evals
        self._checked: list[Checked] = []
        self._scales = dict.fromkeys(self._problem.task.constraint_names, Scale(1.0, 1.0))
        self._weights: dict[str, float] = {}
        search.feasible_cost = math.inf
        self._may_stop, self._may_clean = search.may_stop, search.may_clean
        search.may_stop = search.may_clean = False  # a strategy knows nothing of feasibility

    def run(self, strategy: Callable[[], None]) -> None:
        search, self._budget = self._search, self._search.max_evals
        search.max_evals -= (1 + PLANS_FOR_A_CHECK) * self._problem.rollouts_per_plan  # for `conclude`
        search.stage = "weighing the constraints"
        kept = [name for name, value in self._check().violations.items() if value <= 0]
        # A warm start that grazes a wall stays on its side.
        if not np.array_equal(search.x0, self._problem.x0):
            search.pay_for(PLANS_FOR_A_CHECK)
            usual = self._problem.violations(self._problem.x0)
            kept += [name for name in self._problem.task.step_constraint_names if usual[name] <= 0]
        if can_probe := search.plans_left > 4 * PROBES * (2 + len(self._scales)):
            self._scales = scales(
                self._problem, search.x0, np.random.default_rng(search.new_seed()), search.probe
            )
        has_legs = self._has_legs()
        if can_probe and long_runs.is_affordable(search) and not (self._problem.task.limits or has_legs):
            self._by_a_long_run(strategy, kept)
        else:
            self._by_degrees(strategy, kept, has_legs)

    def _by_degrees(self, strategy: Callable[[], None], kept: list[str], has_legs: bool) -> None:
        search, quick_backend, at_x0 = self._search, self._search.backend, self._checked[0]
        is_strict = not has_legs or all(
            at_x0.violations[name] <= 0 for name in self._problem.task.terminal_constraint_names
        )
        if is_strict:
            self._begin(search.x0, STRATEGY_WEIGHT, kept)
            with search.spending(min(STRATEGY_SHARE, MOST_FOR_THE_STRATEGY / max(search.plans_left, 1))):
                strategy()
        else:
            self._begin_leniently()
        degree, miss, is_stuck = min(search.plans_left / DEGREES, PLANS_FOR_A_DEGREE), math.inf, not is_strict
        left_before = math.inf  # a few plans may pay for nothing
        while left_before > search.plans_left > max(degree / 2, 2 * PLANS_FOR_A_CHECK):
            search.backend, left_before = quick_backend, search.plans_left
            if is_stuck and search.plans_left > (DEGREES - 0.1) * degree:
                self._begin_leniently()
                with search.spending(degree / search.plans_left):
                    strategy()
                self._tighten(degree)
                search.backend, miss, is_strict = quick_backend, math.inf, False
            self._tighten(degree)
            has_settled = self._refine(
                (1 - PASS_SHARE) * degree if search.plans_left > 1.5 * degree else search.plans_left
            )
            before, miss = miss, self._miss(self._check())
            gains_little = has_legs and self._check().cost > PROGRESS * at_x0.cost > 0
            is_stuck = miss > PROGRESS * before > 0 or (is_strict and gains_little)
            if self._may_stop and has_settled and not miss and not is_stuck:
                raise Stop("converged")

    def _begin_leniently(self) -> None:
        ends = self._problem.task.terminal_constraint_names
        self._weights = {
            name: scale.weight * (LENIENT_GOAL_WEIGHT if name in ends else LENIENT_WEIGHT)
            for name, scale in self._scales.items()
        }
        self._search.set_penalties(self._weights, self._search.x0)

    def _tighten(self, degree: float) -> None:
        """If the plan misses a constraint, a window goes over it with higher weights."""
        search = self._search
        if self._miss(self._check()):
            self._weights = {name: min(DEGREE * weight, 1e15) for name, weight in self._weights.items()}
            search.set_penalties(self._weights, search.best_x)
            with search.spending(PASS_SHARE * degree / max(search.plans_left, 1)):
                window.one_pass(search, start=search.best_x)

    def _refine(self, plans: float) -> bool:
        """Returns whether it gained little."""
        search, before = self._search, self._search.best_cost
        with search.spending(plans / max(search.plans_left, 1)):
            if can_clean := self._may_clean and cleaning.is_affordable(search, search.plans_left):
                cleaning.clean(search, search.plans_left)
            if not (can_clean and self._may_stop):
                search.backend = search.fine_backend
                tails.refine(search, window.first_spread(search), search.plans_left)
        return before - search.best_cost <= LITTLE * abs(before)

    def _by_a_long_run(self, strategy: Callable[[], None], kept: list[str]) -> None:
        search, quick_backend = self._search, self._search.backend
        self._begin(search.x0, STRATEGY_WEIGHT, kept)
        can_clean = self._may_clean and cleaning.is_affordable(search, CLEANING_SHARE * search.plans_left)
        with search.spending(1 - CLEANING_SHARE * can_clean):
            with search.spending(SHARE_BESIDE_A_LONG_RUN):
                strategy()
            search.backend, spreads = quick_backend, dict[int, Spread]()
            long_run = self._run_long(kept, self._check().plan)
            search.backend = search.fine_backend
            for done, rise in enumerate(LAST_RISES):
                self._reweigh(rise, 1.0, long_run.latest if long_run else search.best_x)
                with search.spending(1 / (len(LAST_RISES) - done)):
                    if long_run:
                        long_run.spend(search.plans_left)
                    else:
                        tails.refine(search, window.first_spread(search), search.plans_left, spreads)
        if can_clean:
            self._check()
            self._refine(search.plans_left)

    def conclude(self) -> Checked:
        """The cheapest feasible plan, or else the one that misses least. It becomes the search's best."""
        self._search.max_evals = max(self._budget, self._search.evaluations)
        with contextlib.suppress(Stop):
            self._check()
        best = min(self._checked, key=lambda one: (self._miss(one), one.cost))
        self._search.declare_best(best.plan, best.cost, None)
        return best

    def conflict(self) -> str | None:
        """After `conclude`: whether the result gives up the goal, beside a plan that only broke limits on the way."""
        problem, cost, first = self._problem, self._search.best_cost, self._checked[0].cost
        ends = problem.task.terminal_constraint_names
        rivals = [one for one in self._checked if all(one.violations[name] <= 0 for name in ends)]
        if not rivals or not (rival := min(rivals, key=lambda one: one.cost)).cost < cost:
            return None
        gains_little = first - cost < LEAST_GAIN * (first - rival.cost) and cost - rival.cost > NOTABLE * abs(
            cost
        )
        falls = _falls(problem, self._search.best_x) and not _falls(problem, rival.plan)
        if not falls and (ends or not gains_little):  # with terminal constraints, the goal is met
            return None
        return (
            f"The goal and the constraints seem to conflict. The best plan found within them {'falls, and ' * falls}"
            f"costs {cost:.3g}, where x0 costs {first:.3g}. Another costs {rival.cost:.3g}. "
            f"{problem.why_infeasible(rival.plan)}"
        )

    def _run_long(self, kept: list[str], rival: np.ndarray) -> long_runs.LongRun | None:
        """None if, half way, the `rival` is better. That is then the search's best."""
        search = self._search
        self._begin(search.x0, LONG_RUN_WEIGHT, kept)
        run = long_runs.LongRun(search, search.x0, self._spread_that_keeps(kept))
        for done in range(ROUNDS):
            run.spend(search.plans_left / (ROUNDS + len(LAST_RISES) - done))
            self._reweigh(RISE, FALL, run.latest)
            if (
                done == 2 * ROUNDS // 3
                and search.best_cost > search.judge(rival)
                and not np.array_equal(rival, search.x0)
            ):
                return None
        return run

    def _spread_that_keeps(self, kept: list[str]) -> float:
        search, rng = self._search, np.random.default_rng(self._search.new_seed())
        weights = without_costs(self._problem) | {
            derived_tasks.excess_term(name): float(name in kept) for name in self._scales
        }
        for spread in SPREADS[:-1]:
            if np.mean(search.probe(weights, probes(self._problem, search.x0, spread, rng)) == 0) > 0.5:
                return spread
        return SPREADS[-1]

    def _has_legs(self) -> bool:
        """Or topples otherwise. That is judged by the cost alone, as a penalty's onset would look like it."""
        task = self._problem.task
        if isinstance(task, MujocoTask) and floating_base(task.model) is not None:
            return True
        self._search.set_penalties({}, self._search.x0)
        return auto.may_fall(self._search)

    def _begin(self, plan: np.ndarray, weight: float, kept: list[str]) -> None:
        """The probes take a stiff servo thousands of times past its limit, so what x0 keeps counts by its margin."""
        self._weights = {name: scale.weight * weight for name, scale in self._scales.items()}
        for name in kept:
            scale, margin = self._scales[name], abs(self._checked[0].violations[name])
            sharpness = np.clip(scale.change / max(MARGINS * margin, 1e-300), 1, MOST_SHARPNESS)
            self._weights[name] = KEPT_WEIGHT * float(sharpness) * scale.weight
        self._search.set_penalties(self._weights, plan)

    def _reweigh(self, rise: float, fall: float, plan: np.ndarray) -> None:
        missed = self._check(plan).violations
        self._weights = {
            name: weight * (rise if missed[name] > 0 else fall) for name, weight in self._weights.items()
        }
        self._search.set_penalties(self._weights, plan)

    def _miss(self, checked: Checked) -> float:
        return sum(max(value, 0.0) / self._scales[name].change for name, value in checked.violations.items())

    def _check(self, plan: np.ndarray | None = None) -> Checked:
        search, plan = self._search, self._search.best_x if plan is None else plan
        if not self._checked or not np.array_equal(plan, self._checked[-1].plan):
            search.pay_for(PLANS_FOR_A_CHECK)
            self._checked.append(
                Checked(plan, float(self._problem.cost(plan[None])[0]), self._problem.violations(plan))
            )
            search.feasible_cost = min(
                (one.cost for one in self._checked if not self._miss(one)), default=math.inf
            )
        return self._checked[-1]


def _falls(problem: Problem, plan: np.ndarray) -> bool:
    """Whether it ends on the floor."""
    if not isinstance(task := problem.task, MujocoTask):
        return False
    qpos = problem.rollout(plan).states["qpos"]
    return bool(Falls(task.model).along(qpos[-1:], qpos[:1])[0])
