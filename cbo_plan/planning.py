"""`plan`: a motion for any problem, with no tuning."""

import dataclasses
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

import cbo_envs
from cbo_common import checks
from cbo_common.checks import broadcast
from cbo_common.forks import refuse_in_fork
from cbo_envs.support.fingerprints import digest
from cbo_plan.journal import Journal
from cbo_plan.search import Limits, Search, Stop
from cbo_plan.short_runs import EXTRA_ROWS
from cbo_plan.strategies import auto, coarse_to_fine, whole, window

DEFAULT_MAX_EVALS = 20_000
MOST_POPULATION = 100_000
UNLIMITED = 10**15
Callback = Callable[[Search], Any]


@dataclasses.dataclass(frozen=True)
class Result:
    """The outcome of `plan`."""

    x: np.ndarray  # the best whole plan
    cost: float  # of `x` on the problem, played from the start
    evaluations: int  # physics steps over the steps of one whole rollout, rounded up
    iterations: int
    stop_reason: str  # "max_evals", "max_seconds", "target_cost", "callback" or "interrupted"
    found_by: str  # the stage that gave `x`, such as "window"
    history: np.ndarray = dataclasses.field(repr=False)  # see Search.history
    checkpoint: dict[str, np.ndarray] = dataclasses.field(repr=False)  # see Search.checkpoint


def _whole(search: Search) -> None:
    search.stage = "whole plan"
    plans = int(search.plans_left + 1e-9)
    whole.LongRun(search, plans, np.array(search.problem.x0), 1.0, search.seed).go_on(plans)


def _window(search: Search, seconds: float = window.SECONDS) -> None:
    shape = window.Window(window.knots_in(search, seconds), auto.population_for(search))
    shape = window.with_probed_scale(search, shape, auto.probe_budget(search.plans_left))
    search.stage = "window"
    iterations = max(1, shape.iterations_for(search, search.plans_left))
    window.slide(search, shape, iterations, np.array(search.problem.x0))


def _coarse_to_fine(search: Search) -> None:
    search.stage, scale = "probing the spread", 1.0
    if "sigma0" not in search.settings:
        plans = min(0.1 * search.plans_left, 2000)
        scale = coarse_to_fine.probed_scale(search, auto.population_for(search), plans)
    search.stage = "coarse to fine"
    if search.plans_left >= 1:
        coarse_to_fine.run(search, int(search.plans_left), scale)


_STRATEGIES: dict[str, Callable[..., None]] = {
    "auto": auto.auto,
    "whole": _whole,
    "window": _window,
    "coarse-to-fine": _coarse_to_fine,
}
STRATEGIES = tuple(_STRATEGIES)


