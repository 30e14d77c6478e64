"""Execute notebooks in place: `python notebooks/execute.py notebooks/*.ipynb`."""

import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path) -> nbformat.NotebookNode:
    """The notebook with new outputs. An error in any cell is raised."""
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": str(path.parent)}}
    return NotebookClient(notebook, timeout=600, record_timing=False, resources=resources).execute()


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        started = time.perf_counter()
        nbformat.write(execute(path), path)
        print(f"{path}: {time.perf_counter() - started:.0f} s")
