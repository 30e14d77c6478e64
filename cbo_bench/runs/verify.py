"""Checks a stored plan apart from the optimization that found it. These rollouts never reach an optimizer."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cbo_envs
from cbo_bench.jobs import provenance, records
from cbo_bench.runs import migrations
from cbo_bench.runs.request import Request
from cbo_bench.runs.run import Run


def task_change(run: Run, request: Request) -> str | None:
    """How the task of `request` differs from the one that `run` was made on. None if it does not."""
    if "fingerprint" in run.record:
        stored = {part: value for part, value in run.record["fingerprint"].items() if part != "precision"}
        return provenance.changed_parts(stored, request.task_fingerprint(), run.record["versions"])
    return None if run.plan is None else migrations.changed_cost(request, run.plan, run.best_cost)


def check_stored(run: Run, request: Request, folder: Path) -> Run:
    """`run`, which `folder` holds, with its checks made and stored too."""
    if not run.awaits_checks:
        return run
    assert run.plan is not None
    record = run.record | {"replay": replay(request, run.plan), "awaits_checks": False}
    records.write_json(folder / "run.json", record)
    return dataclasses.replace(run, record=record)


def replay(request: Request, plan: np.ndarray) -> dict[str, Any]:
    """The plan's `cost` and `success` on an independent simulator, and its gap to any reference plan.

    A check that fails is left out, and `skipped` says why.
    """
    checks = {"replay": _independent_replay, "half step": _half_step, "gap": _reference}
    record: dict[str, Any] = {}
    skipped = {}
    for name, check in checks.items():
        try:
            record |= check(request, plan)
        except Exception as error:
            skipped[name] = f"{type(error).__name__}: {error}"
    if record.get("reference_cost") and "cost" in record:
        record["gap"] = record["cost"] / record["reference_cost"] - 1
    return record | ({"skipped": skipped} if skipped else {})


def violations(problem: cbo_envs.Problem, plan: np.ndarray) -> dict[str, float]:
    """In all the problem's worlds, without constraints that never applied: JSON could not tell `-inf` from `inf`."""
    return {name: value for name, value in problem.violations(plan).items() if value != -np.inf}


def _independent_replay(request: Request, plan: np.ndarray) -> dict[str, Any]:
    """By the task's own check if it has one, else on C MuJoCo, else on its own dynamics in float64."""
    problem = request.exact_problem()
    scores = problem.task.independent_scores(problem.start, plan[None])
    if scores is not None:
        return {
            "simulator": scores.simulator,
            "cost": float(scores.costs[0]),
            "success": bool(scores.successes[0]),
        }
    if isinstance(problem.task, cbo_envs.MujocoTask):
        cost = float(problem.cost(plan[None])[0])
        verdict = {"success": problem.rollout(plan).success, "violations": violations(problem, plan)}
        return {"simulator": "C MuJoCo, float64", "cost": cost} | verdict
    with jax.enable_x64(True):
        rollout = problem.rollout(plan)
    return {"simulator": "the task's own dynamics, float64", "cost": rollout.cost, "success": rollout.success}


def _half_step(request: Request, plan: np.ndarray) -> dict[str, Any]:
    task = request.exact_problem().task
    if not isinstance(task, cbo_envs.MujocoTask):
        return {}
    finer = request.exact_problem(max_timestep=task.timestep / 2)
    return {"half_step_cost": float(finer.cost(plan[None])[0])}


def _reference(request: Request, _: np.ndarray) -> dict[str, Any]:
    problem = request.exact_problem()
    plan = problem.task.reference_plan(problem.start)
    cost = None if plan is None else float(problem.cost(plan[None])[0])
    return {"reference_cost": cost} if cost else {}
