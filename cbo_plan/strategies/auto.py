"""The default: a window finds a motion, and iLQR and runs that are scored to the end refine it.

A short window is searched far better than a long one, but does not see a slow fall coming. So a robot that topples
gets the long one first, and any other the short one. A larger budget pays for both, and then for rounds of both.
With no budget given, the second window gives up once it trails the first, and refinement ends when it gains little.
A cost with distinct basins needs many starts instead.
"""

import jax
import numpy as np

from cbo_envs import MujocoTask, Prefix
from cbo_plan.search.state import Search, Stop
from cbo_plan.strategies import cleaning, coarse_to_fine, tails, whole, window

LEAST_FOR_TWO_PASSES, FIRST_ROUND = 12_000, 30_000  # plans. Each further round has twice as many
SEARCH_SHARE = 0.88  # of a round, for its passes or its long run. The rest refines
ILQR_SHARE = 0.25  # of a round
LATER_SHARE = 0.4  # for the passes of a later round
LONG_RUN_SCALE = 0.3  # of sigma0, around a plan that windows have found
# With as many for each number in a plan, an optimizer has time to learn the cost's shape.
PLANS_PER_NUMBER = 50
LEAST_FOR_MANY_STARTS, TRIAL_SHARE, TIE = 100_000, 0.12, 0.03  # plans; of those; of the windows' cost
# With no budget given, a closed form with so few steps and numbers in its state gets this one, if it has ridges.
CHEAP_STEPS, CHEAP_NUMBERS, CHEAP_BUDGET = 200, 100, 1_000_000
PROBES = 16
TOPPLING_SECONDS, TOPPLING_NOISE, TOPPLING = 0.7, 0.05, 2.7


def auto(search: Search) -> None:
    search.stage = "probing"
    if _has_only_a_terminal_cost(search):
        search.backend, plans = search.fine_backend, SEARCH_SHARE * search.plans_left
        search.rough = None  # no later window could make up for its error
        if not _run_long(search, search.sigma0, plans):
            window.Pass(search, search.num_knots, plans).run()
        if search.may_clean:
            cleaning.clean(search, search.plans_left)
        tails.refine(search, window.first_spread(search), search.plans_left)
        return
    lengths = [window.knots_in(search, seconds) for seconds in (window.SHORT_SECONDS, window.SECONDS)]
    if lengths[0] != lengths[1] and _topples(search):
        lengths.reverse()
    if _many_starts_win(search, lengths):
        return
    plans, share, quick_backend = float(FIRST_ROUND), SEARCH_SHARE, search.backend
    while search.plans_left > 2 * plans:
        _round(search, lengths, plans, share)
        plans, share, search.backend = 2 * plans, LATER_SHARE, quick_backend
    passes = 2 if search.plans_left >= LEAST_FOR_TWO_PASSES else 1
    _round(search, lengths[:passes], search.plans_left, share)


def _many_starts_win(search: Search, lengths: list[int]) -> bool:
    """Where the cost has ridges, they race a round of windows. If they are no worse, they get the whole budget."""
    task = search.problem.task
    is_cheap = (
        not isinstance(task, MujocoTask)
        and task.num_knots * task.steps_per_knot <= CHEAP_STEPS
        and sum(map(np.size, jax.tree.leaves(search.problem.start))) <= CHEAP_NUMBERS
    )
    least = LEAST_FOR_MANY_STARTS * window.larger_on(search.backend)
    if search.plans_left < least and not (search.may_stop and is_cheap):
        return False
    scale, has_ridges = coarse_to_fine.survey(search)
    if not has_ridges:
        return False
    budget, may_stop, search.may_stop = search.max_evals, search.may_stop, False
    search.max_evals = max(budget, CHEAP_BUDGET * may_stop)
    quick_backend, trial = search.backend, TRIAL_SHARE * search.plans_left
    _round(search, lengths, min(trial, FIRST_ROUND / 2), SEARCH_SHARE)
    search.backend, to_beat = quick_backend, search.best_cost + TIE * abs(search.best_cost)
    if coarse_to_fine.run(search, scale, trial) > to_beat:
        if may_stop:
            raise Stop("converged")
        return False
    coarse_to_fine.run(search, scale, search.plans_left)
    return True


def _round(search: Search, lengths: list[int], plans: float, share_of_passes: float) -> None:
    left_after, search.stage = search.plans_left - plans, "window"
    for_ilqr = ILQR_SHARE * plans * (search.may_clean and cleaning.is_affordable(search, ILQR_SHARE * plans))
    left_to_refine = left_after + max(0, (1 - share_of_passes) * plans - for_ilqr)
    passes: list[window.Pass] = []
    with search.spending(1 - for_ilqr / search.plans_left):  # which a pass cannot overdraw
        for index, knots in enumerate(lengths):
            share = (search.plans_left - left_to_refine) / (len(lengths) - index)
            if share > plans / 10:  # going back may have used it up
                passes.append(window.Pass(search, knots, share, may_grow=len(lengths) == 1))
                passes[-1].run(rival=passes[0] if index and search.may_stop else None)
        if search.may_stop:  # what a pass has saved stays unspent
            left_after += max(0, search.plans_left - left_to_refine)
    spread = min(passes, key=lambda way: way.cost).spread
    cleaning.clean(search, for_ilqr)
    search.backend = search.fine_backend
    scale = LONG_RUN_SCALE if spread.adapts else 1.0
    _run_long(search, scale * search.sigma0, SEARCH_SHARE * (search.plans_left - left_after))
    tails.refine(search, spread, search.plans_left - left_after)


def _running_costs(search: Search, noise: float, ends: list[int]) -> list[np.ndarray]:
    """Those of the same random plans around `x0`, up to each of these knots."""
    plans, start = search.random_plans(PROBES, noise), Prefix.empty(search.problem)
    return [search.score_windows(start, search.x0, plans[:, :end], terminal_weight=0.0) for end in ends]


def _has_only_a_terminal_cost(search: Search) -> bool:
    """Whether random plans all have the same running cost, which leaves a window nothing to go by."""
    if not search.problem.task.running_names or search.plans_left < 10 * PROBES:
        return not search.problem.task.running_names
    (costs,) = _running_costs(search, 1.0, [search.num_knots])
    return bool(np.isfinite(costs[0]) and (costs == costs[0]).all())


def may_fall(search: Search) -> bool:
    """Whether it is a robot with joints that nothing drives, and topples."""
    task = search.problem.task
    is_underactuated = isinstance(task, MujocoTask) and task.model.nv > task.nu + task.model.neq
    return is_underactuated and search.num_knots > 1 and _topples(search)


def _topples(search: Search) -> bool:
    """Whether small changes to `x0` matter much more in a second stretch of time than in the first."""
    if search.plans_left < 10 * PROBES:
        return True
    knots = int(
        np.clip(round(TOPPLING_SECONDS / search.problem.task.knot_interval), 1, search.num_knots // 2)
    )
    first, both = _running_costs(search, TOPPLING_NOISE, [knots, 2 * knots])
    return not np.isfinite(both).all() or bool(np.std(both - first) > TOPPLING * np.std(first))


def _run_long(search: Search, spread: np.ndarray, plans: float) -> bool:
    """Run the optimizer with its own defaults on all of the best plan, if `plans` are enough for that."""
    search.stage, settings = "whole plan", search.options.settings
    if plans < PLANS_PER_NUMBER * search.x0.size:
        return False
    optimizer = whole.make_optimizer(search, search.best_x, spread, int(plans), search.new_seed(), settings)
    whole.run(search, optimizer, int(plans))
    return True
