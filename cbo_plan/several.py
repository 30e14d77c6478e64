"""`plan_many`: several motions that differ in what the robot does.

A first search shows how far a plan must move from `x0`. Short searches then begin from its result, with swerves of
about that size in many directions. Of those that end alike, the best stays. The survivors are refined twice, and some
more then turn out to be alike, or to lead nowhere.
"""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import cbo_envs
from cbo_common import checks
from cbo_common.progress import Stage, stage
from cbo_envs import splines
from cbo_plan.planning import Result, plan
from cbo_plan.search import constraint_scales, distinct, long_runs
from cbo_plan.search.options import prepare_for
from cbo_plan.search.state import Search
from cbo_plan.strategies import auto, tails
from cbo_plan.strategies.window import first_spread

DEFAULT_MAX_EVALS, MOST_COUNT = 60_000, 100
FIRST_SHARE, SWERVING_SHARE, SECOND_SHARE = 0.08, 0.4, 0.35  # of what is left of the budget
PLANS_FOR_A_START, MOST_STARTS = 1000, 200
PLANS_IF_IT_TOPPLES = 5000
LEAST_SWERVE, MOST_SWERVE = 0.7, 3.0
FIRST_SPREAD = 0.1  # of sigma0
# The first spreads of a start's search, over its swerve, and of a later one, over the first search's move
NEARBY, NEARER = 0.2, 0.15
# On constraints until the last refinement, over the weights of `constraint_scales`. One that x0 keeps is a wall.
PENALTY, WALL = 10.0, 300.0
SETTLED = 0.03  # the most that a search may gain in its last fifth, as a share of the cost
LEAST_GAIN = 0.5  # over x0, as a share of the best motion's


@dataclasses.dataclass(frozen=True)
class _Motion:
    result: Result
    features: np.ndarray
    success: bool | None
    is_infeasible: bool  # though its search was to meet the constraints

    @property
    def has_settled(self) -> bool:
        history, cost = self.result.history, self.result.cost
        earlier = history["best_cost"][
            np.searchsorted(history["evaluations"], 0.8 * self.result.evaluations) - 1
        ]
        return bool(self.result.violations) or earlier - cost <= SETTLED * abs(cost) + 1e-9


def plan_many(
    problem: cbo_envs.Problem,
    count: int = 3,
    *,
    max_evals: int = DEFAULT_MAX_EVALS,
    seed: int = 0,
    features: Callable[[cbo_envs.Rollout], Any] | None = None,
    progress: bool = False,
    **settings: Any,
) -> list[Result]:
    """Up to `count` distinct motions, best first. A task with one answer gives one.

    Each result's `evaluations` are those of the whole call.

    Args:
        features: from a `Rollout` to what counts: an array with a row for each of its times, or any other. By
            default, where the model's bodies are.
        **settings: as for `plan`, such as `optimizer`.
    """
    prepare_for("plan_many", problem)
    count = checks.whole("count", count, maximum=MOST_COUNT)
    budget = checks.whole("max_evals", max_evals, minimum=1000 * count * problem.rollouts_per_plan)
    if features is not None and not callable(features):
        raise ValueError(f"features must be a function of a Rollout, got {checks.shown(features)}.")
    rng = np.random.default_rng([checks.whole("seed", seed, 0), 6])
    with stage(f"Planning up to {count} motions", budget, progress) as shown:
        searcher, motions = _MotionSearch(problem, features, rng, shown, settings), list[_Motion]()
        with contextlib.suppress(KeyboardInterrupt):
            motions.extend(searcher.explore(budget, count))
            motions = searcher.refined(searcher.distinct(motions, 2 * count + 1), SECOND_SHARE, is_last=False)
            motions = searcher.refined(
                searcher.distinct(searcher.without_the_poor(motions), count), 1.0, is_last=True
            )
        if not motions:
            raise KeyboardInterrupt
        best, *others = searcher.distinct(searcher.without_the_poor(motions), count)
        shown.done = budget
    if not best.result.feasible:
        warnings.warn(f"No feasible plan was found. The nearest has {best.result.violations}.", stacklevel=2)
    kept = [best, *(motion for motion in others if motion.has_settled and motion.result.feasible)]
    return [dataclasses.replace(motion.result, evaluations=searcher.spent) for motion in kept]


def _nearby(search: Search, scale: float) -> None:
    if long_runs.is_affordable(search):
        long_runs.LongRun(search, search.x0, scale).spend(search.plans_left)
    else:
        _on_tails(search)


def _on_tails(search: Search) -> None:
    tails.refine(search, first_spread(search), search.plans_left)


