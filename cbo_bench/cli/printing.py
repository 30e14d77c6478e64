"""What the commands print about runs and studies."""

import math
import shlex
from pathlib import Path
from typing import Any

import numpy as np

import cbo_envs
from cbo_bench import names
from cbo_bench.console import print_table
from cbo_bench.report import remarks, tables
from cbo_bench.report.statistics import summarize
from cbo_bench.runs.request import Request
from cbo_bench.runs.run import Run
from cbo_bench.studies.results import Results, replayed


def verdict(success: bool | None) -> str:
    return {True: ", a success", False: ", not a success", None: ""}[success]


def cost_and_terms(rollout: cbo_envs.Rollout, digits: int = 6) -> str:
    terms = ", ".join(f"{name} {value:.6g}" for name, value in rollout.terms.items())
    ending = f", terminated at {rollout.times[-1]:.4g} s" if rollout.terminated else ""
    return f"{rollout.cost:.{digits}g}{verdict(rollout.success)}{ending}: {terms}"


def print_backend_reason(problem: cbo_envs.Problem, requested: str) -> None:
    if requested == "auto" and problem.backend_reason:
        name = "C MuJoCo, the slower backend" if problem.backend == "mujoco" else problem.backend
        print(f"Using {name}. {problem.backend_reason}", flush=True)


def violations_line(violations: dict[str, float]) -> str | None:
    if missed := ", ".join(f"{name} by {value:.3g}" for name, value in violations.items() if not value <= 0):
        return f"NOT FEASIBLE: it misses {missed}."
    margins = ", ".join(f"{name} {abs(value):.3g}" for name, value in violations.items())
    return f"Feasible, with these margins: {margins}." if margins else None


def judge_and_print(
    request: Request, problem: cbo_envs.Problem, plan: np.ndarray, success: bool | None
) -> bool:
    """Whether a plan does all that was asked, in all the problem's worlds."""
    violations, divergence = problem.violations(plan), problem.why_diverged(plan)
    if line := divergence or violations_line(violations):
        print(line)
    if not divergence and (reason := problem.why_infeasible(plan)):
        print(reason)
    is_sound = divergence is None and all(value <= 0 for value in violations.values())
    return is_sound and not (success is False and request.asks_for_success)


def print_run(run: Run, folder: Path) -> None:
    record = run.record
    method = f"{run.request.optimizer} ({run.request.strategy})"
    backend = record.get("search_backend", record["backend"])
    print(
        f"{method} on {names.task_label(record['task'])}: cost {run.best_cost:.6g}"
        f"{verdict(run.success)} ({record['evaluations']:,} rollouts on {backend}, "
        f"{record['seconds']:.1f} s)"
    )
    if run.request.strategy != "whole" and record.get("found_by") and run.improved:
        print(f'The best plan came from the stage "{record["found_by"]}".')
    if record.get("stop_reason") == "converged":
        print("It stopped, as more rollouts would gain little. A --max-evals is spent in full.")
    if record.get("rescored"):
        print(
            f"{record['rescored']:,} rollouts could not finish in SIMD lanes, and were made again on C MuJoCo."
        )
    if record.get("standard_error") is not None:
        print(
            f"That cost is a mean of fresh scores, with a standard error of {record['standard_error']:.2g}."
        )
    if record.get("terminated"):
        print("Even the best plan ends early, by the task's terminate.")
    if not run.improved and not run.violations:
        start = "x0" if record["warm_start"] is None else "the warm start"
        print(f"Nothing improved: the best plan is still {start}. {remarks.WHAT_TO_TRY}")
    for remark in (
        violations_line(run.violations),
        remarks.timestep_remark(run),
        _replay_line(run),
        *remarks.skipped_checks(run),
    ):
        if remark:
            print(remark)
    print(f"The plan is in {folder}. To watch it: cbo replay {shlex.quote(str(folder))}")


def _replay_line(run: Run) -> str | None:
    replay = run.record["replay"]
    if "simulator" not in replay:
        return None
    line = f"Replayed in {replay['simulator']}: {replayed(run, 'cost'):.6g}"
    if run.feasible and replay["success"] != run.success:
        line += verdict(replay["success"])
    if (half_step := replayed(run, "half_step_cost")) is not None:
        line += f"; at half the time step: {half_step:.6g}"
    if (gap := replayed(run, "gap")) is not None:
        line += f"; gap to the reference planner: {gap:.1%}"
    return line


def print_study(results: Results) -> None:
    summaries = summarize(results)
    for task, cells in results.by_task().items():
        table = tables.columns(summaries[task])
        print_table(task, list(table), zip(*table.values(), strict=True))
        for remark in (remarks.verdict(summaries[task]), *remarks.remarks(cells)):
            print(f"{remark}\n")
    if note := tables.seeds_note([summary for task in summaries.values() for summary in task]):
        print(note)
    print(f"Report: {results.folder / 'report.html'}")


def compare_and_print(study: Any, out: Path, scheduler: str | None = None, spread: str = "runs") -> None:
    from cbo_bench.comparing import compare  # Matplotlib is slow to import

    results = compare(study, out, scheduler=scheduler, spread=spread, progress=True)
    print_study(results)
    if errors := [row["error"] for row in results.rows if row["error"]]:
        raise SystemExit(
            f"{len(errors)} of {len(results.rows)} runs failed; the same command retries them. First: {errors[0]}"
        )
    summaries = summarize(results)
    for task, cells in results.by_task().items():
        if not math.isfinite(summaries[task][0].median_cost):
            raise SystemExit(f"No optimizer is feasible in most of its runs on {task}.")
        if not any(run.passes for result in cells for run in result.runs):
            raise SystemExit(f"No run on {task} succeeded.")
