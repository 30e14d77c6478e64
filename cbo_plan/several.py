"""`plan_many`: several motions that differ in what the robot does.

Short searches begin from plans that swerve widely in different ways. Of those that end alike, the best stays. The
survivors are refined in rounds, in which some more turn out to be alike, or to lead nowhere.
"""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import cbo_envs
from cbo_common import checks
from cbo_common.progress import Stage, stage
from cbo_plan.planning import Result, plan
from cbo_plan.search import distinct
from cbo_plan.search.state import Search
from cbo_plan.strategies.tails import refine
from cbo_plan.strategies.window import first_spread

DEFAULT_MAX_EVALS, MOST_COUNT = 60_000, 100
SHARES = (0.4, 0.3, 0.2, 0.1)  # of the budget: for the first searches, and for each round
STARTS_FOR_EACH, LEAST_FOR_A_START = 6, 400
SWERVES, SWERVE = 3, 1.0  # half sine waves over the horizon, and their size in units of sigma0
SETTLED = 0.05  # the most that the last round may still gain, as a share of the cost
LEAST_GAIN = 0.5  # over x0, as a share of the best motion's


@dataclasses.dataclass(frozen=True)
class _Motion:
    result: Result
    features: np.ndarray
    gain: float  # of the last round

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.result.feasible, self.result.cost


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
    if not isinstance(problem, cbo_envs.Problem):
        raise TypeError(f"problem must come from cbo_envs.make_problem, got {type(problem).__name__}.")
    count = checks.whole("count", count, maximum=MOST_COUNT)
    budget = checks.whole("max_evals", max_evals, minimum=1000 * problem.rollouts_per_plan)
    if features is not None and not callable(features):
        raise ValueError(f"features must be a function of a Rollout, got {checks.shown(features)}.")
    rng = np.random.default_rng([checks.whole("seed", seed, 0), 6])
    with stage(f"Planning up to {count} motions", budget, progress) as shown:
        herd = _Herd(problem, features, rng, shown, settings)
        starts = int(
            np.clip(
                SHARES[0] * budget / problem.rollouts_per_plan // LEAST_FOR_A_START,
                1,
                STARTS_FOR_EACH * max(count, 3),
            )
        )
        motions, each = [], SHARES[0] * budget / starts
        with contextlib.suppress(KeyboardInterrupt):
            for x0 in _swerving(problem, starts, rng):
                motions.append(herd.search(x0, each, None))
            for done, most in enumerate((2 * count + 1, count + 1, count), start=1):
                motions = herd.distinct(motions, most, is_settled=done > 1)
                left = budget - herd.spent - herd.for_comparing(most)
                each = left * SHARES[done] / sum(SHARES[done:]) / len(motions)
                motions = [herd.search(motion.result.x, each, motion) for motion in motions]
        if not motions:
            raise KeyboardInterrupt
        best, *others = herd.distinct(motions, count, is_settled=True)
        kept = [
            best,
            *(motion for motion in others if motion.gain <= SETTLED * abs(motion.result.cost) + 1e-9),
        ]
        shown.done = budget
    if not best.result.feasible:
        warnings.warn(f"No feasible plan was found. The nearest has {best.result.violations}.", stacklevel=2)
    return [dataclasses.replace(motion.result, evaluations=herd.spent) for motion in kept]


def _swerving(problem: cbo_envs.Problem, count: int, rng: np.random.Generator) -> np.ndarray:
    """`x0`, and pairs that leave it in opposite ways."""
    knots, nu = problem.shape
    waves = np.sin(np.pi * np.outer((np.arange(knots) + 0.5) / knots, np.arange(1, SWERVES + 1))) / np.arange(
        1, SWERVES + 1
    )
    swerves = SWERVE * problem.sigma0 * (waves @ rng.normal(size=(count // 2, SWERVES, nu)))
    pairs = np.stack([swerves, -swerves], axis=1).reshape(-1, knots, nu)
    return np.clip(
        problem.x0 + np.vstack([np.zeros((1, knots, nu)), pairs])[:count],
        *problem.bounds or (-np.inf, np.inf),
    )


def _nearby(search: Search) -> None:
    refine(search, first_spread(search), search.plans_left)


class _Herd:
    """Searches and compares motions, and counts the rollouts of both."""

    def __init__(
        self, problem: cbo_envs.Problem, features: Any, rng: np.random.Generator, shown: Stage, settings: Any
    ) -> None:
        self._problem, self._rng, self._shown, self._settings = problem, rng, shown, settings
        self._features = functools.partial(distinct.features_of, problem, features=features)
        self._look = problem.rollouts_per_plan * (3 if problem.task.constraint_names else 1)  # at one plan
        self._first_cost, self.spent = float(problem.cost(problem.x0[None])[0]), problem.rollouts_per_plan

    def for_comparing(self, motions: int) -> int:
        return motions * (1 + motions) * (2 + len(distinct.BETWEEN)) * self._look

    def search(self, x0: np.ndarray, rollouts: float, earlier: _Motion | None) -> _Motion:
        arguments = {
            "seed": int(self._rng.integers(2**31)),
            "max_evals": max(int(rollouts) - self._look, 8 * self._look),
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No feasible plan")
            result = plan(self._problem, strategy=_nearby, x0=x0, **arguments | self._settings)
        if result.stop_reason == "interrupted":
            raise KeyboardInterrupt
        self.spent += result.evaluations + self._look
        self._shown.done = self.spent
        return _Motion(
            result, self._features(result.x), earlier.result.cost - result.cost if earlier else math.inf
        )

    def distinct(self, motions: list[_Motion], most: int, *, is_settled: bool) -> list[_Motion]:
        """The best, and those that are like no better one. Once they are settled, poor ones go too."""
        kept: list[_Motion] = []
        for motion in sorted(motions, key=lambda motion: motion.rank):
            if len(kept) == most or (kept and is_settled and self._is_poor(motion, kept[0])):
                continue
            if not any(distinct.look_alike(motion.features, other.features) for other in kept) and all(
                self._are_apart(motion, other) for other in kept
            ):
                kept.append(motion)
        return kept

    def _are_apart(self, a: _Motion, b: _Motion) -> bool:
        self.spent += (2 + len(distinct.BETWEEN)) * self._look
        return distinct.have_a_ridge_between(self._problem, a.result.x, b.result.x)

    def _is_poor(self, motion: _Motion, best: _Motion) -> bool:
        if not motion.result.feasible or not math.isfinite(motion.result.cost):
            return True
        if (
            self._problem.task.success_cost is not None
            or self._problem.task.ended_well(self._problem.start) is not None
        ):
            self.spent += 2 * self._look
            if (successes := [self._problem.rollout(one.result.x).success for one in (best, motion)])[0]:
                return not successes[1]
        gain = self._first_cost - best.result.cost
        return (
            0 < gain < math.inf
            and self._first_cost - motion.result.cost < LEAST_GAIN * gain
            and not self._problem.task.constraint_names
        )
