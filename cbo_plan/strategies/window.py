"""A window that moves through time. The knots behind it are frozen, and never simulated again.

It may search on rough physics. Knots are frozen on the problem's own, so the next window makes up for the error.
Once that error is large beside what a window gains, the search goes back to the problem's own step, and then shapes.

Where a window costs far more than those before it, the trouble began in knots that are already frozen. So the
window goes back, and comes that way again with more effort. If that does not help, a short one becomes long.
"""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from cbo_common import checks
from cbo_common.blas import one_blas_thread
from cbo_envs import Prefix
from cbo_envs.backends.accelerators import filling_batch
from cbo_envs.models.quick_models import Rough
from cbo_plan.search.corrections import (
    EXTRA_ROWS,
    LEAST_POPULATION,
    MOST_POPULATION,
    Corrections,
    Cost,
    optimizer_of_corrections,
)
from cbo_plan.search.spread import BALANCE, FIRST_SCALE, LEAST_SCALE, MOST_SCALE, Evidence, Spread, mixing
from cbo_plan.search.state import Search

SECONDS = 0.85  # about the time in which a biped falls
SHORT_SECONDS = 0.5  # with fewer variables and less chaos, this is searched far better
LEAST_KNOTS = 5
OVERLAP = 4.5  # about how many windows a knot is in
FRONT_SPREAD = 0.3  # of a window's first knot, which has been optimized most, over that of its last
WIDEST = 0.17  # spread, as a share of the room between the bounds
CONTINUATIONS = 16
POPULATIONS, ENOUGH_ITERATIONS = (128, 64, 32, 16), (60, 20, 10, 0)  # the largest that still gets as many
MOST_ITERATIONS = 100  # in one window. More gain little
FIRST_TRIES, TOO_NARROW, TOO_WIDE = 4, 0.03, 1.0  # ratios of price to gain, in the first window
FAILURE = 1.5  # a window fails if it costs this many times more than the usual one, on top of it
WAYS_BACK = (2, 4)  # in positions
OVERDRAFT = 0.4  # the share of a pass's plans that going back may add
STARVED = 0.08  # below this ratio of price to gain, the noise was too narrow, and the window is searched on
ROUGH_ERROR = 0.5  # of a window's cost, over its gain or the price of its noise
RACE_FROM, LEAD = 0.25, 0.05  # shares of the way, and of a rival's cost
# How many knots after a frozen stretch must stay as well, because its spline depends on them. A cubic one depends
# on all, but by 7% or less beyond these. Holding more leaves the window too little say over a robot that falls.
_SPLINE_REACH = {"zero": 0, "linear": 1, "cubic": 2}


def one_pass(search: Search, seconds: float = SECONDS, start: np.ndarray | None = None) -> None:
    search.stage = "window"
    Pass(search, knots_in(search, seconds), search.plans_left, may_grow=False, start=start).run()


def knots_in(search: Search, seconds: float) -> int:
    return min(search.num_knots, max(LEAST_KNOTS, round(seconds / search.problem.task.knot_interval)))


def first_spread(search: Search) -> Spread:
    """Noise that is mostly cut off at the bounds gets no dearer, so the bounds limit it."""
    room = float(np.median((search.bounds[1] - search.bounds[0]) / search.sigma0))
    widest = float(np.clip(WIDEST * room, LEAST_SCALE, MOST_SCALE))
    adapts, shares = not search.options.spread_is_given, np.ones(search.x0.shape[1])
    return Spread(min(FIRST_SCALE, widest) if adapts else 1.0, shares, adapts, BALANCE, widest)


def first_free_knot(search: Search, prefix: Prefix) -> int:
    return prefix.knots and prefix.knots + _SPLINE_REACH[search.problem.task.interpolation]


def larger_on(backend: str) -> int:
    """The factor by which batches and default budgets grow, to fill an accelerator."""
    return (filling_batch(backend) or POPULATIONS[1]) // POPULATIONS[1]


