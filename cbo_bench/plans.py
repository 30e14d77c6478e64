"""Plan files: a CSV with a header `u0, u1, ...` and a row for each knot."""

import csv
import math
import os
import re
from pathlib import Path

import numpy as np

from cbo_bench.textfiles import read_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_ROW_LABELS = ("", "knot", "time", "index")

Row = tuple[int, list[str]]  # a line's number and its cells


def plan_to_csv(plan: np.ndarray) -> str:
    """Every number round-trips exactly."""
    header = ",".join(f"u{column}" for column in range(plan.shape[1]))
    return "\n".join([header, *(",".join(map(repr, row)) for row in plan.astype(float).tolist())]) + "\n"


def read_plan(path: str | os.PathLike[str], shape: tuple[int, int]) -> np.ndarray:
    """The plan in a CSV file, which must have `shape`.

    Cells may be split by commas, semicolons, tabs, bars or spaces, and numbers may have decimal commas.
    Blank lines, `#` comments, a title and the header are optional.
    """
    path = Path(path)
    rows = _split(read_text(path), shape[1])
    first = next((i for i, (_, cells) in enumerate(rows) if any(map(_looks_numeric, cells))), len(rows))
    first = next((i + 1 for i, (_, cells) in enumerate(rows[:first]) if "u0" in map(str.lower, cells)), first)
    header, rows = (rows[first - 1] if first else (0, [])), rows[first:]
    if len(rows) == shape[0] + 1 and [c for c in rows[0][1] if c] == list(map(str, range(shape[1]))):
        header, rows = rows[0], rows[1:]  # columns numbered from 0, as pandas writes them
    if not rows:
        raise ValueError(f"{path} holds no numbers. Expected {shape[0]} rows of {shape[1]}.")
    columns, width = _columns(path, header, shape[1])
    marks: dict[str, int] = {}  # the first line with each decimal mark
    plan = []
    for line, cells in rows:
        if len(cells) != width:
            raise ValueError(f"{path}, line {line}: expected {width} value(s), found {len(cells)}.")
        plan.append([_number(f"{path}, line {line}", cells[column]) for column in columns])
        for mark in ".,":
            if any(mark in cells[column] for column in columns):
                marks.setdefault(mark, line)
    if len(marks) == 2:
        raise ValueError(
            f"{path}, line {max(marks.values())}: numbers use both a decimal point (line {marks['.']}) and a "
            f"comma (line {marks[',']}), so one may mark thousands. Use one decimal mark and no grouping."
        )
    if len(plan) != shape[0]:
        raise ValueError(
            f"{path}, lines {rows[0][0]} to {rows[-1][0]}: found {len(plan)} rows, and the task has {shape[0]} knots."
        )
    return np.array(plan)


def _split(text: str, width: int) -> list[Row]:
    lines = [
        (number, line.replace("\u2212", "-"))
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(' \t,;|"\u00a0') and not line.lstrip().lower().startswith(("#", "sep="))
    ]
    sample = lines[-1][1].strip() if lines else ""
    delimiter = next((mark for mark in ";\t|" if mark in sample), ",")
    if delimiter == "," and len(sample.split()) == width > 1 and all(map(_looks_numeric, sample.split())):
        delimiter = " "
    elif delimiter == "," and width == 1 and all(_looks_numeric(line.strip('" ')) for _, line in lines[-2:]):
        delimiter = ";"  # one column, whose commas are decimal
    rows = []
    for number, line in lines:
        cells = (
            line.split()
            if delimiter == " "
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    margin = min((next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in rows), default=0)
    return [(number, cells[margin:]) for number, cells in rows]  # without empty columns on the left


def _looks_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell))


def _columns(path: Path, header: Row, width: int) -> tuple[list[int], int]:
    """Where each control stands, and how many cells a row has."""
    line, names = header[0], [name.lower() for name in header[1]]
    expected = [f"u{column}" for column in range(width)]
    if all(names.count(name) == 1 for name in expected) and f"u{width}" not in names:
        return [names.index(name) for name in expected], len(names)
    if any(re.fullmatch(r"u\d+", name) for name in names):
        raise ValueError(
            f"{path}, line {line}: the header is {', '.join(names)}; expected {', '.join(expected)}."
        )
    if len(names) == width + 1 and names[0] in _ROW_LABELS:
        return list(range(1, width + 1)), width + 1
    return list(range(width)), width


def _number(where: str, cell: str) -> float:
    value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    if not math.isfinite(value):
        raise ValueError(f"{where}: {cell!r} is not a finite number.")
    return value
