"""`plan`: a motion for any problem, with no tuning."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import cbo_envs
import cbo_opt
from cbo_common import checks
from cbo_common.progress import Stage, stage
from cbo_envs.problems.problem import forget_overflow
from cbo_envs.support.fingerprints import digest
from cbo_opt.support.runs import Callbacks, Outcome, StopRules
from cbo_plan.search import physics
from cbo_plan.search.journal import Journal, Past, was_made_with
from cbo_plan.search.options import checked_options, prepare_for
from cbo_plan.search.scoring import as_scorer
from cbo_plan.search.state import Search, Stop
from cbo_plan.strategies.auto import auto
from cbo_plan.strategies.coarse_to_fine import coarse_to_fine
from cbo_plan.strategies.constrained import PLANS_FOR_A_CHECK, Constrained
from cbo_plan.strategies.whole import whole
from cbo_plan.strategies.window import larger_on, one_pass

DEFAULT_MAX_EVALS = 20_000
CONSTRAINED_FACTOR = 5
UNLIMITED = 10**15

_STRATEGIES: dict[str, Callable[..., None]] = {
    "auto": auto,
    "whole": whole,
    "window": one_pass,
    "coarse-to-fine": coarse_to_fine,
}
STRATEGIES = tuple(_STRATEGIES)
_OF_ONE_RUN = {"stages", "restarts", "initial_population", "rescore"}


@dataclasses.dataclass(frozen=True)
class Result(Outcome):
    """The outcome of `plan`: the best whole plan `x`, and its `cost` on the problem, played from the start.

    `evaluations` are the physics steps over the steps of one whole rollout, rounded up.
    """

    found_by: str  # the stage that gave `x`, such as "window"
    history: np.ndarray = dataclasses.field(repr=False)  # see Search.history
    checkpoint: dict[str, np.ndarray] = dataclasses.field(repr=False)  # see Search.checkpoint
    standard_error: float | None = None  # of `cost`, where that is a mean from `rescore`
    search_backend: str | None = None  # the backend that scored the batches
    violations: dict[str, float] = dataclasses.field(default_factory=dict)  # as from `Problem.violations`

    @property
    def feasible(self) -> bool:
        return all(value <= 0 for value in self.violations.values())


def plan(
    problem: cbo_envs.Problem,
    optimizer: Any = "cbo-adaptive",
    strategy: str | Callable[[Search], Any] = "auto",
    *,
    x0: ArrayLike | None = None,
    max_evals: int | None = None,
    seed: int = 0,
    max_seconds: float | None = None,
    target_cost: float | None = None,
    callback: Callbacks = (),
    progress: bool | Stage = False,
    resume: Mapping[str, Any] | cbo_opt.Optimizer | None = None,
    scorer: Any = None,
    search_backend: str | None = None,
    window: float | None = None,
    ilqr: bool = True,
    **settings: Any,
) -> Result:
    """Find a plan for a problem. Ctrl-C returns the best so far.

    If no plan is found that meets the task's constraints, it warns, and returns the one that misses them least.

    Args:
        optimizer: as for `cbo_opt.make`.
        strategy: "auto", "whole", "window", "coarse-to-fine", or your own function of a `Search`.
        x0: a plan to start from, in place of the problem's. The result is never worse.
        max_evals: the budget in whole rollouts, never exceeded. Every physics step counts, in every world of a
            robust problem. By default what fits into `max_seconds`, or else 20,000, five times that with
            constraints, and more on an accelerator. With neither and no target, "auto" stops as "converged" once
            more would gain little.
        max_seconds: for this call, checked between batches.
        target_cost: stop at a whole plan that costs this little.
        callback: one function or several, called with the `Search` after each batch. True stops it.
        progress: show a bar on standard error.
        resume: a checkpoint, from a result or a callback. The other arguments must be as they were, except for
            `callback`, `target_cost`, and a `max_seconds` that stands beside `max_evals`. The strategy "whole" also
            goes on from an `Optimizer`, such as one from `cbo_opt.load`.
        scorer: a Dask `distributed.Client`, whose workers share each batch. Or a function `(job, batch)` that
            returns `job(problem, batch)` from wherever it likes.
        search_backend: score batches on this backend. By default the quickest that is near enough, but for "whole"
            and your own strategy the problem's own. Frozen knots and results are always played on the problem's own.
        window: for the strategy "window", its length in seconds.
        ilqr: let "auto", and any search with constraints, end with iterative LQR. The optimizer has no part in that.
        **settings: the optimizer's own, `population`, `bounds`, and a `sigma0`, which fixes the spread.
    """
    prepare_for("plan", problem)
    run = _strategy(strategy, window, resume, settings)
    rules = StopRules(max_seconds, target_cost, callback)
    usual = DEFAULT_MAX_EVALS * larger_on(search_backend or problem.backend)
    usual *= CONSTRAINED_FACTOR if problem.has_open_constraints else 1
    if was_made_with(resume, "max_evals", DEFAULT_MAX_EVALS):  # constraints did not always get more
        usual = DEFAULT_MAX_EVALS
    budget = usual if max_seconds is None else UNLIMITED
    if max_evals is not None:
        least = 2 + 2 * PLANS_FOR_A_CHECK if problem.has_open_constraints else 1
        budget = checks.whole("max_evals", max_evals, minimum=least * problem.rollouts_per_plan)
    options = checked_options(problem, x0, optimizer, settings, seed, budget)

    arguments = {"optimizer": optimizer, "strategy": strategy, "seed": options.seed, "max_evals": budget}
    arguments |= {
        "window": window,
        "set of settings": sorted(settings),
        "x0": x0 is None or digest(options.x0),
    }
    arguments |= {f"value of {name}": digest(value) for name, value in settings.items()}
    labels = {name: str(getattr(value, "__name__", value)) for name, value in arguments.items()}
    journal = Journal(labels | problem.fingerprint())
    forget_overflow(problem)
    backend = problem.on_backend(search_backend or problem.backend).backend
    search = Search(problem, backend, options, rules, journal, as_scorer(scorer, problem))
    has_no_budget = max_evals is None and max_seconds is None
    search.may_stop = has_no_budget and target_cost is None
    search.may_clean = checks.flag("ilqr", ilqr)
    if isinstance(resume, cbo_opt.Optimizer):
        search.sole_optimizer, history = resume, resume.history
        history["evaluations"] *= problem.rollouts_per_plan
        knots_played = resume.evaluations * problem.rollouts_per_plan * search.num_knots
        search.go_on_from(Past(knots_played, resume.best_x, history))
    elif resume is not None:
        journal.load(resume, problem.shape)

    reason, constrained = "max_evals", Constrained(search) if problem.has_open_constraints else None
    with stage("Planning", budget if budget < UNLIMITED else None, show=progress is True) as own_stage:
        shown = progress if isinstance(progress, Stage) else own_stage
        rules.callbacks.append(lambda now: shown.count_rollouts(now.evaluations, now.best_cost, now.stage))
        try:
            if not search.evaluations:
                search.judge(search.x0)
            if search_backend is None and (strategy == "whole" or callable(strategy)):
                physics.warn_if_slow(problem.backend_reason if problem.backend == "mujoco" else None)
            elif search_backend is None:
                physics.choose_physics(search)
            if budget == UNLIMITED and max_seconds is not None:
                _fit_budget_to_time(search, max_seconds, resume)
            if constrained is not None:
                constrained.run(lambda: run(search))
            elif search.plans_left >= 1:
                run(search)
        except Stop as stop:
            reason = str(stop)
        except KeyboardInterrupt:
            reason = "interrupted"
        checkpoint = search.finish()
        violations = constrained.conclude().violations if constrained else problem.violations(search.best_x)
        if reason == "max_evals":  # what is left would not pay for a batch
            shown.count_rollouts(search.max_evals, search.best_cost)
    if any(value > 0 for value in violations.values()):
        warnings.warn(f"No feasible plan was found. {problem.why_infeasible(search.best_x)}", stacklevel=2)
    elif constrained and (conflict := constrained.conflict()):
        warnings.warn(conflict, stacklevel=2)
    return Result(
        x=search.best_x,
        cost=search.best_cost,
        evaluations=search.evaluations,
        iterations=search.iterations,
        stop_reason=reason,
        found_by=search.best_stage,
        history=search.history,
        checkpoint=checkpoint,
        standard_error=search.standard_error,
        search_backend=search.backend,
        violations=violations,
    )


def _strategy(
    strategy: Any, window: float | None, resume: Any, settings: dict[str, Any]
) -> Callable[[Search], Any]:
    """The strategy's function. What belongs to another strategy is refused."""
    if not callable(strategy):
        checks.choice("strategy", strategy, STRATEGIES)
    misplaced = sorted(settings.keys() & _OF_ONE_RUN)
    if isinstance(resume, cbo_opt.Optimizer):
        misplaced.append("An optimizer as resume")
    if misplaced and strategy != "whole":
        raise ValueError(f'{misplaced[0]} is about one run over the whole plan. Pass strategy="whole".')
    if window is None:
        return strategy if callable(strategy) else _STRATEGIES[strategy]
    if strategy != "window":
        raise ValueError(f'window is a setting of strategy="window", and the strategy is "{strategy}".')
    return functools.partial(one_pass, seconds=checks.positive("window", window))


def _fit_budget_to_time(search: Search, seconds: float, resume: Any) -> None:
    """Time the second of two batches, as the first compiles. Optimizers and small batches take the other half."""
    for batch in np.split(search.random_plans(64, 0.1), 2):
        started = time.perf_counter()
        search.score(batch)
    rate = len(batch) * search.problem.rollouts_per_plan / (time.perf_counter() - started)
    search.max_evals = search.evaluations + int(rate * seconds / 2)
    if not isinstance(resume, cbo_opt.Optimizer | None) and int(resume["max_evals"]) < UNLIMITED:
        search.max_evals = int(resume["max_evals"])
