"""The folder of `cbo policy`: what was asked, and the best policy so far."""

import dataclasses
from pathlib import Path
from typing import Any

import cbo_envs
import cbo_plan
from cbo_bench import names
from cbo_bench.runs import folders, staleness
from cbo_bench.runs.request import Request
from cbo_bench.runs.run import versions

RECORD, POLICY = "policy.json", "policy.npz"


@dataclasses.dataclass(frozen=True)
class PolicyRequest:
    task: str
    options: dict[str, Any]
    backend: str
    form: str

    def as_for_a_plan(self) -> Request:
        return Request(self.task, "", 0, 0, self.options, backend=self.backend)

    def problem(self) -> cbo_envs.Problem:
        return self.as_for_a_plan().problem()

    def fingerprint(self) -> dict[str, str]:
        return self.as_for_a_plan().task_fingerprint()

    def default_folder(self, search: dict[str, Any]) -> Path:
        seed = search["seed"]
        is_usual = search == {"optimizer": "ars", "seed": seed}  # stored folders are named by the seed alone
        readable = names.slug(names.task_label(self.task), "policy", seed)[:-8]
        unique = names.slug(dataclasses.asdict(self), self.fingerprint(), seed if is_usual else search)
        return Path("runs", readable + unique[-8:])

    def refuse_if_changed(self, folder: Path, stored: dict[str, Any], **more: Any) -> None:
        if differing := folders.differences(more | stored, folders.plain(dataclasses.asdict(self) | more)):
            raise ValueError(
                f"{folder} holds another policy: it differs in {', '.join(differing)}. Use another folder."
            )
        if change := staleness.changed_parts(stored["fingerprint"], self.fingerprint(), stored["versions"]):
            raise staleness.refusal(folder, self.task, change)


def _read(folder: Path) -> dict[str, Any]:
    keys = (*(field.name for field in dataclasses.fields(PolicyRequest)), "fingerprint", "versions")
    return folders.read_json(folder / RECORD, keys)


def search_into(
    request: PolicyRequest, folder: Path, search: dict[str, Any], **budget: Any
) -> cbo_envs.ObservationPolicy:
    """It goes on from a policy that `folder` holds. `search` and `budget` are arguments of `find_policy`."""
    file = folder / POLICY
    record = dataclasses.asdict(request) | {"search": search}
    record |= {"fingerprint": request.fingerprint(), "versions": versions()}

    def accept(_: dict[str, Any]) -> bool:
        request.refuse_if_changed(folder, _read(folder), search=search)
        return False

    with folders.claim(folder, RECORD, record, accept):
        earlier = cbo_envs.load_policy(file) if file.exists() else None
        try:
            found = cbo_plan.find_policy(
                request.problem(),
                policy=request.form,
                resume=earlier,
                callback=lambda best: best.save(file),
                progress=True,
                **search,
                **budget,
            )
        except Exception:
            if not file.exists():  # nothing to keep, and a mended command may have the folder
                (folder / RECORD).unlink()
            raise
        found.save(file)
    return found


def load(folder: Path, task: str | None = None) -> tuple[cbo_envs.Problem, cbo_envs.ObservationPolicy]:
    """`task` stands in for one whose file has moved."""
    stored = _read(folder)
    request = PolicyRequest(
        names.task_name(task or stored["task"]), stored["options"], stored["backend"], stored["form"]
    )
    request.refuse_if_changed(folder, stored | {"task": request.task})
    return request.problem(), cbo_envs.load_policy(folder / POLICY)
