"""A CSV file as a table, however it was saved."""

from pathlib import Path

import numpy as np

from cbo_common.csv_text import DELIMITERS, VALUE, Row, read_lines, split, to_float
from cbo_track.clips.columns import Table
from cbo_track.clips.recording import MAX_BYTES

LEAST_NUMBERS = 7  # in a row of a clip: those of a pose


def read_csv(path: Path) -> Table:
    """Lines above the numbers are the header if they are as wide, and otherwise notes, as are comments."""
    lines, comments = read_lines(path, MAX_BYTES)
    if not lines:
        raise ValueError("it is empty.")
    sample = {0: list(lines.values())[len(lines) // 2]}
    delimiter = max(
        DELIMITERS, key=lambda mark: min(LEAST_NUMBERS, next(split(sample, mark)).matching(VALUE))
    )
    above = [row for number, text in comments.items() for row in split({number: text}, delimiter)]
    rows: list[list[float]] = []
    faults: dict[int, str] = {}
    labels: dict[str, int] = {}
    for row in split(lines, delimiter):
        if not rows and _is_heading(row):
            above.append(Row(row.line, [cell.lstrip("#") for cell in row.cells]))
            continue
        if rows and len(row.cells) != len(rows[0]):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} columns, and those above it have {len(rows[0])}."
            )
        values = list(map(to_float, row.cells))
        for column in np.flatnonzero(~np.isfinite(values)).tolist():
            cell = row.cells[column]
            if VALUE.fullmatch(cell) and not cell.startswith("#"):
                faults.setdefault(column, f"line {row.line} holds a NaN or infinity.")
            else:  # text gets a number for each label, so that a column of names can still tell motions apart
                faults.setdefault(column, f"line {row.line}: {cell!r:.40} is not a number.")
                values[column] = labels.setdefault(cell, len(labels))
        rows.append(values)
    if not rows:
        raise ValueError("it holds no rows of numbers.")
    header, notes = _header_and_notes(sorted(above), len(rows[0]))
    return Table(np.array(rows), header, notes, faults)


def _is_heading(row: Row) -> bool:
    numberings = ([str(n + first) for n in range(len(row.cells))][-8:] for first in (-1, 0, 1))
    return row.cells[-8:] in numberings or row.matching(VALUE) < LEAST_NUMBERS


def _header_and_notes(above: list[Row], width: int) -> tuple[list[str] | None, str]:
    """A header may have a second line, with units, and no name for an index in the first column."""
    headers, notes = [], []
    for line, cells in above:
        if len(cells) in (width - 1, width):
            headers.append([""] * (width - len(cells)) + cells)
        elif len(cells) > max(LEAST_NUMBERS, width / 2) and (len(cells) > width or "_" in "".join(cells)):
            raise ValueError(f"line {line} names {len(cells)} columns, and the rows have {width}.")
        else:
            notes.append(" ".join(cells))
    return [" ".join(parts).strip() for parts in zip(*headers, strict=True)] or None, "\n".join(notes)
