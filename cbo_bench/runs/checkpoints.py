"""A run's `checkpoint.npz`: an optimizer's own file, or the arrays that `cbo_plan.plan` resumes from."""

import io
import zipfile
import zlib
from pathlib import Path

import numpy as np

import cbo_opt
from cbo_bench.runs import folders
from cbo_bench.runs.request import Request

MAX_BYTES = 4_000_000_000  # unpacked


def save_search(path: Path, checkpoint: dict[str, np.ndarray]) -> None:
    content = io.BytesIO()
    np.savez(content, **checkpoint)  # type: ignore[arg-type]
    folders.write_atomically(path, content.getvalue())


def load_search(path: Path) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it holds more than the limit of {MAX_BYTES // 10**9} GB")
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise folders.corrupt(path, error) from None


def refuse_if_damaged(path: Path, request: Request) -> None:
    if path.exists():
        (cbo_opt.load if request.strategy is None else load_search)(path)
