"""The summary of a study: medians with intervals, success rates and paired tests."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from scipy import stats

from cbo_bench.runs.run import Run
from cbo_bench.studies.results import CellResult, Results, is_scored_by_replay, replayed, score

ALPHA = 0.05
MAX_EXACT_SEEDS = 200  # beyond it, the signed-rank test uses the normal approximation

Costs = Mapping[int, float]  # by seed


@dataclasses.dataclass(frozen=True)
class Summary:
    """One optimizer on one task. A failed or infeasible run counts as an infinite cost and as no success."""

    task: str
    optimizer: str
    runs: int
    failed: int
    rollouts: int
    median_cost: float
    cost_low: float | None
    cost_high: float | None
    replay_cost: float | None
    half_step_cost: float | None
    gap: float | None
    successes: int | None  # in the independent replay
    success_low: float | None  # Clopper and Pearson's 95% interval
    success_high: float | None
    seconds: float | None
    is_best: bool
    losses_to_best: int | None  # seeds on which the best optimizer had the lower cost
    p_value: float | None  # see Comparison
    cost_interval: str | None  # what cost_low and cost_high are: the median's "95%" interval, or the "range"
    paired_seeds: int | None
    seeds_needed: int | None
    commit: str | None = None  # of the runs; several are joined by "; "
    cpu: str | None = None
    is_tied: bool = False  # with another, for the lowest median; then none is the best
    infeasible: int = 0  # runs whose plan breaks a constraint


@dataclasses.dataclass(frozen=True)
class Comparison:
    """An optimizer against the one with the best median on its task."""

    losses: int
    paired_seeds: int
    p_value: float | None  # corrected for every pair in the study; None if no outcome could be significant
    seeds_needed: int | None  # in that case, the fewest with which one could


def median_interval(values: np.ndarray) -> tuple[float | None, float | None, str | None]:
    """Two of the values that hold the true median with a chance of at least 95%, whatever their distribution.

    Five values or fewer have no such pair, and give their range.
    """
    if len(values) < 2:
        return None, None, None
    # The k-th lowest value lies above the median if fewer than k values lie below that.
    rank = int((stats.binom.cdf(np.arange(len(values)), len(values), 0.5) <= ALPHA / 2).sum())
    ordered, outside = np.sort(values), max(rank - 1, 0)
    return float(ordered[outside]), float(ordered[-1 - outside]), "95%" if rank else "range"


def success_interval(successes: int, runs: int) -> tuple[float, float]:
    low, high = stats.binomtest(successes, runs).proportion_ci(1 - ALPHA, method="exact")
    return float(low), float(high)


def paired_p_value(first: np.ndarray, second: np.ndarray) -> float:
    """Wilcoxon's two-sided signed-rank test on costs that are paired by seed. It is exact with ties too."""
    differences = np.minimum(first, 1e300) - np.minimum(second, 1e300)
    differences = differences[differences != 0]
    if len(differences) > MAX_EXACT_SEEDS:
        return float(stats.wilcoxon(differences, correction=True).pvalue)
    ranks = (2 * stats.rankdata(np.abs(differences))).astype(int)  # doubled, as ties give halves
    chances = np.zeros(ranks.sum() + 1)  # of each sum of positive ranks, if every sign is a coin's toss
    chances[0] = 1
    for rank in ranks:
        chances = (chances + np.roll(chances, rank)) / 2
    smaller_sum = min(ranks[differences > 0].sum(), ranks[differences < 0].sum())
    return min(1.0, 2 * float(chances[: smaller_sum + 1].sum()))


