"""Work on a Dask cluster. Workers need no shared disk: checkpoints and results travel with the tasks."""

import contextlib
import functools
import tempfile
from collections.abc import Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cbo_envs
from cbo_bench.runs import folders, staleness
from cbo_bench.runs.optimizing import optimize
from cbo_bench.runs.request import Request, start_afresh
from cbo_bench.runs.run import Run
from cbo_plan.search.scoring import Cluster, Job, Scorer

SLICE_SECONDS = 60.0  # a worker hands its checkpoint back this often


@contextlib.contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A client for an address. A `distributed.Client`, or None, passes through."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("A scheduler needs the dask extra: pip install 'cbo-robotics[dask]'") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        yield client


def spread_population(client: Any, request: Request) -> Scorer | None:
    """A scorer for `cbo_plan.plan` whose workers build the request's problem from their own files."""
    if client is None:
        return None
    workers = Cluster(client, functools.partial(_workers_problem, request, request.task_fingerprint()))

    def score(job: Job, batch: np.ndarray) -> np.ndarray:
        with _explaining_errors(client):
            return workers(job, batch)

    return score


@contextlib.contextmanager
def _explaining_errors(client: Any) -> Iterator[None]:
    """A worker's error becomes a RuntimeError. Losing the cluster, which is no fault of a run, is an OSError."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        if isinstance(error, CancelledError) or client.status != "running":
            raise ConnectionError(f"The Dask cluster dropped the work: {cause}") from error
        raise RuntimeError(f"On a Dask worker: {cause}") from error


def _require_task(request: Request, fingerprint: dict[str, str]) -> None:
    """On a worker, which has its own copy of the task's files, and may have imported them before an edit."""
    if request.task_fingerprint() != fingerprint:
        start_afresh()
    if change := staleness.changed_parts(fingerprint, request.task_fingerprint(), {}):
        raise ValueError(f"A worker has another version of {request.task}: {change}.")


def _workers_problem(request: Request, fingerprint: dict[str, str]) -> cbo_envs.Problem:
    _require_task(request, fingerprint)
    return request.judged_problem()


def spread_runs(client: Any, jobs: dict[Path, Request], to_be_checked: bool) -> Iterator[tuple[Path, Run]]:
    """Each folder with its run, as they finish. Dask repeats a slice whose worker died."""
    from distributed import as_completed

    pending: dict[Any, Path] = {}
    finished = as_completed(loop=client.loop)

    def submit(folder: Path) -> None:
        checkpoint = folder / "checkpoint.npz"
        saved = checkpoint.read_bytes() if checkpoint.exists() else None
        request = jobs[folder]
        arguments = (
            request,
            request.task_fingerprint(),
            saved,
            SLICE_SECONDS,
            to_be_checked,
            jax.enable_x64.value,
        )
        with _explaining_errors(client):
            future = client.submit(_run_slice, *arguments, pure=False)
        pending[future] = folder
        finished.add(future)

    try:
        for folder in jobs:
            submit(folder)
        for future in finished:
            folder = pending.pop(future)
            try:
                with _explaining_errors(client):
                    outcome = future.result()
            except RuntimeError as error:
                outcome = Run.failed(jobs[folder], error)
            if isinstance(outcome, Run):
                yield folder, outcome
            else:
                folders.write_atomically(folder / "checkpoint.npz", outcome)
                submit(folder)
    finally:
        if client.status == "running":
            client.cancel(list(pending))


def _run_slice(
    request: Request,
    fingerprint: dict[str, str],
    saved: bytes | None,
    seconds: float,
    to_be_checked: bool,
    x64: bool,
) -> Run | bytes:
    """The finished run, or its checkpoint after `seconds`."""
    with tempfile.TemporaryDirectory() as scratch, jax.enable_x64(x64):
        checkpoint = Path(scratch, "checkpoint.npz")
        if saved is not None:
            checkpoint.write_bytes(saved)
        try:
            _require_task(request, fingerprint)
            run = optimize(request, checkpoint, pause_after=seconds, to_be_checked=to_be_checked)
            return checkpoint.read_bytes() if run is None else run
        except Exception as error:
            return Run.failed(request, error)
