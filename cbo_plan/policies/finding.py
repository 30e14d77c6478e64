"""`find_policy`: from a task to a policy, with no tuning.

An optimizer's generation plays from a new start, the same for all its members. The observations' scales follow what has
been seen. Its episodes are short at first, which is cheap, and makes standing still pay less than getting going.
Every generation has another cost, which misleads an optimizer's own rule for its spread, so the budget narrows that.
Now and then the mean is tried in whole episodes. The best few of those trials meet at the end, on starts that no part
of the search has used.
"""

import contextlib
import copy
import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np

import cbo_envs
import cbo_opt
from cbo_common import checks
from cbo_common.progress import stage
from cbo_envs import ObservationPolicy, PolicyProblem
from cbo_envs.backends.selection import quickest_backend
from cbo_opt.registry import for_a_short_run
from cbo_plan.policies.by_ppo import HIDDEN, PpoSearch
from cbo_plan.search.options import prepare_for

PPO = "ppo"
DEFAULT_MAX_EVALS, POPULATION = 40_000, 128
TRIALS, TRIAL_STARTS = 12, 16
FIRST_LENGTH, LEAST_KNOTS, LONGEST_FROM = 0.15, 100, 0.9  # shares of the horizon and of the search
GROWING = 80  # generations, after which episodes are whole in any case. With more, a dive becomes a habit
# Of the noise, over the first. With less, a policy is fitted too closely to its few episodes.
LAST_WIDTH = 0.25
QUICK_UNTIL = 0.6  # the share of the search that may use a cheaper integrator
FINALISTS, FINAL_STARTS = 3, 32
SEARCH_SHARE = 0.95  # of the time


def find_policy(
    problem: cbo_envs.Problem,
    optimizer: Any = None,
    *,
    policy: Any = None,
    parameters: Any = None,
    max_seconds: float | None = None,
    max_evals: int | None = None,
    seed: int = 0,
    progress: bool = False,
    callback: Callable[[ObservationPolicy], Any] | None = None,
    resume: ObservationPolicy | None = None,
    search_backend: str | None = None,
    **settings: Any,
) -> ObservationPolicy:
    """Search for a policy that acts once for each knot. Ctrl-C returns the best so far.

    Args:
        optimizer: any, or "ppo" for layers. By default "ppo" for a network with no `settings`, else "cbo-adaptive".
        policy, parameters: as for `cbo_envs.PolicyProblem`. By default it is linear.
        max_seconds: for this call, checked between generations.
        max_evals: the budget in episodes for this call. By default 40,000, unless there is a `max_seconds`.
        callback: gets the best policy after each trial, which can be saved and resumed from. True stops the search.
        resume: an earlier result. The search goes on from its last mean, and the result is never worse.
        search_backend: by default the quickest. The finalists are played on the problem's own.
        **settings: the optimizer's own, `population`, and `sigma0`.
    """
    prepare_for("find_policy", problem)
    started, seed = time.perf_counter(), checks.whole("seed", seed, 0)
    seconds = math.inf if max_seconds is None else checks.positive("max_seconds", max_seconds)
    budget = DEFAULT_MAX_EVALS if max_seconds is None else math.inf
    if max_evals is not None:
        budget = checks.whole("max_evals", max_evals, minimum=400)
    backend = search_backend or quickest_backend(problem.task, problem.backend)
    own, is_network = problem.on_backend(backend), policy == "mlp" or isinstance(policy, tuple | list)
    if optimizer is None:
        optimizer = PPO if is_network and not settings else "cbo-adaptive"
    if optimizer == PPO and settings:
        raise ValueError(f'"ppo" takes no settings, got {", ".join(settings)}.')
    if policy == "mlp" and isinstance(resume, ObservationPolicy) and getattr(resume.form, "hidden", ()):
        policy = resume.form.hidden  # type: ignore[union-attr]
    elif policy == "mlp" and optimizer == PPO:
        policy = HIDDEN
    space = PolicyProblem(own, policy, parameters=parameters, starts=1, seed=seed)
    run, for_the_search = _Run(space, seed, resume), budget - (FINALISTS + 1) * FINAL_STARTS - TRIAL_STARTS
    searcher: PpoSearch | cbo_opt.Optimizer
    if optimizer == PPO:
        searcher = PpoSearch(space, run.mean, run.new_seed())
    else:
        settings = {"population": 2 * int(np.clip(for_the_search / 80, 8, POPULATION / 2))} | settings
        sigma0 = settings.pop("sigma0", space.sigma0)
        settings = for_a_short_run(optimizer, settings["population"], len(run.mean), settings)
        searcher = cbo_opt.make(optimizer, run.mean, sigma0, seed=run.new_seed(), **settings)

    def share_done() -> float:
        by_time = (time.perf_counter() - started) / seconds / SEARCH_SHARE
        return max(run.episodes_with(searcher) / for_the_search, by_time)

    with stage("Searching for a policy", 100, progress) as shown:
        next_trial = 1 / TRIALS
        with contextlib.suppress(KeyboardInterrupt):
            while (share := share_done()) < 1:
                # A search that is resumed has its early part behind it.
                run.generation(searcher, share if resume is None else (LONGEST_FROM + share) / 2)
                shown.done = round(100 * share)
                if share >= next_trial:
                    best, next_trial = run.trial(), share + 1 / TRIALS
                    shown.status = f"cost {best.cost:.5g}, {space.episodes:,} episodes"
                    if callback is not None and callback(best) is True:
                        break
        found = run.final(problem.backend)
        shown.done = 100
        shown.status = f"cost {found.cost:.5g} on new starts, {space.episodes:,} episodes"
    return found


