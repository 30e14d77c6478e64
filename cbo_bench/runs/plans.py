"""Plan files: a CSV with a header `u0, u1, ...` and a row for each knot."""

import math
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbo_common.csv_text import (
    DELIMITERS,
    FAILED_NUMBER,
    NUMBER,
    VALUE,
    Lines,
    Row,
    read_lines,
    split,
    to_float,
)

MAX_BYTES = 2_000_000  # or, for a larger plan, BYTES_PER_NUMBER for each of its numbers
BYTES_PER_NUMBER = 40
MAX_OTHER_LINES = 1000  # beside the knots: titles, comments and long notes

_CUT_NUMBER = re.compile(r"\d+[\s;|].*")  # what commas leave of `0,5 1,5`
_CONTROL = re.compile(r"(?i)u[_\[]?(\d{1,9})\]?( ?[(\[].*)?")  # u0, u_0 or u[0], perhaps with a unit
_ROW_LABEL = re.compile(r"(?i)(|#|knots?|time|index|step|row|no\.?|[tkin])( ?[(\[].*)?")


class _Table(NamedTuple):
    """The file as one delimiter splits it."""

    header: Row  # may be a mere title, or empty
    rows: list[Row]
    names_controls: bool


def plan_to_csv(plan: np.ndarray) -> str:
    """Every number round-trips exactly."""
    header = ",".join(f"u{column}" for column in range(plan.shape[1]))
    return "\n".join([header, *(",".join(map(repr, row)) for row in plan.astype(float).tolist())]) + "\n"


def read_plan(path: str | os.PathLike[str], shape: tuple[int, int]) -> np.ndarray:
    """The plan in a CSV file, which must have `shape`.

    Cells may be split by commas, semicolons, tabs, bars or spaces, and numbers may have decimal commas.
    Blank lines, `#` comments, a title, the header and other columns are optional.
    """
    lines, comments = read_lines(Path(path), max(MAX_BYTES, BYTES_PER_NUMBER * shape[0] * shape[1]))
    try:
        if (count := len(lines) + len(comments)) > shape[0] + MAX_OTHER_LINES:
            raise ValueError(f"which should have {shape[0]} rows, has {count:,}.")
        tables = [_table(lines, comments, delimiter, shape) for delimiter in DELIMITERS]
        header, rows, names_controls = max(tables, key=lambda table: _fit(table, shape))
        if not rows:
            raise ValueError(f"which should have {shape[0]} rows of {shape[1]}, holds no numbers.")
        if not names_controls and shape[1] == 1:
            _refuse_unclear_commas(header, rows, lines | comments)
        return _numbers(header, rows, shape)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}, {error}") from None


def _table(lines: Lines, comments: Lines, delimiter: str, shape: tuple[int, int]) -> _Table:
    knots, width = shape
    rows = list(split(lines, delimiter))
    numeric = [number for number, line in lines.items() if re.match(r'[\s",;|]*[-+.\d]', line)]
    first, second = [*numeric, math.inf, math.inf][:2]  # the first may be a title, such as a date
    named = [row for row in rows if row.line < second and _names_controls(row, delimiter, width)] or [
        row
        for number, comment in comments.items()
        for other in DELIMITERS  # numpy.savetxt's header need not be split as its rows are
        for row in split({number: comment}, other)
        if number < first
        and (other == delimiter or len(row.cells) == width)
        and _names_controls(row, other, width)
    ]
    if named:
        line, names = max(named, key=lambda row: (row.matching(_CONTROL), row.line))
        rows = [row for row in rows if row.line > line]
        if line in comments and delimiter == " " and rows and rows[0].matching(VALUE) == len(names) + 1:
            names = ["#", *names]
        return _Table(Row(line, names), rows, names_controls=True)

    header = Row(0, [])
    while rows and _is_title(rows[0], width, is_surplus=len(rows) > knots):
        header = rows.pop(0)
    if len(rows) == knots + 1 and list(filter(None, rows[0].cells)) == [str(n) for n in range(width)]:
        header = rows.pop(0)  # numbered columns, as pandas writes them
    elif rows:
        between = {number: text for number, text in comments.items() if header.line < number < rows[0].line}
        header = [header, *split(between, delimiter)][-1]
    margin = min((next((n for n, cell in enumerate(row.cells) if cell), 0) for row in rows), default=0)
    names = header.cells if any(header.cells[:margin]) else header.cells[margin:]
    rows = [Row(row.line, row.cells[margin:]) for row in rows]
    return _Table(Row(header.line, names), rows, names_controls=False)


def _names_controls(row: Row, delimiter: str, width: int) -> bool:
    """Whether it is a header with `u0, u1, ...` in it, and not prose such as `u0 is the hip`."""
    controls = row.matching(_CONTROL)
    others = len(row.cells) - controls - row.matching(_ROW_LABEL)
    is_prose = others and (controls < width or (delimiter == " " and others > controls))
    return controls > 0 and not is_prose and not row.matching(VALUE)


