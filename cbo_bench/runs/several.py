"""`cbo solve --count N`: a folder with an ordinary run for each distinct motion, and a picture of all."""

import dataclasses
from pathlib import Path

import cbo_plan
from cbo_bench.jobs import folders, records
from cbo_bench.runs import verify
from cbo_bench.runs.optimizing import run_of
from cbo_bench.runs.request import Request
from cbo_bench.runs.run import Run

PICTURE, FOUND = "motions.png", "found.json"


@dataclasses.dataclass(frozen=True)
class _Found:
    count: int


def motion_folders(folder: Path) -> list[Path]:
    """Best first. Empty until all are stored."""
    file = folder / FOUND
    count = records.parse(_Found, records.read_json(file), file).count if file.exists() else 0
    return [folder / f"motion-{number + 1}" for number in range(count)]


def solve_several(request: Request, count: int, out: Path | None) -> tuple[list[Run], Path]:
    """The runs, and their folder. A search that was interrupted begins again."""
    asked = dataclasses.asdict(request) | {"count": count}
    job = folders.Job(
        folders.MOTIONS, asked, request.fingerprint(), assumed={"may_stop": False, "ilqr": request.ilqr}
    )
    folder = out or job.default_folder(f"{request.optimizer}-{count}-motions", request.seed)
    with job.hold(folder):
        if not motion_folders(folder):
            _search(request, count, folder)
        return [run for place in motion_folders(folder) if (run := Run.load(place))], folder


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
    records.write_json(folder / FOUND, {"count": len(results)})