def population_for(search: Search, samples: float, *, warn: bool = True) -> int:
    """The batch size for a run that can score this many samples: the user's, if they pay for two batches."""
    if (given := search.options.settings.get("population")) is None:
        sizes = zip(POPULATIONS, ENOUGH_ITERATIONS, strict=True)
        size = next(size for size, iterations in sizes if max(samples, 0) >= size * iterations)
        while 2 * size <= (filling_batch(search.backend) or 0) and samples >= 2 * size * ENOUGH_ITERATIONS[2]:
            size *= 2
    else:
        size = checks.whole("population", given, LEAST_POPULATION, MOST_POPULATION)
    affordable = max(POPULATIONS[-1], int(samples / 2))
    if warn and given is not None and size > affordable:
        warnings.warn(
            f"max_evals={search.max_evals:,} does not pay for batches of population={size:,}, so they are smaller.",
            stacklevel=2,
        )
    return min(size, affordable)


def window_cost(
    search: Search, prefix: Prefix, plan: np.ndarray, end: int, rough: Rough | None = None
) -> Cost:
    """The cost of going on from `prefix` with other knots than the plan's, and stopping at knot `end`.

    It includes a growing share of the terminal cost, taken at `end`. Without that, a window would be blind to a
    goal that only the terminal cost knows of. With all of it, the robot would rush there and fall.
    """
    first = first_free_knot(search, prefix)
    fixed = plan[prefix.knots : first]

    def score(knots: np.ndarray) -> np.ndarray:
        played = [np.broadcast_to(fixed, (len(knots), *fixed.shape)), knots[:, : end - first]]
        return search.score_windows(prefix, plan, np.hstack(played), (end / search.num_knots) ** 2, rough)

    return score


def short_run(
    search: Search,
    score: Cost,
    plan: np.ndarray,
    knots: np.ndarray,
    spread: Spread,
    population: int,
    iterations: int,
    ramp: Any = 1.0,
) -> Corrections:
    """Search these `knots` of `plan`, with noise that is `ramp` times the spread's and narrows as the run goes."""
    mix, options = mixing(len(knots), search.problem.task.knot_interval), search.options
    shape, settings = (mix.shape[1], plan.shape[1]), options.settings | {"seed": search.new_seed()}
    optimizer = optimizer_of_corrections(options.optimizer, shape, population, iterations, settings)
    run = Corrections(optimizer, mix, plan[knots], [side[knots] for side in search.bounds])
    sigma0 = ramp * spread.shares * search.sigma0[knots]
    with one_blas_thread():  # set once, and not again for each batch
        for scale in spread.scales(iterations, iterations * (population - EXTRA_ROWS) / math.prod(shape)):
            run.iterate(score, scale * sigma0)
    return run


@dataclasses.dataclass(frozen=True)
class Window:
    """The window at one position, searched."""

    prefix: Prefix
    plan: np.ndarray
    end: int
    cost: float  # of the plan up to `end`
    evidence: Evidence
    gain_of_a_knot: float
    cost_of_a_knot: float  # the running cost in the window, on average


