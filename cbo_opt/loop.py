"""Whole runs: the ask-tell loop and its stopping rules."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_opt import rescoring
from cbo_opt.engines.base import DEFAULT_MAX_EVALS
from cbo_opt.optimizer import Optimizer, make
from cbo_opt.registry import Method
from cbo_opt.support.runs import Callbacks, Outcome, StopRules, uninterrupted
from cbo_opt.support.space import Bounds

Function = Callable[[Any], Any]


@dataclasses.dataclass(frozen=True)
class Result(Outcome):
    """The outcome of a run. `x` is the best point evaluated; with `rescore`, the finalist that won."""

    feasible: bool
    history: np.ndarray = dataclasses.field(repr=False)  # see Optimizer.history
    mean: np.ndarray = dataclasses.field(repr=False)
    optima: tuple[np.ndarray, np.ndarray] = dataclasses.field(repr=False)  # see Optimizer.optima
    standard_error: float | None = None  # of `cost`, where that is a mean from `rescore`


def minimize(
    cost: Function,
    x0: ArrayLike,
    sigma0: ArrayLike = 1.0,
    method: Method = "cbo-adaptive",
    *,
    bounds: Bounds | None = None,
    seed: int = 0,
    max_evals: int | None = None,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    target_cost: float | None = None,
    stall_iterations: int | None = None,
    callback: Callbacks = (),
    constraints: Function | None = None,
    vectorized: bool = True,
    rescore: bool | int = False,
    **settings: Any,
) -> Result:
    """Make an optimizer and `run` it. `settings` go to `make`: `population`, `restarts`, the method's own."""
    if max_evals is None and max_iterations is None and max_seconds is None:
        max_evals = DEFAULT_MAX_EVALS
    planned = max_evals
    if max_evals is not None:
        budget = checks.whole("max_evals", max_evals)
        planned = budget - rescoring.reserve(rescore, budget)
    if planned is None and max_iterations is not None:  # schedules spread over the run, so tell its length
        population = make(method, x0, sigma0, bounds=bounds, **settings).population
        planned = 1 + population * checks.whole("max_iterations", max_iterations)
    return run(
        make(method, x0, sigma0, bounds=bounds, seed=seed, max_evals=planned, **settings),
        cost,
        max_evals=max_evals,
        max_iterations=max_iterations,
        max_seconds=max_seconds,
        target_cost=target_cost,
        stall_iterations=stall_iterations,
        callback=callback,
        constraints=constraints,
        vectorized=vectorized,
        rescore=rescore,
    )


def run(
    optimizer: Optimizer,
    cost: Function,
    *,
    max_evals: int | None = None,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    target_cost: float | None = None,
    stall_iterations: int | None = None,
    callback: Callbacks = (),
    constraints: Function | None = None,
    vectorized: bool = True,
    rescore: bool | int = False,
) -> Result:
    """Drive a new or loaded optimizer until a rule stops it. Ctrl-C returns the best so far.

    A new optimizer first evaluates `x0` alone, so that a good start is never lost. That evaluation counts.

    Args:
        cost: `(N, *x0.shape) -> (N,)`, or one point to one number with `vectorized=False`.
        max_evals: never exceeded: the last batch is cut to fit. It counts over the optimizer's whole life,
            as `max_iterations` does. With no limit at all, it is the optimizer's own budget, or 100,000.
        max_seconds: for this call, checked between batches.
        target_cost: stop at a feasible cost this low.
        stall_iterations: stop after this many iterations without a better point.
        callback: one function or several, called with the optimizer after each batch. True stops the run.
        constraints: like `cost`, but returns values that should be at most 0. See `Optimizer.tell`.
        rescore: for a noisy cost, the evaluations of `max_evals` to keep for scoring finalists again, or
            `True` for a tenth. The result is the winner, with the mean of scores that did not choose it.
    """
    if max_evals is None and max_iterations is None and max_seconds is None:
        max_evals = optimizer._setup.budget
    counts = {"max_evals": max_evals, "max_iterations": max_iterations, "stall_iterations": stall_iterations}
    budget, iterations, patience = (
        math.inf if n is None else checks.whole(name, n) for name, n in counts.items()
    )
    reserved, total = rescoring.reserve(rescore, budget), budget
    budget -= reserved
    rules, shape = StopRules(max_seconds, target_cost, callback), optimizer.best_x.shape

    def evaluate(x: np.ndarray) -> tuple[Any, Any]:
        def call(function: Function) -> Any:
            points = x.reshape(len(x), *shape).copy()  # the function may write to its argument
            return function(points) if vectorized else [function(point) for point in points]

        costs = call(cost)
        if vectorized and np.ndim(costs) == 0:
            raise ValueError(
                "cost returned one number for a batch. Pass vectorized=False if it takes one point."
            )
        return costs, None if constraints is None else call(constraints)

    def stop_reason(stalled: int) -> str | None:
        return rules.reason(
            optimizer.best_cost if optimizer.best_violation == 0 else math.inf,
            max_evals=optimizer.evaluations >= budget,
            max_iterations=optimizer.iterations >= iterations,
            stall=stalled >= patience,
        )

    finalists, standard_error = rescoring.Finalists(optimizer, evaluate), None
    try:
        if optimizer.evaluations == 0:
            optimizer._start_clock()
            start = optimizer.best_x.reshape(1, -1)
            optimizer._record(start, *evaluate(start))
        stalled = 0
        while (reason := stop_reason(stalled)) is None:
            before = optimizer.best_violation, optimizer.best_cost
            with uninterrupted():  # so that the optimizer can be saved after Ctrl-C
                x = optimizer._candidates()
            fits = optimizer.evaluations + len(x) <= budget
            x = x if fits else x[: int(budget) - optimizer.evaluations]
            scores = evaluate(x)
            with uninterrupted():
                (optimizer.tell if fits else optimizer._record)(x, *scores)
            if reserved:
                finalists.note_batch()
            stalled = 0 if (optimizer.best_violation, optimizer.best_cost) < before else stalled + 1
            if rules.callback_stops(optimizer):
                reason = "callback"
                break
        if reserved:
            standard_error = finalists.settle(int(min(reserved, total - optimizer.evaluations)))
    except KeyboardInterrupt:
        reason = "interrupted"
    return Result(
        x=optimizer.best_x,
        cost=optimizer.best_cost,
        evaluations=optimizer.evaluations,
        iterations=optimizer.iterations,
        stop_reason=reason,
        feasible=optimizer.best_violation == 0,
        history=optimizer.history,
        mean=optimizer.mean,
        optima=optimizer.optima,
        standard_error=standard_error,
    )
