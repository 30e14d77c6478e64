"""What the folders of earlier releases lack, and what stands in for it. Their files are never rewritten."""

import hashlib
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

import cbo_envs
import cbo_opt
from cbo_bench import names
from cbo_bench.runs.request import Request
from cbo_bench.runs.run import Run

# A run that names no strategy was one optimizer's on the whole plan.
RUN_WITHOUT_STRATEGY = {"strategy": "whole"}

_COST_TOLERANCE = 1e-5  # relative; for rounding on another machine

# What format 1 hashed of a model. Its folders hold the result, so this list must not change.
_FORMAT_1_FIELDS = (
    "body_mass",
    "body_pos",
    "geom_size",
    "geom_friction",
    "jnt_range",
    "dof_damping",
    "actuator_gear",
)


def policy_without_search(search: dict[str, Any], folder_is_named: bool) -> dict[str, Any]:
    """Any search may go on in such a folder if the user names it. Else it is taken for the default search's."""
    return {"search": search if folder_is_named else {"optimizer": None, "seed": search["seed"]}}


def format_1_changes(stored_hash: Any, task: str, runs: dict[Path, Request]) -> str | None:
    """Format 1 has no fingerprint, but a hash of part of a task. So the plans in its folders are scored again too."""
    if stored_hash != _format_1_hash(task):
        return "its file or its model changed"
    for folder, request in runs.items():
        change = None
        if (run := Run.load(folder)) and run.plan is not None:
            change = changed_cost(request, run.plan, run.best_cost)
        elif (folder / "checkpoint.npz").exists():
            optimizer = cbo_opt.load(folder / "checkpoint.npz")
            change = changed_cost(request, optimizer.best_x, optimizer.best_cost)
        if change:
            return change
    return None


def changed_cost(request: Request, plan: np.ndarray, stored_cost: float) -> str | None:
    if names.is_built_in(request.task):  # no user edits it, and a chaotic one costs otherwise on another CPU
        return None
    problem = request.exact_problem() if request.backend == "auto" else request.problem()
    if problem.shape != plan.shape:
        return f"its plans changed shape, from {plan.shape} to {problem.shape}"
    cost = float(problem.cost(plan[None])[0])
    if math.isclose(cost, stored_cost, rel_tol=_COST_TOLERANCE):
        return None
    return f"its model or its costs changed: the stored plan cost {stored_cost:.6g}, and now costs {cost:.6g}"


def _format_1_hash(name: str) -> str:
    source, task = name.rpartition(":")[0], names.load_task(name)
    if isinstance(task, str):
        return ""
    digest = hashlib.sha256()
    if source.endswith(".py"):
        digest.update(hashlib.sha256(Path(source).read_bytes()).hexdigest().encode())
    elif module_file := getattr(sys.modules[source], "__file__", None):
        digest.update(Path(module_file).read_bytes())
    if isinstance(task, cbo_envs.MujocoTask):
        for field in _FORMAT_1_FIELDS:
            digest.update(getattr(task.model, field).astype("float32").tobytes())
    return digest.hexdigest()[:16]
