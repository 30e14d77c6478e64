"""Keeps BLAS to one thread."""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator

import threadpoolctl


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX uses SciPy's LAPACK, which must be loaded to be found
    return threadpoolctl.ThreadpoolController()


class _BlasLimit:
    """The limit holds for the whole process, so the first thread to enter sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._held = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._held.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._held.close()


# A context for small linear algebra. Once woken, BLAS's threads spin, and take cores from the rollouts.
one_blas_thread = _BlasLimit()
