"""`cbo compare` as a function: a study, then its report."""

import os
import warnings
from pathlib import Path
from typing import Any

from cbo_bench.jobs import workers
from cbo_bench.report.page import write_report
from cbo_bench.runs.request import start_afresh
from cbo_bench.studies import files, runner
from cbo_bench.studies.manifest import StudyJob
from cbo_bench.studies.results import Results, StoredStudy, load_results
from cbo_bench.studies.schema import Study
from cbo_common import checks
from cbo_common.progress import stage


def compare(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    scheduler: Any = None,
    spread: str = "runs",
    progress: bool = False,
) -> Results:
    """Run a study into the folder `out`, and write its report there. The same call again resumes.

    Args:
        study: a `Study`, the path of a TOML file, or the name of a built-in study.
        scheduler: a Dask address or `distributed.Client`. By default all runs in this process.
        spread: what the workers share: whole "runs", or each run's "population".
    """
    checks.choice("spread", spread, ("runs", "population"))
    if spread != "runs" and scheduler is None:
        warnings.warn("spread is ignored without a scheduler.", stacklevel=2)
    start_afresh()
    source = None if isinstance(study, Study) else files.find(study)
    study = study if isinstance(study, Study) else files.load_study(study)
    with stage("Building the tasks and optimizers", show=progress):
        cells = runner.check(study, source)
        job = StudyJob(StoredStudy(study.name, study.description, cells))
    folder = Path(out)
    with workers.connect(scheduler) as client, job.hold(folder):
        job.extend(folder)
        runner.finish(folder, cells, client, spread, progress)
        results = load_results(folder)
        write_report(results, progress)
    return results
