"""The folder of `cbo policy TASK`: what was asked, and the best policy so far."""

import dataclasses
from pathlib import Path
from typing import Any

import cbo_envs
import cbo_plan
from cbo_bench.jobs import folders, records
from cbo_bench.runs import migrations
from cbo_bench.runs.request import Request, for_task

RECORD, POLICY = "policy.json", "policy.npz"


@dataclasses.dataclass(frozen=True)
class _Subject:
    """What a policy is of."""

    task: str
    options: dict[str, Any]
    backend: str


def search_into(
    task: Request, form: str, out: Path | None, search: dict[str, Any], **budget: Any
) -> tuple[cbo_envs.ObservationPolicy, Path]:
    """It goes on from a policy that the folder holds. `search` and `budget` are arguments of `find_policy`."""
    asked = vars(_Subject(task.task, task.options, task.backend)) | {"form": form, "search": search}
    assumed = migrations.policy_without_search(search, folder_is_named=out is not None)
    job = folders.Job(folders.POLICY, asked, task.task_fingerprint(), assumed)
    folder = out or job.default_folder("policy", search["seed"])
    file = folder / POLICY
    with job.hold(folder):
        found = cbo_plan.find_policy(
            task.problem(),
            policy=form,
            resume=cbo_envs.load_policy(file) if file.exists() else None,
            callback=lambda best: best.save(file),
            progress=True,
            **search,
            **budget,
        )
        found.save(file)
    return found, folder


def load(folder: Path, task: str | None = None) -> tuple[cbo_envs.Problem, cbo_envs.ObservationPolicy]:
    """`task` stands in for one whose file has moved."""
    stored = records.parse(_Subject, records.read_json(folder / RECORD), folder / RECORD)
    request = for_task(task or stored.task, stored.options, stored.backend)
    folders.Job(folders.POLICY, vars(stored), request.task_fingerprint()).require(folder)
    return request.problem(), cbo_envs.load_policy(folder / POLICY)