def _with_a_cheaper_integrator(problem: cbo_envs.Problem) -> cbo_envs.Problem:
    """In place of RK4, which evaluates the dynamics four times a step."""
    task = problem.task
    if (
        not isinstance(task, cbo_envs.MujocoTask)
        or task.model.opt.integrator != mujoco.mjtIntegrator.mjINT_RK4
    ):
        return problem
    quick = copy.copy(problem)
    quick.task = task = copy.copy(task)
    task.model.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER
    return quick


class _Run:
    """The state of a search beside the optimizer's."""

    def __init__(self, space: PolicyProblem, seed: int, earlier: ObservationPolicy | None) -> None:
        self._space, self.mean, self._before = space, space.x0, {"episodes": 0, "steps": 0}
        self._own, self._quick = space.problem, _with_a_cheaper_integrator(space.problem)
        self._generations = 0
        self._kept: list[ObservationPolicy] = []
        self._earlier = [] if earlier is None else [earlier]
        if earlier is not None:
            if not isinstance(earlier, ObservationPolicy):
                raise ValueError(
                    f"resume must be a policy, got {checks.shown(earlier)}. load_policy reads one."
                )
            if (earlier.parameters.shape, earlier.units.mean.shape) != (space.shape, space.units.mean.shape):
                raise ValueError("resume is a policy of another form, or for another task.")
            self.mean, space.units = earlier.record.get("mean", earlier.parameters), earlier.units
            space.moments = earlier.record.get("moments", space.moments)
            self._before = {name: int(earlier.record.get(name, 0)) for name in self._before}
        self._rng = np.random.default_rng([seed, self._before["episodes"]])
        self._trial_seed = self.new_seed()

    def new_seed(self) -> int:
        return int(self._rng.integers(1, 2**31))

    def episodes_with(self, searcher: PpoSearch | cbo_opt.Optimizer) -> int:
        """After the next generation and a trial."""
        return (
            self._space.episodes
            + (searcher.episodes_a_round if isinstance(searcher, PpoSearch) else len(searcher.ask()))
            + TRIAL_STARTS
        )

    def generation(self, searcher: PpoSearch | cbo_opt.Optimizer, share: float) -> None:
        task, self._generations = self._own.task, self._generations + 1
        grown = max(share / LONGEST_FROM, self._generations / GROWING) if task.running_names else 1
        length = task.num_knots * FIRST_LENGTH ** max(0, 1 - grown)
        self._space.length = min(task.num_knots, max(LEAST_KNOTS, round(length)))
        self._space.problem = self._quick if share < QUICK_UNTIL else self._own
        if isinstance(searcher, PpoSearch):
            self.mean = searcher.generation(share)
            return
        self._space.draw_starts(1, self.new_seed())
        members, mean, width = searcher.ask(), searcher.mean, LAST_WIDTH**share
        searcher.tell(members, self._space.cost(self.mean + width * (members - mean)))
        self.mean = self.mean + width * (searcher.mean - mean)
        self._space.normalize()

    def trial(self) -> ObservationPolicy:
        """Returns the best so far."""
        self._space.problem, self._space.length = self._own, self._own.task.num_knots
        self._space.draw_starts(TRIAL_STARTS if self._space.start_is_random else 1, self._trial_seed)
        self._kept = sorted([*self._kept, self._scored(self._space.policy(self.mean))], key=_cost)[:FINALISTS]
        return self._with_a_record(min([*self._kept, *self._earlier], key=_cost))

    def final(self, backend: str) -> ObservationPolicy:
        self.trial()
        space = self._space
        space.problem = space.problem.on_backend(backend)
        space.draw_starts(FINAL_STARTS if space.start_is_random else 1, self.new_seed())
        return self._with_a_record(min(map(self._scored, [*self._kept, *self._earlier]), key=_cost))

    def _scored(self, policy: ObservationPolicy) -> ObservationPolicy:
        units, self._space.units = self._space.units, policy.units
        try:
            return dataclasses.replace(policy, cost=float(self._space.cost(policy.parameters[None])[0]))
        finally:
            self._space.units = units

    def _with_a_record(self, policy: ObservationPolicy) -> ObservationPolicy:
        counts = {
            name: np.array(before + getattr(self._space, name)) for name, before in self._before.items()
        }
        return dataclasses.replace(
            policy, record=counts | {"mean": self.mean, "moments": self._space.moments}
        )


def _cost(policy: ObservationPolicy) -> float:
    return math.inf if policy.cost is None else policy.cost