def holm(p_values: list[float], tests: int | None = None) -> list[float]:
    """Holm's correction. Any of the `tests` that are not among `p_values` count as p = 1."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    remaining = (tests or len(order)) - np.arange(len(order))
    adjusted[order] = np.maximum.accumulate(np.array(p_values)[order] * remaining)
    return np.minimum(adjusted, 1).tolist()


def compare_with_best(study: Mapping[str, Mapping[str, Costs]]) -> dict[tuple[str, str], Comparison]:
    """From costs by task and optimizer, a comparison for each but the best of a task.

    The data pick the best, so any pair could have been shown. The correction therefore counts all pairs on all
    tasks, and at most `ALPHA` of studies call equal optimizers different.
    """
    tests = sum(math.comb(len(task), 2) for task in study.values())
    pairs: dict[tuple[str, str], np.ndarray] = {}
    for task, costs in study.items():
        best, *others = sorted(costs, key=lambda label: _median(costs[label]))
        if math.isfinite(_median(costs[best])):
            pairs |= {(task, label): _paired(costs[best], costs[label]) for label in others}
    if not pairs:
        return {}
    needed = math.floor(math.log2(2 * tests / ALPHA)) + 1  # n wins in a row have p = 2 / 2ⁿ
    p_values = holm([paired_p_value(*pair) for pair in pairs.values()], tests)
    comparisons = {}
    for (key, (best_costs, own_costs)), p_value in zip(pairs.items(), p_values, strict=True):
        losses, seeds = int((best_costs < own_costs).sum()), len(own_costs)
        if seeds < needed:
            comparisons[key] = Comparison(losses, seeds, None, needed)
        else:
            comparisons[key] = Comparison(losses, seeds, p_value, None)
    return comparisons


def summarize(results: Results) -> dict[str, list[Summary]]:
    """For each task, a summary of each optimizer that has runs, best median first."""
    tasks = {task: [result for result in cells if result.runs] for task, cells in results.by_task().items()}
    costs = {task: _costs(cells) for task, cells in results.by_task().items() if tasks[task]}
    comparisons = compare_with_best(costs)
    tied = {task: _tied_for_best(of_task) for task, of_task in costs.items()}

    def summary(result: CellResult) -> Summary:
        task, label = result.cell.task, result.cell.optimizer
        is_tied = label in tied[task]
        return _summary(
            result, costs[task][label], None if is_tied else comparisons.get((task, label)), is_tied
        )

    return {
        task: sorted(map(summary, cells), key=lambda s: (s.median_cost, (s.failed + s.infeasible) / s.runs))
        for task, cells in tasks.items()
    }


def _tied_for_best(costs: Mapping[str, Costs]) -> list[str]:
    """The optimizers that share the lowest median, but for rounding. Empty if one has it alone."""
    medians = {label: _median(own) for label, own in costs.items()}
    lowest = [label for label in medians if math.isclose(medians[label], min(medians.values()))]
    return lowest if len(lowest) > 1 and math.isfinite(medians[lowest[0]]) else []


def _summary(result: CellResult, costs: Costs, comparison: Comparison | None, is_tied: bool) -> Summary:
    runs = result.runs
    verdicts = [run.plan is not None and run.feasible and run.record["replay"].get("success") for run in runs]
    successes = None if None in verdicts else sum(map(bool, verdicts))
    success_low, success_high = (None, None) if successes is None else success_interval(successes, len(runs))
    low, high, kind = median_interval(np.array(list(costs.values())))
    times = [run.record["seconds"] for run in runs if run.plan is not None]
    return Summary(
        task=result.cell.task,
        optimizer=result.cell.optimizer,
        runs=len(runs),
        failed=len(runs) - len(times),
        rollouts=result.cell.request.max_evals,
        median_cost=_median(costs),
        cost_low=low,
        cost_high=high,
        replay_cost=_replayed_median(runs, "cost"),
        half_step_cost=_replayed_median(runs, "half_step_cost"),
        gap=_replayed_median(runs, "gap"),
        successes=successes,
        success_low=success_low,
        success_high=success_high,
        seconds=float(np.median(times)) if times else None,
        is_best=comparison is None and not is_tied and math.isfinite(_median(costs)),
        losses_to_best=comparison.losses if comparison else None,
        p_value=comparison.p_value if comparison else None,
        cost_interval=kind,
        paired_seeds=comparison.paired_seeds if comparison else None,
        seeds_needed=comparison.seeds_needed if comparison else None,
        commit=_distinct(runs, "commit"),
        cpu=_distinct(runs, "cpu"),
        is_tied=is_tied,
        infeasible=sum(not run.feasible for run in runs),
    )


def _distinct(runs: list[Run], key: str) -> str | None:
    return "; ".join(dict.fromkeys(str(run.record[key]) for run in runs if run.record.get(key))) or None


def _costs(cells: list[CellResult]) -> dict[str, Costs]:
    """Of each optimizer that has runs on one task."""
    by_replay = is_scored_by_replay(cells)
    return {
        result.cell.optimizer: {run.record["seed"]: score(run, by_replay) for run in result.runs}
        for result in cells
        if result.runs
    }


def _median(costs: Costs) -> float:
    return float(np.median(list(costs.values())))


def _paired(first: Costs, second: Costs) -> np.ndarray:
    """`(2, n)`: two optimizers' costs on the seeds that both have."""
    seeds = [seed for seed in second if seed in first]
    return np.array([[first[seed] for seed in seeds], [second[seed] for seed in seeds]])


def _replayed_median(runs: list[Run], key: str) -> float | None:
    figures = [replayed(run, key) for run in runs if run.feasible]
    values = [figure for figure in figures if figure is not None]
    failures = [np.inf for run in runs if run.plan is None or not run.feasible]
    return float(np.median(values + failures)) if values else None