def plan(
    problem: cbo_envs.Problem,
    optimizer: Any = "cbo-adaptive",
    strategy: str = "auto",
    *,
    max_evals: int | None = None,
    seed: int = 0,
    max_seconds: float | None = None,
    target_cost: float | None = None,
    callback: Callback | Sequence[Callback] = (),
    resume: Mapping[str, Any] | None = None,
    search_backend: str | None = None,
    window: float | None = None,
    **settings: Any,
) -> Result:
    """Find a plan for a problem. Ctrl-C returns the best so far.

    Args:
        optimizer: as for `cbo_opt.make`.
        strategy: "auto", "whole", "window" or "coarse-to-fine".
        max_evals: the budget in whole rollouts, never exceeded. Every physics step counts, in every world of a
            robust problem. By default 20,000, or what fits into `max_seconds` if that is given.
        max_seconds: for this call, checked between batches.
        target_cost: stop at a whole plan that costs this little.
        callback: one function or several, called with the `Search` after each batch. True stops it.
        resume: a checkpoint, from a result or a callback. The other arguments must be as they were, except for
            `callback`, `target_cost`, and a `max_seconds` that stands beside `max_evals`.
        search_backend: score batches on this backend, such as "simd32". Frozen knots and results are still played
            on the problem's own, so a plan holds there even where the two would drift apart.
        window: for the strategy "window", its length in seconds.
        **settings: the optimizer's own, and `population`. A `sigma0` is used as it is, with no probe.
    """
    refuse_in_fork("plan")
    if not isinstance(problem, cbo_envs.Problem):
        raise TypeError(f"problem must come from cbo_envs.make_problem, got {type(problem).__name__}.")
    checks.choice("strategy", strategy, STRATEGIES)
    options = _strategy_options(strategy, window)
    _check_settings(problem, strategy, settings)
    seed = checks.whole("seed", seed, minimum=0)
    for name, value, lowest in (("max_seconds", max_seconds, 0), ("target_cost", target_cost, -np.inf)):
        if value is not None:
            checks.number(name, value, low=lowest)
    explorer = problem if search_backend is None else problem.on_backend(search_backend)
    budget = DEFAULT_MAX_EVALS if max_seconds is None else UNLIMITED
    if max_evals is not None:
        budget = checks.whole("max_evals", max_evals, minimum=problem.rollouts_per_plan)

    arguments = {"optimizer": getattr(optimizer, "__name__", optimizer), "strategy": strategy, "seed": seed}
    arguments |= {"max_evals": budget, "window": window, "set of settings": sorted(settings)}
    arguments |= {f"value of {name}": digest(value) for name, value in settings.items()}
    journal = Journal({name: str(value) for name, value in arguments.items()} | problem.fingerprint())
    if resume is not None:
        journal.load(resume, problem.shape)
    callbacks = [callback] if callable(callback) else list(callback or ())
    limits = Limits(budget, max_seconds, target_cost)
    search = Search(problem, explorer, optimizer, settings, seed, limits, journal, callbacks)
    reason = "max_evals"
    try:
        search.judge(np.array(problem.x0))
        if max_evals is None and max_seconds is not None:
            _fit_budget_to_time(search, max_seconds, resume)
        if search.plans_left >= 1:
            _STRATEGIES[strategy](search, **options)
    except Stop as stop:
        reason = str(stop)
    except KeyboardInterrupt:
        reason = "interrupted"
    checkpoint = search.finish()
    return Result(
        x=search.best_x,
        cost=search.best_cost,
        evaluations=search.evaluations,
        iterations=search.iterations,
        stop_reason=reason,
        found_by=search.best_stage,
        history=search.history,
        checkpoint=checkpoint,
    )


def _strategy_options(strategy: str, window_seconds: float | None) -> dict[str, float]:
    if window_seconds is None:
        return {}
    checks.number("window", window_seconds, above=True)
    if strategy != "window":
        raise ValueError(f'window is a setting of strategy="window", and the strategy is "{strategy}".')
    return {"seconds": window_seconds}


def _check_settings(problem: cbo_envs.Problem, strategy: str, settings: dict[str, Any]) -> None:
    """Refuse now what an optimizer would refuse in the middle of the search."""
    if "sigma0" in settings:
        broadcast("sigma0", settings["sigma0"], problem.shape)
    if strategy != "whole":
        if misplaced := sorted(settings.keys() & {"stages", "restarts", "initial_population"}):
            raise ValueError(f'{misplaced[0]} is about one run over the whole plan. Pass strategy="whole".')
        if settings.get("population") is not None:
            checks.whole("population", settings["population"], minimum=2 + EXTRA_ROWS)
            if settings["population"] > MOST_POPULATION:
                raise ValueError(
                    f"population is {settings['population']:,}, and the limit is {MOST_POPULATION:,}."
                )


def _fit_budget_to_time(search: Search, seconds: float, resume: Any) -> None:
    """Time the second of two batches, as the first compiles. Optimizers and small batches take the other half."""
    problem = search.explorer
    noise = np.random.default_rng(search.new_seed()).normal(size=(2, 32, *problem.shape))
    for batch in np.clip(problem.x0 + 0.1 * problem.sigma0 * noise, *(problem.bounds or (None, None))):
        started = time.perf_counter()
        search.score(problem.cost, batch, whole=True)
    rate = len(batch) * problem.rollouts_per_plan / (time.perf_counter() - started)
    search.max_evals = search.evaluations + int(rate * seconds / 2)
    if resume is not None and int(resume["max_evals"]) < UNLIMITED:
        search.max_evals = int(resume["max_evals"])