class _MotionSearch:
    """Searches and compares motions, and counts the rollouts of both. `shown.total` is the budget."""

    def __init__(
        self, problem: cbo_envs.Problem, features: Any, rng: np.random.Generator, shown: Stage, settings: Any
    ) -> None:
        self.spent = 0
        self._given = self._problem = problem  # the second gets penalties for any constraints
        self._features, self._settings = features, settings
        self._rng, self._shown = rng, shown
        self._rollouts_to_inspect = problem.rollouts_per_plan * (5 if problem.task.constraint_names else 1)
        self._topples = False
        self._first_move = 1.0  # how far the first search moved, in units of sigma0
        self._first_cost = math.inf

    def _weigh_constraints(self, plan: np.ndarray) -> None:
        problem = self._given
        if problem.has_open_constraints:
            scales = constraint_scales.scales(
                problem, plan, self._rng, self._weighted_costs, NEARBY * self._first_move
            )
            missed, self.spent = problem.violations(problem.x0), self.spent + self._rollouts_to_inspect
            walls = [name for name in problem.task.step_constraint_names if missed[name] <= 0]
            self._problem = problem.with_penalties(
                {name: (WALL if name in walls else PENALTY) * scale.weight for name, scale in scales.items()}
            )
        self._first_cost = float(self._problem.cost(problem.x0[None])[0])
        self.spent += problem.rollouts_per_plan

    def _weighted_costs(self, weights: dict[str, float], plans: np.ndarray) -> np.ndarray:
        self.spent += len(plans) * self._given.rollouts_per_plan
        return np.asarray(self._given.with_penalties({}).with_weights(weights).cost(plans), float)

    def explore(self, budget: int, count: int) -> Iterator[_Motion]:
        """A robot that topples cannot swerve and recover. Its searches all begin at `x0`, with seeds of their own."""
        given = self._given
        first = self._search(given, given.x0, FIRST_SHARE * budget, self._first_search)
        self._first_move = max(
            float(np.sqrt(np.mean(((first.result.x - given.x0) / given.sigma0) ** 2))), 0.01
        )
        self._weigh_constraints(first.result.x)
        problem, rollouts = self._problem, SWERVING_SHARE * (budget - self.spent)
        plans, (knots, nu) = rollouts / problem.rollouts_per_plan, problem.shape
        yield self._search(problem, first.result.x, 0, lambda search: None)  # scored as the others will be
        if self._topples:
            starts = max(count, int(plans // PLANS_IF_IT_TOPPLES))
            yield from (self._search(problem, problem.x0, rollouts / starts, "auto") for _ in range(starts))
            return
        pairs = int(np.clip(plans // PLANS_FOR_A_START, 2 * count, MOST_STARTS)) // 2
        # Straight between as many moments as a short search has, so that it can undo what is of no use.
        rows = min(knots, long_runs.LEAST_ROWS)
        shapes = splines.weights(rows, np.linspace(0, rows - 1, knots), "linear")
        for size in self._first_move * np.geomspace(LEAST_SWERVE, MOST_SWERVE, pairs):
            swerve = size * problem.sigma0 * (shapes @ self._rng.normal(size=(rows, nu)))
            for side in (-1, 1):
                x0 = np.clip(first.result.x + side * swerve, *problem.bounds or (-np.inf, np.inf))
                yield self._search(
                    problem, x0, rollouts / pairs / 2, functools.partial(_nearby, scale=NEARBY * size)
                )

    def _first_search(self, search: Search) -> None:
        self._topples = auto.may_fall(search)
        if self._topples:
            auto.auto(search)
        else:
            _nearby(search, FIRST_SPREAD)

    def refined(self, motions: list[_Motion], share: float, *, is_last: bool) -> list[_Motion]:
        for_comparing = len(motions) ** 2 * (2 + len(distinct.BETWEEN)) * self._given.rollouts_per_plan
        each = share * ((self._shown.total or 0) - self.spent - for_comparing) / len(motions)
        strategy = _on_tails if self._topples else functools.partial(_nearby, scale=NEARER * self._first_move)
        return [
            self._search(self._given if is_last else self._problem, one.result.x, each, strategy)
            for one in motions
        ]

    def _search(self, problem: cbo_envs.Problem, x0: np.ndarray, rollouts: float, strategy: Any) -> _Motion:
        arguments = {
            "seed": int(self._rng.integers(2**31)),
            "max_evals": max(int(rollouts), 10 * self._rollouts_to_inspect) - self._rollouts_to_inspect,
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No feasible plan")
            result = plan(problem, x0=x0, **arguments | {"strategy": strategy} | self._settings)
        if result.stop_reason == "interrupted":
            raise KeyboardInterrupt
        self._shown.done = self.spent = self.spent + result.evaluations + self._rollouts_to_inspect
        rollout = problem.rollout(result.x)
        features, is_judged = distinct.features_of(problem, rollout, self._features), problem is self._given
        return _Motion(
            result, features, rollout.success if is_judged else None, is_judged and not result.feasible
        )

    def distinct(self, motions: list[_Motion], most: int) -> list[_Motion]:
        """The best, and those that are like no better one."""
        kept: list[_Motion] = []
        for motion in sorted(
            motions, key=lambda one: (one.is_infeasible, one.success is False, one.result.cost)
        ):
            is_new = len(kept) < most and not any(
                distinct.look_alike(motion.features, one.features) for one in kept
            )
            if is_new and all(self._are_apart(motion, other) for other in kept):
                kept.append(motion)
        return kept

    def _are_apart(self, a: _Motion, b: _Motion) -> bool:
        self.spent += (2 + len(distinct.BETWEEN)) * self._given.rollouts_per_plan
        return distinct.have_a_ridge_between(self._problem, a.result.x, b.result.x)

    def without_the_poor(self, motions: list[_Motion]) -> list[_Motion]:
        """Those that fail where others succeed, or that gain far less over `x0` than the best does."""
        if any(motion.success for motion in motions):
            return [motion for motion in motions if motion.success]
        if self._given.has_open_constraints:  # then x0 may be cheap, and no answer
            return motions
        best = min(motion.result.cost for motion in motions)
        dearest = best + (1 - LEAST_GAIN) * (self._first_cost - best)
        return [
            motion for motion in motions if motion.result.cost <= dearest or not best < dearest < math.inf
        ]
