"""`cbo solve --count N`: a folder with an ordinary run for each distinct motion, and a picture of all."""

import dataclasses
from pathlib import Path

import cbo_plan
from cbo_bench.runs import folders, verify
from cbo_bench.runs.optimizing import run_of
from cbo_bench.runs.request import Request
from cbo_bench.runs.run import Run, versions
from cbo_bench.runs.solving import accept_stored

RECORD, PICTURE, FOUND = "motions.json", "motions.png", "found.json"


def motion_folders(folder: Path) -> list[Path]:
    """Best first. Empty until all are stored."""
    count = folders.read_json(folder / FOUND, ("count",))["count"] if (folder / FOUND).exists() else 0
    return [folder / f"motion-{number + 1}" for number in range(count)]


def solve_several(request: Request, count: int, folder: Path) -> list[Run]:
    """A search that was interrupted begins again."""
    job = request.record() | {"count": count, "fingerprint": request.fingerprint(), "versions": versions()}

    def accept(stored: dict[str, object]) -> bool:
        if stored.get("count") != count:
            raise ValueError(
                f"{folder} holds a search for {stored.get('count')} motions. Use another folder."
            )
        return accept_stored(request, folder, stored)

    with folders.claim(folder, RECORD, job, accept):
        if not motion_folders(folder):
            _search(request, count, folder)
        return [run for place in motion_folders(folder) if (run := Run.load(place))]


def _search(request: Request, count: int, folder: Path) -> None:
    arguments = request.plan_arguments()
    del arguments["strategy"], arguments["x0"]
    arguments["problem"] = request.problem()
    results = cbo_plan.plan_many(count=count, progress=True, **arguments)
    for number, result in enumerate(results):
        place, rollout = folder / f"motion-{number + 1}", request.judged_problem().rollout(result.x)
        run = run_of(request, dataclasses.replace(result, cost=rollout.cost), request.fingerprint())
        run.save(place)
        verify.check_stored(run, request, place)
    folders.write_json(folder / FOUND, {"count": len(results)})
