"""What all strategies share: the budget, the best whole plan, and the record of a search."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import cbo_opt
from cbo_envs import Prefix, Problem
from cbo_envs.core import derived_tasks
from cbo_envs.models.quick_models import Rough
from cbo_opt.support.runs import StopRules, mean_cost_and_spread
from cbo_plan.search.compiling import compiling_seconds
from cbo_plan.search.journal import Journal, Past
from cbo_plan.search.options import PlanOptions
from cbo_plan.search.scoring import Job, Scorer


class Stop(Exception):
    """Ends a strategy wherever it is. The argument is the reason."""


class Search:
    """A call of `plan` under way. Callbacks may read it, and a strategy spends its budget through it.

    A method that the budget does not pay for, or that meets a rule for stopping, ends the strategy.

    Attributes:
        problem: the caller's, which has the last word on every plan. Any constraints are penalties in its cost.
        x0, sigma0, bounds: where to start, how wide, and `(low, high)`. Each has the shape of a plan.
        best_x, best_cost: the best whole plan so far, played from the start. At first `x0`.
        evaluations: the physics steps so far, over the steps of one whole rollout, rounded up.
        max_evals: the budget.
        may_stop: whether a strategy may leave a part of it that would gain little.
        may_clean: whether the last step is iLQR.
        iterations: batches so far.
        stage: what is being done, in a few words.
        candidate: an unfinished plan, which is judged if the search is stopped.
        history: as `Optimizer.history`, but its seconds leave out JAX's compilations. In a window, `mean_cost`
            is that of plans that stop at its end.
    """

    def __init__(
        self,
        problem: Problem,
        backend: str,
        options: PlanOptions,
        rules: StopRules,
        journal: Journal,
        scorer: Scorer,
    ) -> None:
        self.problem, self.options, self.max_evals = problem, options, options.max_evals
        self.backend = self.fine_backend = backend  # that score batches: now, and where precision counts
        self.rough: Rough | None = None  # the physics of moving windows
        self.x0, self.sigma0, self.bounds = options.x0, options.sigma0, (options.low, options.high)
        self.num_knots = problem.shape[0]
        self.best_x, self.best_cost = np.array(options.x0), math.inf
        self.stage = self.best_stage = "x0"
        self.candidate: np.ndarray | None = None
        self.iterations, self.may_stop, self.may_clean = 0, False, False
        self.sole_optimizer: cbo_opt.Optimizer | None = None  # if the whole search is one run of it
        self.standard_error: float | None = None
        self.feasible_cost: float | None = None  # the lowest so far, if the task has constraints
        self._weights: dict[str, float] | None = None
        self._rules, self._journal, self._scorer = rules, journal, scorer
        self._knots_played, self._seeds_drawn, self._seconds_before = 0, 0, compiling_seconds()
        self._outer_budgets: list[int] = []  # around blocks of `spending`
        self._rows: list[tuple[Any, ...]] = []
        self._is_over, self._best_elsewhere = False, math.inf

    @property
    def evaluations(self) -> int:
        return math.ceil(self._knots_played / self.num_knots)

    @property
    def history(self) -> np.ndarray:
        return np.array(self._rows, cbo_opt.HISTORY)

    @property
    def plans_left(self) -> float:
        """The whole plans that the budget still pays for."""
        return (self.max_evals - self._knots_played / self.num_knots) / self.problem.rollouts_per_plan

    @property
    def is_exact(self) -> bool:
        """Whether batches are scored on the problem's own backend."""
        return self.backend == self.problem.backend

    @property
    def _working_seconds(self) -> float:
        return self._rules.seconds - compiling_seconds()

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Plain arrays, for `np.savez`. `plan(..., resume=checkpoint)` goes on from here: see `journal.py`."""
        stored = self._journal.checkpoint(self._knots_played, self.best_x, self.history)
        return stored | {"max_evals": np.array(max([self.max_evals, *self._outer_budgets]))}

    def new_seed(self) -> int:
        """Another seed at each call, all decided by that of `plan`."""
        self._seeds_drawn += 1
        seeds = np.random.SeedSequence(self.options.seed, spawn_key=(self._seeds_drawn,))
        return int(seeds.generate_state(1)[0])

    def random_plans(self, count: int, spread: float) -> np.ndarray:
        """Around `x0`, with white noise of `spread` times `sigma0`."""
        noise = np.random.default_rng(self.new_seed()).normal(size=(count, *self.x0.shape))
        return np.clip(self.x0 + spread * self.sigma0 * noise, *self.bounds)

    def score(self, plans: np.ndarray, *, report: bool = True) -> np.ndarray:
        """The costs of whole plans `(N, knots, nu)`. The best is kept, or on another backend is the `candidate`."""
        costs = self._costs(Job(self.backend, weights=self._weights), plans)
        if self.is_exact:
            self._offer(plans[costs.argmin()], float(costs.min()))
        elif costs.min() < self._best_elsewhere:
            self.candidate, self._best_elsewhere = np.array(plans[costs.argmin()]), costs.min()
        self.iterations += 1
        self._add_row(plans, costs)
        if report:
            self.report()
        return costs

    def score_windows(
        self,
        prefix: Prefix,
        plan: np.ndarray,
        windows: np.ndarray,
        terminal_weight: float,
        rough: Rough | None = None,
    ) -> np.ndarray:
        """As `Prefix.window_costs`, on any rough physics."""
        costs = self._costs(Job(self.backend, prefix, plan, terminal_weight, self._weights, rough), windows)
        self.iterations += 1
        self._add_row(windows, costs)
        self.report()
        return costs

    def extend(self, prefix: Prefix, plan: np.ndarray, knots: int) -> Prefix:
        """As `Prefix.extended`, on the problem's own backend."""
        self._charge(knots - prefix.knots)
        return prefix.extended(self.problem, plan, knots)

    def judge(self, plan: np.ndarray) -> float:
        """The cost of a whole plan on the problem's own backend. The best is kept."""
        self.candidate = None
        if math.isfinite(self.best_cost) and np.array_equal(plan, self.best_x):
            return self.best_cost
        costs = self._costs(Job(self.problem.backend, weights=self._weights), plan[None])
        self._offer(plan, float(costs[0]))
        self._add_row(plan[None], costs)
        self.report()
        return float(costs[0])

    def probe(self, weights: dict[str, float], plans: np.ndarray) -> np.ndarray:
        """Costs under other factors on the terms of `Problem.with_penalties`. Nothing is kept."""
        return self._costs(Job(self.backend, weights=weights), plans)

    def set_penalties(self, penalties: dict[str, float], plan: np.ndarray) -> None:
        """From now on, costs hold these. `plan` becomes the best so far."""
        self.problem, self._best_elsewhere = self.problem.with_penalties(penalties), math.inf
        self._weights = {derived_tasks.excess_term(name): weight for name, weight in penalties.items()}
        self.best_x, self.best_cost = np.array(plan), math.inf
        self.judge(plan)

    def pay_for(self, plans: int) -> None:
        """Count whole plans that the caller plays itself."""
        self._charge(plans * self.num_knots)

    @contextlib.contextmanager
    def spending(self, share: float) -> Iterator[None]:
        """The block gets this share of what is left of the budget. Running out of it ends only the block."""
        whole = self.max_evals
        self.max_evals = self.evaluations + int(min(share, 1) * (whole - self.evaluations))
        self._outer_budgets.append(whole)
        try:
            yield
        except Stop as stop:
            if str(stop) != "max_evals":
                raise
        finally:
            self.max_evals, self.sole_optimizer = self._outer_budgets.pop(), None
        if self.candidate is not None:
            self.judge(self.candidate)

    def report(self) -> None:
        """Call back, and stop if a rule says so."""
        if self._is_over or self._journal.has_past:  # the caller has seen all of the past
            return
        if self._rules.callback_stops(self):
            raise Stop("callback")
        if reason := self._rules.reason(self.best_cost if self.feasible_cost is None else self.feasible_cost):
            raise Stop(reason)

    def declare_best(self, plan: np.ndarray, cost: float, standard_error: float | None) -> None:
        """For a noisy cost, whose lowest value is luck: this plan wins, with the mean of fresh scores."""
        self.best_x, self.best_cost, self.standard_error = np.array(plan), cost, standard_error
        self._rows[-1] = (*self._rows[-1][:2], cost, *self._rows[-1][3:])

    def go_on_from(self, past: Past) -> None:
        """Take over the best plan, the history and the spending of an earlier call, if it had come further."""
        recorded = self._rows[-1][0] if self._rows else 0
        if len(past.history) and past.history["evaluations"][-1] >= recorded:
            self._rows = past.history.tolist()
            self._seconds_before = float(past.history["seconds"][-1]) - self._working_seconds
            self._offer(past.best_x, float(past.history["best_cost"][-1]))
        self._knots_played = max(self._knots_played, past.knots_played)

    def finish(self) -> dict[str, np.ndarray]:
        """Judge any unfinished plan. The checkpoint is from before that, so a search resumes as if never stopped."""
        if self._journal.has_past:
            self.go_on_from(self._journal.close_past())
        checkpoint, self._is_over = self.checkpoint(), True
        if self.candidate is not None:
            with contextlib.suppress(Stop):
                self.judge(self.candidate)
        return checkpoint

    def _charge(self, knots: int) -> None:
        """Count knots that are played in every world. One plan is kept back, to judge the candidate."""
        if knots / self.num_knots > self.plans_left - (self.candidate is not None) + 1e-9:
            raise Stop("max_evals")
        self._knots_played += knots * self.problem.rollouts_per_plan

    def _costs(self, job: Job, batch: np.ndarray) -> np.ndarray:
        if batch.ndim != 3 or not len(batch) or batch.shape[2] != self.problem.shape[1]:
            raise ValueError(
                f"A batch must have shape (N, knots, {self.problem.shape[1]}), got {batch.shape}."
            )
        costs = self._journal.replay(batch)
        if costs is None and self._journal.has_past:
            self.go_on_from(self._journal.close_past())
        before = self._knots_played
        self._charge(batch.shape[0] * batch.shape[1])
        if costs is None:
            try:
                costs = np.asarray(self._scorer(job, batch), float).reshape(len(batch))
            except KeyboardInterrupt:
                self._knots_played = before
                raise
            self._journal.write(batch, costs)
        return costs

    def _offer(self, plan: np.ndarray, cost: float) -> None:
        if cost < self.best_cost:
            self.best_x, self.best_cost, self.best_stage = np.array(plan, float), cost, self.stage

    def _add_row(self, batch: np.ndarray, costs: np.ndarray) -> None:
        seconds = self._seconds_before + self._working_seconds
        self._rows.append((self.evaluations, seconds, self.best_cost, *mean_cost_and_spread(batch, costs)))
