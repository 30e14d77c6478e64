"""One run: optimize, checkpoint, check the plan and store it."""

import contextlib
import dataclasses
import importlib.metadata
import io
import math
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cbo_opt
from cbo_bench import folders, verify
from cbo_bench.plans import plan_to_csv, read_plan
from cbo_bench.request import REQUEST_KEYS, Request
from cbo_opt.optimizer import HISTORY
from cbo_opt.registry import NATIVE

CHECKPOINT_SECONDS = 10.0
HISTORY_ROWS = 400

Progress = Callable[[int, float], None]  # rollouts so far, and the best cost


@dataclasses.dataclass(frozen=True)
class Run:
    """A finished run. `record` is its `run.json`. One that failed has an `error` there, and no plan."""

    record: dict[str, Any]
    plan: np.ndarray | None = dataclasses.field(default=None, repr=False)
    history: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, HISTORY), repr=False)

    @property
    def best_cost(self) -> float:
        return math.inf if self.record["best_cost"] is None else self.record["best_cost"]

    @property
    def request(self) -> Request:
        return Request.from_record(self.record | {"backend": self.record["requested_backend"]})

    def save(self, folder: Path) -> None:
        """`run.json` comes last: a folder that has it is complete."""
        if self.plan is not None:
            table = io.StringIO()
            np.savetxt(table, self.history, "%.17g", ",", header=",".join(HISTORY.names or ()), comments="")
            folders.write_atomically(folder / "plan.csv", plan_to_csv(self.plan))
            folders.write_atomically(folder / "history.csv", table.getvalue())
        folders.write_json(folder / "run.json", self.record)
        if self.plan is not None:
            (folder / "checkpoint.npz").unlink(missing_ok=True)

    @classmethod
    def load(cls, folder: Path) -> "Run | None":
        """The run in a folder, or None if it has not finished."""
        if not (folder / "run.json").exists():
            return None
        record = folders.read_json(
            folder / "run.json", (*REQUEST_KEYS, "best_cost", "evaluations", "success")
        )
        if record.get("error"):
            return cls(record)
        try:
            history = np.loadtxt(folder / "history.csv", HISTORY, delimiter=",", skiprows=1, ndmin=1)
            if not len(history) or history["evaluations"][-1] != record["evaluations"]:
                raise ValueError("history.csv is cut short")
            return cls(record, read_plan(folder / "plan.csv", tuple(record["plan_shape"])), history)
        except (ValueError, KeyError, FileNotFoundError) as error:
            raise folders.corrupt(folder, error) from None

    @classmethod
    def failed(cls, request: Request, error: BaseException) -> "Run":
        outcome = {"best_cost": None, "evaluations": None, "success": False, "seconds": None}
        return cls(_header(request) | outcome | {"error": f"{type(error).__name__}: {error}"})


def optimize(
    request: Request,
    checkpoint: Path,
    *,
    progress: Progress | None = None,
    cost: Callable[[np.ndarray], np.ndarray] | None = None,
    pause_after: float | None = None,
    replay: bool = True,
) -> Run | None:
    """Run to the end of the budget, from `checkpoint` if that exists. Ctrl-C propagates.

    Args:
        cost: scores plans elsewhere, in place of the problem's own function.
        pause_after: seconds after which to checkpoint and return None, if the optimizer can be saved.
    """
    problem = request.problem()
    optimizer = cbo_opt.load(checkpoint) if checkpoint.exists() else request.make_optimizer(problem)
    cost, can_save = cost or problem.cost, optimizer.can_save
    cost(problem.x0[None])  # compile before the clock starts, or a study's first optimizer would pay for all
    saved_at = time.perf_counter()

    def after_batch(optimizer: cbo_opt.Optimizer) -> None:
        nonlocal saved_at
        if progress:
            progress(optimizer.evaluations * problem.rollouts_per_plan, optimizer.best_cost)
        if can_save and time.perf_counter() - saved_at >= CHECKPOINT_SECONDS:
            _save(optimizer, checkpoint)
            saved_at = time.perf_counter()

    pause = pause_after if can_save else None
    result = cbo_opt.run(
        optimizer, cost, max_evals=request.plans(problem), max_seconds=pause, callback=after_batch
    )
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt  # mid-update, perhaps, so the last checkpoint is the one to trust
    if result.stop_reason == "max_seconds":
        _save(optimizer, checkpoint)
        return None

    history, rollout = _thinned(result.history), problem.rollout(result.x)
    history["evaluations"] *= problem.rollouts_per_plan
    record = _header(request) | {
        "best_cost": result.cost,
        "evaluations": int(history["evaluations"][-1]),
        "success": rollout.success,
        "seconds": float(history["seconds"][-1]),
        "cost_terms": rollout.terms,
        "replay": verify.replay(request, result.x) if replay else {},
        "backend": problem.backend,
        "precision": "float64" if problem.backend == "mujoco" or jax.enable_x64.value else "float32",
        "plan_shape": problem.shape,
        "all_options": {name: value for name, value in problem.task.options.items() if _is_data(value)},
        "all_settings": _defaults(request.optimizer)
        | {"population": optimizer.population}
        | request.settings,
    }
    return Run(record, result.x, history)


def _save(optimizer: cbo_opt.Optimizer, checkpoint: Path) -> None:
    checkpoint.parent.mkdir(parents=True, exist_ok=True)
    optimizer.save(checkpoint)


def _header(request: Request) -> dict[str, Any]:
    header = {"format": folders.FORMAT} | request.record() | {"requested_backend": request.backend}
    return header | {"versions": versions(), "device": jax.devices()[0].device_kind}


def _thinned(history: np.ndarray) -> np.ndarray:
    """At most `HISTORY_ROWS` rows, spaced to suit both linear and logarithmic axes."""
    if len(history) <= HISTORY_ROWS:
        return history
    spacings = [space(1, len(history), HISTORY_ROWS // 2) for space in (np.linspace, np.geomspace)]
    return history[np.unique(np.round(spacings).astype(int)) - 1]


def _is_data(value: Any) -> bool:
    return all(isinstance(leaf, str | int | float | np.ndarray) for leaf in jax.tree.leaves(value))


def _defaults(optimizer: str) -> dict[str, Any]:
    return dataclasses.asdict(NATIVE[optimizer]()) if optimizer in NATIVE else {}


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in (
        "cbo-robotics",
        "jax",
        "mujoco",
        "numpy",
        "scipy",
        "gymnasium",
        "cma",
        "nevergrad",
        "evosax",
    ):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found
