"""A finished run, and the files that store it."""

import dataclasses
import io
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pydantic

from cbo_bench.jobs import provenance, records
from cbo_bench.runs.plans import plan_to_csv, read_plan
from cbo_bench.runs.request import Request
from cbo_common.files import write_atomically
from cbo_opt import HISTORY


class _AnyRun(pydantic.BaseModel, strict=True):
    """What every run.json holds, also that of a run that failed."""

    task: str
    optimizer: str
    seed: int
    max_evals: float
    options: dict[str, Any]
    settings: dict[str, Any]
    backend: str
    requested_backend: str
    bounds: bool
    warm_start: list[Any] | None
    fingerprint: dict[str, str] = {}  # format 1 has none
    best_cost: float | None
    evaluations: int | None
    success: bool | None
    seconds: float | None
    versions: dict[str, str]
    device: str


class _RunWithPlan(_AnyRun):
    evaluations: int
    seconds: float
    replay: dict[str, Any]
    precision: str
    plan_shape: list[int]
    all_options: dict[str, Any]
    all_settings: dict[str, Any]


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
        asked = {key: value for key, value in self.record.items() if key in Request.__dataclass_fields__}
        return Request(**asked | {"backend": self.record["requested_backend"]})

    @property
    def awaits_checks(self) -> bool:
        """Whether the plan was stored, and its checks not yet made."""
        return bool(self.record.get("awaits_checks"))

    @property
    def violations(self) -> dict[str, float]:
        """Each constraint's worst value, in the search and in the replay. A NaN counts as infinite."""
        worst: dict[str, float] = {}
        for part in (self.record, self.record.get("replay", {})):
            for name, value in (part.get("violations") or {}).items():
                is_unknown = value is None or math.isnan(value)
                worst[name] = math.inf if is_unknown else max(value, worst.get(name, value))
        return worst

    @property
    def feasible(self) -> bool:
        return all(value <= 0 for value in self.violations.values())

    @property
    def success(self) -> bool | None:
        """None if the plan is feasible, and its task has no test of success."""
        return self.record["success"] if self.feasible else False

    @property
    def passes(self) -> bool:
        """Whether the plan does all that was asked, in the search and in the replay."""
        replay = self.record.get("replay", {})
        costs = (self.best_cost, replay.get("cost", self.best_cost))
        is_sound = self.feasible and all(cost is not None and math.isfinite(cost) for cost in costs)
        missed = False in (self.success, replay.get("success"))
        return is_sound and not (missed and self.request.asks_for_success)

    @property
    def improved(self) -> bool:
        """Whether any plan was better than the start."""
        return bool(len(self.history) and self.best_cost < self.history["best_cost"][0])

    def save(self, folder: Path) -> None:
        """`run.json` comes last: a folder that has it holds the whole result."""
        if self.plan is not None:
            table = io.StringIO()
            np.savetxt(table, self.history, "%.17g", ",", header=",".join(HISTORY.names or ()), comments="")
            write_atomically(folder / "plan.csv", plan_to_csv(self.plan))
            write_atomically(folder / "history.csv", table.getvalue())
        records.write_json(folder / "run.json", self.record)
        if self.plan is not None:
            (folder / "checkpoint.npz").unlink(missing_ok=True)

    @classmethod
    def load(cls, folder: Path) -> "Run | None":
        """The run in a folder, or None if it has not finished."""
        if not (folder / "run.json").exists():
            return None
        record = read_record(folder / "run.json")
        if record.get("error"):
            return cls(record)
        try:
            history = np.loadtxt(folder / "history.csv", HISTORY, delimiter=",", skiprows=1, ndmin=1)
            if not len(history) or history["evaluations"][-1] != record["evaluations"]:
                raise ValueError("history.csv is cut short")
            return cls(record, read_plan(folder / "plan.csv", tuple(record["plan_shape"])), history)
        except (ValueError, TypeError, IndexError, FileNotFoundError) as error:
            raise records.corrupt(folder, error) from None

    @classmethod
    def failed(cls, request: Request, error: BaseException) -> "Run":
        outcome = {"best_cost": None, "evaluations": None, "success": False, "seconds": None}
        return cls(record_header(request) | outcome | {"error": f"{type(error).__name__}: {error}"})


def read_record(path: Path) -> dict[str, Any]:
    record = records.read_json(path)
    records.parse(_AnyRun if record.get("error") else _RunWithPlan, record, path)
    return record


def record_header(request: Request) -> dict[str, Any]:
    """What every `run.json` starts with: the request, and what it ran on."""
    header = {"format": records.FORMAT} | dataclasses.asdict(request) | {"requested_backend": request.backend}
    header |= {"versions": provenance.versions(), "device": jax.devices()[0].device_kind}
    return header | {"commit": provenance.commit(), "cpu": provenance.cpu()}
