"""Keeps MuJoCo's warnings off the console and out of MUJOCO_LOG.TXT while we simulate."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import mujoco

_lock = threading.Lock()
_saved: list[Any] = []  # one entry per open context; the first is the user's own configuration


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    with _lock:
        _saved.append(mujoco.MjLogConfig.get())
        silent = mujoco.MjLogConfig.get()
        silent.logto_console = silent.logto_file = False
        silent.set()
    try:
        yield
    finally:
        with _lock:
            _saved.pop().set()
