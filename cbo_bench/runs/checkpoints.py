"""A run's `checkpoint.npz`: an optimizer's own file, or the arrays that `cbo_plan.plan` resumes from."""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np

import cbo_opt
import cbo_plan
from cbo_bench.jobs import records
from cbo_common.files import replacing
from cbo_common.npz import open_npz

SECONDS = 10.0  # between checkpoints
MAX_BYTES = 4_000_000_000  # unpacked


class Keeper:
    """A callback for `cbo_plan.plan` that saves the search now and then, and stops it after `pause_after` seconds."""

    def __init__(self, path: Path, pause_after: float | None) -> None:
        self._path, self._pause_after = path, math.inf if pause_after is None else pause_after
        self._search: cbo_plan.Search | None = None

    def __call__(self, search: cbo_plan.Search) -> bool:
        now = time.perf_counter()
        if self._search is None:  # the first new batch, after any checkpoint has been caught up with
            self._search, self._started, self._saved = search, now, now
        if now - self._saved >= SECONDS:
            self.save()
            self._saved = time.perf_counter()
        return now - self._started >= self._pause_after

    def save(self, arrays: dict[str, Any] | None = None) -> None:
        """A search that is one optimizer's run is kept as its state, which goes on on another kind of CPU too."""
        if self._search is None:
            return
        if (optimizer := self._search.sole_optimizer) is not None and optimizer.can_save:
            optimizer.save(self._path)
        else:
            with replacing(self._path) as partial:
                np.savez(partial, **(arrays or self._search.checkpoint()))


def load(path: Path) -> cbo_opt.Optimizer | dict[str, np.ndarray] | None:
    """What `cbo_plan.plan` resumes from, if there is a file."""
    if not path.exists():
        return None
    try:
        with open_npz(path, MAX_BYTES) as arrays:
            if "checksums" in arrays:
                return dict(arrays)
    except ValueError as error:
        raise records.corrupt(path, error) from None
    return cbo_opt.load(path)