class Pass:
    """One way from `start` or `x0` to the end, for about `plans` whole plans. Going back may take more."""

    def __init__(
        self,
        search: Search,
        knots: int,
        plans: float,
        *,
        may_grow: bool = True,
        start: np.ndarray | None = None,
    ) -> None:
        self._x0 = search.x0 if start is None else start
        self._longest = knots_in(search, SECONDS) if may_grow else knots
        self._search, self._left_after = search, search.plans_left - plans
        self._floor = self._left_after - OVERDRAFT * plans
        self.spread = first_spread(search)
        self.cost, self._paid = math.inf, {0: 0.0}  # of the whole plan; and the running cost up to some knots
        self._lay_out(knots, [])

    def _lay_out(self, knots: int, passed: list[int]) -> None:
        """The positions after those `passed`, what a sample costs at each, and the samples for each."""
        search, reach = self._search, _SPLINE_REACH[self._search.problem.task.interpolation]
        # At the end the window shrinks to half its length, which settles the last knots.
        last = max(0, search.num_knots - max((knots + 1) // 2, reach + 1))
        stride = max(1, round(knots / OVERLAP))
        ahead = list(range(passed[-1] + 1 if passed else 0, last + 1, stride))
        self._knots, self._positions = knots, passed + ahead
        self._prices = [
            min(knots + reach, search.num_knots - at) / search.num_knots for at in self._positions
        ]
        plans = max(
            search.plans_left - self._left_after, min(search.plans_left, self._left_after) / 2 * bool(passed)
        )
        samples = plans / max(sum(self._prices[len(passed) :]), 1e-9)
        self._population = population_for(search, samples, warn=not passed)
        self._samples = min(samples, MOST_ITERATIONS * self._population)

    def run(self, rival: "Pass | None" = None) -> None:
        """It gives up, with no `cost`, once it is unlikely to beat a `rival` that has finished."""
        windows, calm_until = [self._first_window()], 0
        while len(windows) < len(self._positions):
            windows.append(self._search_window(windows, windows[-1].plan))
            if len(windows) > calm_until and _has_failed(windows):
                windows = self._go_back(windows)
                if _has_failed(windows):  # this part is dear whatever is tried
                    calm_until = len(windows) + math.ceil(OVERLAP)
            if rival is not None and self._trails(rival, windows[-1].prefix):
                self._search.candidate = None
                return
        self._paid |= {window.prefix.knots: window.prefix.cost(self._search.problem) for window in windows}
        self.cost = self._search.judge(windows[-1].plan)

    def _trails(self, rival: "Pass", prefix: Prefix) -> bool:
        """Whether it has no lead so far, and would have none at the end either, at this rate."""
        share, paid = prefix.knots / self._search.num_knots, prefix.cost(self._search.problem)
        so_far = np.interp(prefix.knots, list(rival._paid), list(rival._paid.values()))
        return share >= RACE_FROM and all(
            own > other - LEAD * abs(other) for own, other in ((paid, so_far), (paid / share, rival.cost))
        )

    def _go_back(self, windows: list[Window]) -> list[Window]:
        for back in WAYS_BACK:
            if _has_failed(windows) and self._can_go_back(len(windows), back):
                windows = min(windows, self._again(windows, back), key=lambda way: way[-1].cost)
        if _has_failed(windows) and self._knots < self._longest:
            windows = windows[: max(1, len(windows) - WAYS_BACK[-1] - 1)]
            self._lay_out(self._longest, self._positions[: len(windows)])
        return windows

    def _first_window(self) -> Window:
        """Searched again while the spread is far off. From `x0` any spread gains much, so few count as too narrow."""
        tries = [self._search_window([], self._x0)]
        while self.spread.adapts and len(tries) < FIRST_TRIES and self._can_try_again():
            evidence = tries[-1].evidence
            if not (evidence.ratio < TOO_NARROW or evidence.ratio > TOO_WIDE):
                break
            self.spread.learn(evidence, haste=0.7)
            tries.append(self._search_window([], self._x0))
        return min(tries, key=lambda window: window.cost)

    def _can_try_again(self) -> bool:
        """Whether a batch for the first window leaves one for each of the others."""
        return (self._population + CONTINUATIONS) * sum(self._prices) < self._search.plans_left

    def _can_go_back(self, reached: int, back: int) -> bool:
        """Whether the rest of the way would still get half its samples."""
        price = 2 * sum(self._prices[max(0, reached - back - 1) : reached]) + sum(self._prices[reached:]) / 2
        return price * self._samples < self._search.plans_left - max(0, self._floor)

    def _again(self, windows: list[Window], back: int) -> list[Window]:
        self.spread.embolden()
        other = windows[: -back - 1]
        while len(other) < len(windows):
            other.append(self._search_window(other, other[-1].plan if other else self._x0, effort=2))
        return other

    def _search_window(self, windows: list[Window], given: np.ndarray, effort: float = 1) -> Window:
        """Search the position after those of `windows`."""
        search, plan = self._search, given.copy()
        search.candidate = plan
        prefix = windows[-1].prefix if windows else Prefix.empty(search.problem)
        prefix = search.extend(prefix, plan, self._positions[len(windows)])
        first = first_free_knot(search, prefix)
        end = min(first + self._knots, len(plan))
        score = window_cost(search, prefix, plan, end, search.rough)
        if windows and first < windows[-1].end < end:
            plan[first:end] = self._best_continuation(plan, first, windows[-1].end, end, score)
        samples = (search.plans_left - 2) / sum(self._prices[len(windows) :]) - CONTINUATIONS - 2
        iterations = max(1, int(min(samples, effort * self._samples) / self._population))
        # Past the plan's end, the last knot fills in, unplayed. So the optimizer's shape stays, and is compiled once.
        knots = np.minimum(np.arange(first, first + self._knots), len(plan) - 1)
        ramp = np.linspace(FRONT_SPREAD, 1, self._knots)[:, None] if windows else 1.0
        run = short_run(search, score, plan, knots, self.spread, self._population, iterations, ramp)
        plan[first:end] = run.best[: end - first]
        if first + self._knots <= len(plan):
            self.spread.learn(run.evidence())
            if (
                windows
                and run.evidence().ratio < STARVED
                and self.spread.adapts
                and self.spread.scale < self.spread.widest
            ):
                run = short_run(
                    search, score, plan, knots, self.spread, self._population, (iterations + 1) // 2, ramp
                )
                plan[first:end] = run.best
        evidence, running_cost = run.evidence(), run.best_cost - prefix.cost(search.problem)
        if (rough := search.rough) is not None:
            (own_cost,) = window_cost(search, prefix, plan, end)(plan[None, first:end])
            if not own_cost - run.best_cost <= ROUGH_ERROR * max(evidence.gain, evidence.price):
                search.rough = Rough(capsules=True) if rough.timestep and rough.capsules else None
                return self._search_window(windows, given, effort)
        return Window(
            prefix,
            plan,
            end,
            run.best_cost,
            evidence,
            evidence.gain / len(knots),
            running_cost / (end - prefix.knots),
        )

    def _best_continuation(
        self, plan: np.ndarray, first: int, seen: int, end: int, score: Cost
    ) -> np.ndarray:
        """Knots `first` to `end`, where those from `seen` on are new: `x0`, alone or with earlier corrections to it.

        A lag of one knot holds the last correction, and a longer one goes on with a gait.
        """
        lags = np.unique(np.linspace(1, min(seen, 2 * (end - first)), CONTINUATIONS - 1).round().astype(int))
        options = np.repeat(plan[None, first:end], 1 + len(lags), axis=0)
        for option, lag in zip(options[1:], lags, strict=True):
            earlier = seen - lag + np.arange(end - seen) % lag
            option[seen - first :] = self._x0[seen:end] + plan[earlier] - self._x0[earlier]
        options = options.clip(*(side[first:end] for side in self._search.bounds))
        return options[score(options).argmin()]


def _has_failed(windows: list[Window]) -> bool:
    """Whether the last window costs far more than the usual one, and more than a search usually makes good."""
    if len(windows) < 2:
        return False
    usual = float(np.median([window.cost_of_a_knot for window in windows[:-1]]))
    gain = float(np.median([window.gain_of_a_knot for window in windows[:-1]]))
    cost = windows[-1].cost_of_a_knot
    return not math.isfinite(cost) or cost - usual > max(FAILURE * abs(usual), gain / 2)