def _is_title(row: Row, width: int, is_surplus: bool) -> bool:
    """A line such as `Plan,2024` is a title if the plan is whole without it, and else a row with a fault."""
    if row.matching(FAILED_NUMBER):
        return False
    values, first = row.matching(NUMBER), next(filter(None, row.cells), "")
    return values == 0 or (is_surplus and (values < width or not NUMBER.fullmatch(first)))


def _fit(table: _Table, shape: tuple[int, int]) -> tuple[int, ...]:
    """How well a delimiter split the file. The right one wins, by the first of these that differs."""
    knots, width = shape
    header, rows, names_controls = table
    sample = rows[-min(knots, 20) :]
    controls = header.matching(_CONTROL) if names_controls and len(header.cells) > 1 else 0
    numbers = sum(min(width, row.matching(VALUE)) for row in sample)
    is_labelled = header.matching(_ROW_LABEL) > 0 and len(header.cells) > width
    has_index = is_labelled and all(row.matching(VALUE) > width for row in sample)
    cut = sum(row.matching(_CUT_NUMBER) > 0 for row in sample)
    return controls, numbers, has_index, -cut, len(rows) == knots


def _refuse_unclear_commas(header: Row, rows: list[Row], lines: Lines) -> None:
    """For one control, a row such as `0,5` may be 0.5, or knot 0 and the value 5."""
    pairs = [lines[row.line].strip(" \t;|") for row in rows]
    if len(rows[0].cells) > 1 or not all(re.fullmatch(r"[+-]?\d+,\d+", pair) for pair in pairs):
        return
    firsts, names = [pair.partition(",")[0] for pair in pairs], lines.get(header.line, "").lstrip("# ")
    counts_up = any(firsts == [str(n) for n in range(first, first + len(rows))] for first in (0, 1))
    has_one_name = names and "," not in names.rstrip(",")
    if re.fullmatch(r"[^\W\d][^\s,]*, *[^\W\d][^\s,]*", names) or (
        counts_up and len(rows) > 2 and not has_one_name
    ):
        raise ValueError(
            f"line {rows[0].line}: {pairs[0]!r:.40} may be one number or two. Add the header u0 if the "
            "comma is decimal, or knot,u0 if it is not."
        )


def _columns(header: Row, width: int) -> tuple[list[int], int]:
    """Where each control stands, and how many columns have a name or a control."""
    names = header.cells
    controls = [
        (int(match[1]), column) for column, name in enumerate(names) if (match := _CONTROL.fullmatch(name))
    ]
    if controls:
        is_wrong = [number for number, _ in sorted(controls)] != list(range(width))
    else:  # an index would be read as a control
        is_wrong = len(names) == width and names[0].lower() in ("knot", "time", "index", "step")
    if is_wrong:
        expected = "u0" if width == 1 else f"u0 to u{width - 1}"
        raise ValueError(f"line {header.line}: the header is {', '.join(names):.200}; expected {expected}.")
    if controls:
        return [column for _, column in sorted(controls)], len(names)
    if len(names) > width and _ROW_LABEL.fullmatch(names[0]):
        return list(range(1, width + 1)), width + 1
    return list(range(width)), width


def _numbers(header: Row, rows: list[Row], shape: tuple[int, int]) -> np.ndarray:
    columns, named = _columns(header, shape[1])
    end = max(columns) + 1
    marks: dict[str, int] = {}  # the first line with each decimal mark
    plan = []
    for line, cells in rows:
        if len(cells) == 1 and FAILED_NUMBER.fullmatch(cells[0]):
            _number(line, cells[0])
        # More cells than names are notes if they start with text. Else a decimal comma may have split a number.
        first_other = next((cell for cell in cells[end:] if cell), "")
        if len(cells) < end or (len(cells) > named and VALUE.fullmatch(first_other)):
            raise ValueError(f"line {line}: expected {named} value(s), found {len(cells)}.")
        plan.append([_number(line, cells[column]) for column in columns])
        for mark in ".,":
            if any(mark in cells[column] for column in columns):
                marks.setdefault(mark, line)
    if len(marks) == 2:
        raise ValueError(
            f"line {max(marks.values())}: numbers use both a decimal point (line {marks['.']}) and a "
            f"comma (line {marks[',']}), so one may mark thousands. Use one decimal mark and no grouping."
        )
    if len(plan) != shape[0]:
        raise ValueError(
            f"lines {rows[0].line} to {rows[-1].line}: found {len(plan)} rows, and the task has {shape[0]} knots."
        )
    return np.array(plan)


def _number(line: int, cell: str) -> float:
    if not math.isfinite(value := to_float(cell)):
        raise ValueError(f"line {line}: {cell!r:.60} is not a finite number.")
    return value
