"""What a run's numbers do not show, in words: for the console and for the page."""

import math

from cbo_bench.report.statistics import ALPHA, Summary
from cbo_bench.runs.run import Run
from cbo_bench.studies.results import CellResult, is_scored_by_replay

WHAT_TO_TRY = (
    "Try a smaller spread (the setting sigma0_scale=0.1), a larger one or more rollouts, and see with "
    "the command cbo check whether the cost is what you meant. It may also be that the start is already good."
)


def timestep_text(timestep: float, model_timestep: float | None) -> str:
    if model_timestep is None or math.isclose(timestep, model_timestep):
        return f"{timestep:.6g} s"
    return f"{timestep:.6g} s, not the model's {model_timestep:.6g} s"


def timestep_remark(run: Run) -> str | None:
    real, of_model = run.record.get("timestep"), run.record.get("model_timestep")
    if not real or not of_model or math.isclose(real, of_model):
        return None
    return (
        f"The time step was {timestep_text(real, of_model)}: it is the longest within max_timestep that divides "
        "the time between knots."
    )


def skipped_checks(run: Run) -> list[str]:
    skipped = run.record.get("replay", {}).get("skipped", {})
    return [f"The check of the {name} was left out: {reason}." for name, reason in skipped.items()]


def verdict(summaries: list[Summary]) -> str:
    """One task's outcome. `summaries` come best first."""
    if not summaries:
        return "No run has finished."
    if not math.isfinite(summaries[0].median_cost):
        return "There is no winner: half or more of each optimizer's runs failed or are infeasible."
    best, *others = summaries
    p_values = [summary.p_value for summary in others]
    if best.is_tied:
        text = f"{' and '.join(s.optimizer for s in summaries if s.is_tied)} tie, so there is no winner."
    elif not others:
        text = f"Only {best.optimizer} was run."
    elif all(p_value is not None and p_value < ALPHA for p_value in p_values):
        text = f"{best.optimizer} wins: its cost is significantly lower than every other's."
    else:
        near = ", ".join(s.optimizer for s in others if s.p_value is None or s.p_value >= ALPHA)
        text = (
            f"{best.optimizer} has the lowest median cost, but these seeds do not set it apart from {near}."
        )
    nothing = " No run succeeded." if all(summary.successes == 0 for summary in summaries) else ""
    return f"{text}{nothing} Lower costs are better."


def half_step_remark(summaries: list[Summary]) -> str | None:
    fragile = [
        s.optimizer
        for s in summaries
        if s.half_step_cost is not None
        and s.replay_cost is not None
        and s.half_step_cost - s.replay_cost > abs(s.replay_cost)
    ]
    if not fragile:
        return None
    return (
        f"At half the time step, the plans of {', '.join(fragile)} cost over twice as much. They fit this very "
        "simulator, and need feedback on any other."
    )


def remarks(cells: list[CellResult]) -> list[str]:
    """On one task of a study."""
    runs = [run for result in cells for run in result.finite_runs]
    found = [timestep_remark(run) for run in runs] + [text for run in runs for text in skipped_checks(run)]
    if is_scored_by_replay(cells) and (missing := sum("cost" not in run.record["replay"] for run in runs)):
        found.append(f"{missing} of the runs have no replay, and count with the cost that the search gave.")
    for result in cells:
        if seeds := ", ".join(str(run.record["seed"]) for run in result.runs if not run.feasible):
            found.append(
                f"{result.cell.optimizer} is infeasible on these seeds: {seeds}. Their costs count as infinite, "
                "but the curves show what the search saw."
            )
    stuck = {result.cell.optimizer: sum(not run.improved for run in result.finite_runs) for result in cells}
    if any(stuck.values()):
        counts = ", ".join(f"{count} of {label}" for label, count in stuck.items() if count)
        found.append(f"Nothing improved on the start x0 in some runs: {counts}. {WHAT_TO_TRY}")
    return [text for text in dict.fromkeys(found) if text]
