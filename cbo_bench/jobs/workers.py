"""The pool of workers: a Dask cluster, or else a process for each core of this machine."""

import concurrent.futures
import contextlib
import functools
import multiprocessing
import os
import queue
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from cbo_common.compile_cache import keep_compiled_code
from cbo_envs.support.runtime import num_threads

Key = TypeVar("Key")
Value = TypeVar("Value")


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


def as_finished(
    calls: dict[Key, Callable[[], Value]], client: Any = None
) -> Iterator[tuple[Key, Value | RuntimeError]]:
    """Each key with what its call returned, or with its worker's error. Dask repeats a call whose worker died.

    Calls are taken out of `calls` as they are handed on, and the caller may put more in between results.
    """
    processes = min(num_threads(), len(calls))
    if client is None and processes < 2:
        while calls:
            key = next(iter(calls))
            yield key, calls.pop(key)()
        return
    pending: dict[Any, Key] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    with _in_processes(processes) if client is None else _on_cluster(client, pending) as submit:
        while calls or pending:
            for key in list(calls):
                with explaining_errors(client):
                    future = submit(calls.pop(key))
                pending[future] = key
                future.add_done_callback(finished.put)
            future = finished.get()
            try:
                with explaining_errors(client):
                    outcome = future.result()
            except RuntimeError as error:
                outcome = error
            yield pending.pop(future), outcome


@contextlib.contextmanager
def explaining_errors(client: Any) -> Iterator[None]:
    """A worker's error becomes a RuntimeError. Losing the cluster, which is no fault of the work, is an OSError."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        if client is None:
            raise RuntimeError(f"In a worker process: {cause}") from error
        if isinstance(error, concurrent.futures.CancelledError) or client.status != "running":
            raise ConnectionError(f"The Dask cluster dropped the work: {cause}") from error
        raise RuntimeError(f"On a Dask worker: {cause}") from error


@contextlib.contextmanager
def _on_cluster(client: Any, pending: dict[Any, Any]) -> Iterator[Callable[..., Any]]:
    try:
        yield functools.partial(client.submit, pure=False)
    finally:
        if client.status == "running":
            client.cancel(list(pending))


@contextlib.contextmanager
def _in_processes(count: int) -> Iterator[Callable[..., Any]]:
    context = multiprocessing.get_context("spawn")
    pool = concurrent.futures.ProcessPoolExecutor(count, context, _prepare_process, (num_threads() // count,))
    try:
        yield pool.submit
    except BaseException:
        for process in multiprocessing.active_children():
            process.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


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
