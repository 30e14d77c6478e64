"""Runs on a Dask cluster. Workers need no shared disk: checkpoints and results travel with the tasks."""

import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cbo_envs
from cbo_bench.jobs import provenance, workers
from cbo_bench.runs.optimizing import optimize
from cbo_bench.runs.request import Request, start_afresh
from cbo_bench.runs.run import Run
from cbo_common.files import write_atomically
from cbo_plan.search.scoring import Cluster, Job, Scorer

SLICE_SECONDS = 60.0  # a worker hands its checkpoint back this often


def spread_population(client: Any, request: Request) -> Scorer | None:
    """A scorer for `cbo_plan.plan` whose workers build the request's problem from their own files."""
    if client is None:
        return None
    scorer = Cluster(client, functools.partial(_workers_problem, request, request.task_fingerprint()))

    def score(job: Job, batch: np.ndarray) -> np.ndarray:
        with workers.explaining_errors(client):
            return scorer(job, batch)

    return score


def _require_task(request: Request, fingerprint: dict[str, str]) -> None:
    """On a worker, which has its own copy of the task's files, and may have imported them before an edit."""
    if request.task_fingerprint() != fingerprint:
        start_afresh()
    if change := provenance.changed_parts(fingerprint, request.task_fingerprint(), {}):
        raise ValueError(f"A worker has another version of {request.task}: {change}.")


def _workers_problem(request: Request, fingerprint: dict[str, str]) -> cbo_envs.Problem:
    _require_task(request, fingerprint)
    return request.judged_problem()


def spread_runs(client: Any, jobs: dict[Path, Request]) -> Iterator[tuple[Path, Run]]:
    """Each folder with its run, as they finish."""

    def next_slice(folder: Path) -> Callable[[], Run | bytes]:
        request, checkpoint = jobs[folder], folder / "checkpoint.npz"
        saved = checkpoint.read_bytes() if checkpoint.exists() else None
        return functools.partial(
            _run_slice, request, request.task_fingerprint(), saved, SLICE_SECONDS, jax.enable_x64.value
        )

    slices = {folder: next_slice(folder) for folder in jobs}
    for folder, outcome in workers.as_finished(slices, client):
        if isinstance(outcome, bytes):
            write_atomically(folder / "checkpoint.npz", outcome)
            slices[folder] = next_slice(folder)
        else:
            yield folder, outcome if isinstance(outcome, Run) else Run.failed(jobs[folder], outcome)


def _run_slice(
    request: Request, fingerprint: dict[str, str], saved: bytes | None, seconds: float, x64: bool
) -> Run | bytes:
    """The finished run, or its checkpoint after `seconds`."""
    with tempfile.TemporaryDirectory() as scratch, jax.enable_x64(x64):
        checkpoint = Path(scratch, "checkpoint.npz")
        if saved is not None:
            checkpoint.write_bytes(saved)
        try:
            _require_task(request, fingerprint)
            run = optimize(request, checkpoint, pause_after=seconds)
            return checkpoint.read_bytes() if run is None else run
        except Exception as error:
            return Run.failed(request, error)
