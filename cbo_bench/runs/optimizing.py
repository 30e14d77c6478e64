"""From a request to a run: optimize, and keep a checkpoint. The plan's checks come after it is stored."""

import inspect
import math
import warnings
from pathlib import Path
from typing import Any

import jax
import mujoco
import numpy as np

import cbo_envs
import cbo_plan
from cbo_bench.runs import checkpoints, verify
from cbo_bench.runs.request import Request
from cbo_bench.runs.run import Run, record_header
from cbo_common.progress import Stage
from cbo_envs.backends.selection import quick_backends

HISTORY_ROWS = 400


class Diverged(RuntimeError):
    """No plan of a run had a finite cost."""

    def __init__(self, problem: cbo_envs.Problem, plan: np.ndarray) -> None:
        super().__init__(f"Every rollout diverged. {problem.why_diverged(plan) or ''}".strip())


def optimize(
    request: Request,
    checkpoint: Path,
    *,
    progress: Stage | None = None,
    scorer: Any = None,
    pause_after: float | None = None,
) -> Run | None:
    """Run to the end of the budget, from `checkpoint` if that exists. Ctrl-C propagates.

    Args:
        scorer: as for `cbo_plan.plan`.
        pause_after: seconds after which to checkpoint and return None.
    """
    progress = progress or Stage("")
    progress.status = "compiling"
    fingerprint, problem, judged = request.fingerprint(), request.problem(), request.judged_problem()
    # Compile before the clock starts, or a study's first run would pay for all.
    quick = [] if request.strategy == "whole" else quick_backends(problem.task, problem.backend)[0]
    for used in {problem, judged, *map(problem.on_backend, quick)}:
        used.cost(used.x0[None])
    keeper = checkpoints.Keeper(checkpoint, pause_after)
    with warnings.catch_warnings():
        # If it stays so, Diverged says why.
        warnings.filterwarnings("ignore", "Every cost in this generation")
        warnings.filterwarnings("ignore", "No feasible plan")  # the record says so
        resume, rescored_before = checkpoints.load(checkpoint), judged.rescored
        result = cbo_plan.plan(
            **request.plan_arguments(), resume=resume, scorer=scorer, callback=keeper, progress=progress
        )
    if result.stop_reason in ("interrupted", "callback"):
        keeper.save(result.checkpoint)
        if result.stop_reason == "callback":
            return None
        raise KeyboardInterrupt
    if not math.isfinite(result.cost):
        raise Diverged(judged, result.x)
    return run_of(request, result, fingerprint, judged.rescored - rescored_before)


def run_of(request: Request, result: cbo_plan.Result, fingerprint: dict[str, str], rescored: int = 0) -> Run:
    problem, judged = request.problem(), request.judged_problem()
    history, rollout = _thinned(result.history), judged.rollout(result.x)
    history["evaluations"][-1] = result.evaluations  # frozen knots may have been played after the last batch
    violations = verify.violations(judged, result.x)
    record = record_header(request) | {
        "fingerprint": fingerprint,
        "best_cost": result.cost,
        "evaluations": result.evaluations,
        "success": rollout.success if all(value <= 0 for value in violations.values()) else False,
        "violations": violations,
        "terminated": rollout.terminated,
        "seconds": float(history["seconds"][-1]),
        "cost_terms": rollout.terms,
        "replay": {},
        "awaits_checks": True,
        "backend": problem.backend,
        "backend_reason": problem.backend_reason if request.backend == "auto" else None,
        "precision": problem.precision,
        "timestep": problem.task.timestep,
        "model_timestep": model_timestep(problem.task),
        "plan_shape": problem.shape,
        "all_options": {name: value for name, value in problem.task.options.items() if _is_data(value)},
        "all_settings": request.all_settings(),
        "stop_reason": result.stop_reason,
        "found_by": result.found_by,
        "search_backend": result.search_backend,
        "standard_error": result.standard_error,
        "rescored": rescored,
    }
    return Run(record, result.x, history)


def model_timestep(task: cbo_envs.Task) -> float | None:
    """The step that a MuJoCo task's model came with. A subclass that makes its own model has it as a default."""
    if not isinstance(task, cbo_envs.MujocoTask):
        return None
    if isinstance(model := task.options.get("model"), mujoco.MjModel):
        return float(model.opt.timestep)
    default = inspect.signature(type(task).__init__).parameters.get("max_timestep")
    return default.default if default and isinstance(default.default, float) else None


def _thinned(history: np.ndarray) -> np.ndarray:
    """At most `HISTORY_ROWS` rows, spaced to suit both linear and logarithmic axes."""
    if len(history) <= HISTORY_ROWS:
        return history
    spacings = [space(1, len(history), HISTORY_ROWS // 2) for space in (np.linspace, np.geomspace)]
    return history[np.unique(np.round(spacings).astype(int)) - 1]


def _is_data(value: Any) -> bool:
    return all(isinstance(leaf, str | int | float | np.ndarray) for leaf in jax.tree.leaves(value))
