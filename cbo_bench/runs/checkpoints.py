"""A run's `checkpoint.npz`: an optimizer's own file, or the arrays that `cbo_plan.plan` resumes from."""

import math
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

import cbo_opt
import cbo_plan
from cbo_bench.runs import folders
from cbo_common.files import replacing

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
        with zipfile.ZipFile(path) as archive:
            is_journal = "checksums.npy" in archive.namelist()
            if is_journal and sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it holds more than the limit of {MAX_BYTES // 10**9} GB")
        if is_journal:
            with np.load(path, allow_pickle=False) as arrays:
                return dict(arrays)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise folders.corrupt(path, error) from None
    return cbo_opt.load(path)
