"""Where the clips of a data set are tracked: here in turn, in a process for each core, or on a Dask cluster."""

import concurrent.futures
import json
import multiprocessing
import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cbo_track
from cbo_bench.runs import folders
from cbo_bench.tracking.jobs import Settings, claim, track_into
from cbo_common.compile_cache import keep_compiled_code
from cbo_envs.support.runtime import num_threads
from cbo_track import motion as motions

Outcome = cbo_track.Verdict | str  # or what went wrong
Jobs = dict[Path, Path]  # a folder for each clip's file


def on_this_machine(jobs: Jobs, settings: Settings) -> Iterator[tuple[Path, Outcome]]:
    """Each file with its outcome, as they finish. Parts of a clip's work use one core, so processes are quicker."""
    processes = min(num_threads(), len(jobs))
    if processes < 2:
        yield from ((file, _attempt(file, folder, settings)) for file, folder in jobs.items())
        return
    context, threads = multiprocessing.get_context("spawn"), num_threads() // processes
    pool = concurrent.futures.ProcessPoolExecutor(processes, context, _prepare_process, (threads,))
    try:
        files = {pool.submit(_attempt, file, folder, settings): file for file, folder in jobs.items()}
        for future in concurrent.futures.as_completed(files):
            yield files[future], future.result()
    except BaseException:
        for process in multiprocessing.active_children():
            process.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def on_a_cluster(client: Any, jobs: Jobs, settings: Settings) -> Iterator[tuple[Path, Outcome]]:
    """Workers need the robot, but no shared disk: a clip and its results travel with the task."""
    from distributed import KilledWorker, as_completed

    files = {
        client.submit(_from_bytes, file.name, file.read_bytes(), settings, pure=False): file for file in jobs
    }
    try:
        for future in as_completed(list(files), loop=client.loop):
            file = files.pop(future)
            try:
                outcome, contents = future.result()
            except KilledWorker as error:
                outcome, contents = str(error), {}
            if contents:
                with claim(jobs[file], json.loads(contents[motions.RECORD])["fingerprint"]):
                    for name in motions.FILES:
                        folders.write_atomically(jobs[file] / name, contents[name])
            yield file, outcome
    finally:
        client.cancel(list(files))


def _attempt(file: Path, folder: Path, settings: Settings) -> Outcome:
    try:
        with warnings.catch_warnings(action="ignore"):  # those of the clip were shown when it was checked
            clip = settings.load_clip(file)
        return track_into(clip, folder, settings, progress=False)
    except (ValueError, RuntimeError, ArithmeticError, OSError) as error:
        return str(error)


def _from_bytes(name: str, content: bytes, settings: Settings) -> tuple[Outcome, dict[str, bytes]]:
    with tempfile.TemporaryDirectory() as scratch:
        file, folder = Path(scratch, name), Path(scratch, "out")
        file.write_bytes(content)
        outcome = _attempt(file, folder, settings)
        return outcome, {} if isinstance(outcome, str) else {
            n: (folder / n).read_bytes() for n in motions.FILES
        }


def _prepare_process(threads: int) -> None:
    """It ends with its parent, however that ends."""
    os.environ["CBO_NUM_THREADS"] = str(threads)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    keep_compiled_code()

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
