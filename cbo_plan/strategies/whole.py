"""One run of the optimizer over all knots, as `minimize` makes it."""

from typing import Any

import numpy as np

import cbo_opt
from cbo_opt import rescoring
from cbo_plan.search.state import Search


def whole(search: Search) -> None:
    search.stage, settings = "whole plan", dict(search.options.settings)
    rescore = settings.pop("rescore", False)
    if rescore is not False and not search.is_exact:
        raise ValueError(
            "rescore ranks finalists on the problem's own backend, so it takes no search_backend."
        )
    optimizer = search.sole_optimizer
    # What is left of the budget, and the start, whose cost is known. On another backend, one is for judging.
    plans = int(search.plans_left + 1e-9) + search.is_exact
    if optimizer is not None:
        plans += optimizer.evaluations - 1
    else:
        planned = plans - rescoring.reserve(rescore, plans)
        optimizer = make_optimizer(search, search.x0, search.sigma0, planned, search.options.seed, settings)
        if search.is_exact and rescore is False:
            search.sole_optimizer = optimizer
    run(search, optimizer, plans, rescore)


def make_optimizer(
    search: Search, start: np.ndarray, spread: np.ndarray, plans: int, seed: int, settings: dict[str, Any]
) -> cbo_opt.Optimizer:
    arguments: dict[str, Any] = {"bounds": search.bounds, "seed": seed, "max_evals": plans}
    return cbo_opt.make(search.options.optimizer, start, spread, **arguments, **settings)


def run(
    search: Search,
    optimizer: cbo_opt.Optimizer,
    plans: int,
    rescore: bool | int = False,
    start_cost: float | None = None,
) -> None:
    """Until the optimizer has been told of this many. Without a `start_cost`, it starts from the best plan."""

    def cost(batch: np.ndarray) -> np.ndarray:
        if optimizer.evaluations == 0:
            return np.array([search.best_cost if start_cost is None else start_cost])
        return search.score(batch, report=False)  # callbacks see the optimizer after its update

    result = cbo_opt.run(
        optimizer, cost, max_evals=plans, callback=lambda _: search.report(), rescore=rescore
    )
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    if rescore is not False:
        search.declare_best(result.x, result.cost, result.standard_error)
    search.judge(result.x)
