"""A CSV file as a table, however it was saved."""

import csv
import re
from pathlib import Path

import numpy as np

from cbo_common.files import read_text
from cbo_track.clips.columns import Table
from cbo_track.clips.recording import MAX_BYTES

LEAST_NUMBERS = 7  # in a row of a clip: those of a pose
_NUMBER = re.compile(r"(?i)[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf)")
_SHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


def read_csv(path: Path) -> Table:
    """Lines above the numbers are the header if they are as wide, and otherwise notes, as are comments."""
    numbered = enumerate(read_text(path, MAX_BYTES, errors="replace").replace("\u2212", "-").split("\n"), 1)
    lines = {at: line if "\t" in line else line.strip() for at, line in numbered if line.strip(' \t,;|"')}
    if not lines:
        raise ValueError("it is empty.")
    sample = list(lines.values())[len(lines) // 2]
    delimiter = max(";\t|, ", key=lambda mark: min(LEAST_NUMBERS, sum(map(_is_number, _cells(sample, mark)))))
    above: list[list[str]] = []
    rows: list[list[float]] = []
    faults: dict[int, str] = {}
    labels: dict[str, int] = {}
    for number, line in lines.items():
        is_comment = line.startswith("#") and not _SHEET_ERROR.match(line)
        cells = _cells(line.lstrip("# ") if is_comment else line, delimiter)
        if is_comment or (not rows and _is_heading(cells)):
            above.append(cells)
            continue
        if rows and len(cells) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(cells)} columns, and those above it have {len(rows[0])}."
            )
        rows.append([_value(cell, labels) for cell in cells])
        for column, cell in enumerate(cells):
            if not _is_number(cell):
                faults.setdefault(column, f"line {number}: {cell!r:.40} is not a number.")
        for column in np.flatnonzero(~np.isfinite(rows[-1])).tolist():
            faults.setdefault(column, f"line {number} holds a NaN or infinity.")
    if not rows:
        raise ValueError("it holds no rows of numbers.")
    return Table(np.array(rows), *_header_and_notes(above, len(rows[0])), faults)


def _is_heading(cells: list[str]) -> bool:
    is_numbering = cells[-8:] in ([str(n + first) for n in range(len(cells))][-8:] for first in (-1, 0, 1))
    return is_numbering or sum(map(_is_number, cells)) < LEAST_NUMBERS


def _header_and_notes(above: list[list[str]], width: int) -> tuple[list[str] | None, str]:
    """A header may have a second line, with units, and no name for an index in the first column."""
    headers = [[""] * (width - len(cells)) + cells for cells in above if len(cells) in (width - 1, width)]
    notes = "\n".join(" ".join(cells) for cells in above if len(cells) not in (width - 1, width))
    return [" ".join(parts).strip() for parts in zip(*headers, strict=True)] or None, notes


def _value(cell: str, labels: dict[str, int]) -> float:
    """Text gets a number for each label, so that a column of names can still tell motions apart."""
    return float(cell.replace(",", ".")) if _is_number(cell) else labels.setdefault(cell, len(labels))


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = (
            line.split()
            if delimiter == " "
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
    except (csv.Error, StopIteration):  # too long for a cell, or nothing
        return []
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))
