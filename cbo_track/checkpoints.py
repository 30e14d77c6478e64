"""The files from which `track` and `learn` go on."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from cbo_common.files import replacing
from cbo_common.npz import open_npz

FORMAT = 1


class Checkpoints:
    """Arrays by name, of the work that has this `fingerprint`. With no `folder`, nothing is kept."""

    def __init__(self, folder: str | os.PathLike[str] | None, fingerprint: str) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        self._fingerprint = fingerprint

    def save(self, name: str, arrays: dict[str, Any]) -> None:
        if self._folder is not None:
            with replacing(self._folder / f"{name}.npz") as partial:
                np.savez(partial, format=FORMAT, fingerprint=self._fingerprint, **arrays)

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        if self._folder is None or not (file := self._folder / f"{name}.npz").exists():
            return None
        with open_npz(file, max_bytes=10**9) as stored:
            arrays = dict(stored)
        if arrays.pop("format", None) != FORMAT or arrays.pop("fingerprint", None) != self._fingerprint:
            raise ValueError(f"{file} is of another clip, robot, seed or release. Use another folder.")
        return arrays
