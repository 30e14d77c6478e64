"""Plan files: a CSV with a header `u0, u1, ...` and a row for each knot."""

import csv
import math
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbo_common.files import read_text

MAX_BYTES = 2_000_000  # or, for a larger plan, BYTES_PER_NUMBER for each of its numbers
BYTES_PER_NUMBER = 40
MAX_OTHER_LINES = 1000  # beside the knots: titles, comments and long notes
MAX_DIGITS = 400  # the largest float, written out, has 309

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][+-]?\d+)?")
# What stands where a number should: a spreadsheet's errors, such as #N/A and #DIV/0!, and NaN.
_SPREADSHEET_ERROR = r"#(N/A|NV|[A-Z/0]{3,8}[!?])"
_FAILED_NUMBER = re.compile(rf"(?i:[+-]?(nan|inf|infinity))|{_SPREADSHEET_ERROR}")
_CONTROL = re.compile(r"u[_\[]?(\d{1,9})\]?( ?[(\[].*)?")  # u0, u_0 or u[0], perhaps with a unit
_ROW_LABEL = re.compile(r"(|#|knots?|time|index|step|row|no\.?|[tkin])( ?[(\[].*)?")
_DELIMITERS = ";\t|, "  # in the order that settles a tie


class _Line(NamedTuple):
    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        """`#,u0` names an index column, and `#N/A` is a cell."""
        text = self.text.lstrip(" ")
        return text.startswith("#") and not re.match(rf"#[,;|\t]|{_SPREADSHEET_ERROR}", text)


class _Row(NamedTuple):
    line: int
    cells: list[str]


_NO_HEADER = _Row(0, [])


def plan_to_csv(plan: np.ndarray) -> str:
    """Every number round-trips exactly."""
    header = ",".join(f"u{column}" for column in range(plan.shape[1]))
    return "\n".join([header, *(",".join(map(repr, row)) for row in plan.astype(float).tolist())]) + "\n"


def read_plan(path: str | os.PathLike[str], shape: tuple[int, int]) -> np.ndarray:
    """The plan in a CSV file, which must have `shape`.

    Cells may be split by commas, semicolons, tabs, bars or spaces, and numbers may have decimal commas.
    Blank lines, `#` comments, a title, the header and other columns are optional.
    """
    text = read_text(Path(path), max(MAX_BYTES, BYTES_PER_NUMBER * shape[0] * shape[1]))
    try:
        lines = _lines(text, shape[0])
        header, rows = _named_table(lines, shape[1]) or _unnamed_table(lines, shape)
        return _numbers(header, rows, shape)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}, {error}") from None


def _lines(text: str, knots: int) -> list[_Line]:
    """Those that have content."""
    lines = []
    for number, line in enumerate(text.replace("\u2212", "-").split("\n"), start=1):
        if line.replace('""', "").strip(" \t,;|\u00a0") and not line.lstrip('" ').lower().startswith("sep="):
            lines.append(_Line(number, line))
            if len(lines) > knots + MAX_OTHER_LINES:
                raise ValueError(
                    f"line {number}: found over {len(lines) - 1:,} rows, and the task has {knots} knots."
                )
    return lines


def _rows(lines: list[_Line], delimiter: str) -> list[_Row]:
    """The cells of the lines that are no comments. A quoted cell may span lines."""
    lines = [line for line in lines if not line.is_comment]
    if delimiter == " ":
        return [_Row(line.number, line.text.split()) for line in lines]
    reader = csv.reader((f"{line.text}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, lines_read = [], 0
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            rows.append(_Row(lines[lines_read].number, cells))
            lines_read = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {lines[lines_read].number}: {error}.") from None
    return rows


def _cells(line: _Line, delimiter: str) -> list[str]:
    """Those of one line, which may be a comment."""
    text = line.text.lstrip("# ") if line.is_comment else line.text
    try:
        rows = _rows([_Line(line.number, text)], delimiter)
    except ValueError:  # too long for one cell, so this is not its delimiter
        return []
    return rows[0].cells if rows else []


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _FAILED_NUMBER.fullmatch(cell))


def _likeliest_delimiter(lines: list[_Line], width: int) -> str:
    """The one that makes the most numbers of the last lines."""
    sample = [line for line in lines if not line.is_comment][-20:]

    def numbers(delimiter: str) -> int:
        return sum(min(width, sum(map(_is_value, _cells(line, delimiter)))) for line in sample)

    return max(_DELIMITERS, key=numbers)


def _control_names(line: _Line, width: int) -> tuple[list[str], str] | None:
    """The cells and the delimiter of a line that is a header with controls in it."""
    if not re.search(r"[uU][_\[]?\d", line.text):
        return None
    found, most = None, 0
    for delimiter in _DELIMITERS:
        names = [cell.lower() for cell in _cells(line, delimiter)]
        controls = sum(bool(_CONTROL.fullmatch(name)) for name in names)
        others = [name for name in names if not _CONTROL.fullmatch(name) and not _ROW_LABEL.fullmatch(name)]
        is_prose = others and (
            len(others) > controls if delimiter == " " else line.is_comment and controls < width
        )
        if controls > most and not is_prose and not any(map(_is_value, names)):
            found, most = (names, delimiter), controls
    return found


def _named_table(lines: list[_Line], width: int) -> tuple[_Row, list[_Row]] | None:
    """The header that names `u0, u1, ...`, if there is one, and the rows below it."""
    found, numeric_lines = None, 0
    for index, line in enumerate(lines):
        header = _control_names(line, width)
        if header and (not line.is_comment or (not numeric_lines and (found is None or found[0].is_comment))):
            found = line, index, *header
        numeric_lines += bool(re.match(r'[\s",;|]*[-+.\d]', line.text))
        if numeric_lines > 1:  # one may be a title, such as a date
            break
    if found is None:
        return None
    line, index, names, delimiter = found
    body = lines[index + 1 :]
    # One name shows no delimiter, and numpy.savetxt's header need not be split as its rows are.
    if len(names) == 1 or (line.is_comment and len(names) == width):
        delimiter = _likeliest_delimiter(body, width)
    rows = _rows(body, delimiter)
    if line.is_comment and delimiter == " " and rows and sum(map(_is_value, rows[0].cells)) == len(names) + 1:
        names = ["#", *names]
    return _Row(line.number, names), rows


def _unnamed_table(lines: list[_Line], shape: tuple[int, int]) -> tuple[_Row, list[_Row]]:
    """The rows of numbers, and the line above them, which may be a header or a title."""
    knots, width = shape
    delimiter = _likeliest_delimiter(lines, width)
    if width == 1 and len(lines) == knots + 1 and lines[0].text == ",0":  # pandas' header, and not 0.0
        delimiter = ","
    rows = _rows(lines, delimiter)
    start = 0
    while start < len(rows) and _is_title(rows[start], width, is_surplus=len(rows) - start > knots):
        start += 1
    body = rows[start:]
    if not body:
        return _NO_HEADER, []
    if len(body) == knots + 1 and [cell for cell in body[0].cells if cell] == [str(n) for n in range(width)]:
        return _without_margin(body[0], body[1:])  # numbered columns, as pandas writes them
    above = [line for line in lines if line.number < body[0].line][-1:]
    if width == 1 and all(re.fullmatch(r"[+-]?\d+,\d+", ";".join(row.cells)) for row in body):
        is_quoted = any('"' in line.text for line in lines if line.number == body[0].line)
        if not is_quoted and _commas_split_columns(above, body):
            delimiter = ","
            body = [_Row(row.line, row.cells[0].split(",")) for row in body]
    header = (
        _Row(above[0].number, [cell.lower() for cell in _cells(above[0], delimiter)]) if above else _NO_HEADER
    )
    return _without_margin(header, body)


def _is_title(row: _Row, width: int, is_surplus: bool) -> bool:
    """A line such as `Plan,2024` is a title if the plan is whole without it, and else a row with a fault."""
    filled = [cell for cell in row.cells if cell]
    values = sum(map(_is_value, filled))
    if any(_FAILED_NUMBER.fullmatch(cell) for cell in filled):
        return False
    return values == 0 or (is_surplus and (values < width or not _is_value(filled[0])))


def _commas_split_columns(above: list[_Line], body: list[_Row]) -> bool:
    """For one control and rows such as `0,5`: whether that is knot 0 and the value 5, and not 0.5."""
    names = [cell.lower() for line in above for cell in _cells(line, ",")]
    if len(names) == 2 and _ROW_LABEL.fullmatch(names[0]):
        return True
    firsts = [row.cells[0].partition(",")[0] for row in body]
    counts_up = any(firsts == [str(n) for n in range(first, first + len(body))] for first in (0, 1))
    has_two_names = len(names) == 2 and all(re.fullmatch(r"[^\W\d]\S*", name) for name in names)
    if has_two_names or (counts_up and len(body) > 2 and len(names) != 1):
        raise ValueError(
            f"line {body[0].line}: {body[0].cells[0]!r:.40} may be one number or two. Add the header u0 if the "
            "comma is decimal, or knot,u0 if it is not."
        )
    return False


def _without_margin(header: _Row, rows: list[_Row]) -> tuple[_Row, list[_Row]]:
    """Without the empty columns on the left."""
    margin = min(next((index for index, cell in enumerate(row.cells) if cell), 0) for row in rows)
    names = header.cells if any(header.cells[:margin]) else header.cells[margin:]
    return _Row(header.line, names), [_Row(row.line, row.cells[margin:]) for row in rows]


def _columns(header: _Row, width: int) -> tuple[list[int], int]:
    """Where each control stands, and how many columns have a name or a control."""
    names = header.cells
    controls = [
        (int(match[1]), column) for column, name in enumerate(names) if (match := _CONTROL.fullmatch(name))
    ]
    if controls:
        is_wrong = [number for number, _ in sorted(controls)] != list(range(width))
    else:  # an index would be read as a control
        is_wrong = len(names) == width and names[0] in ("knot", "time", "index", "step")
    if is_wrong:
        expected = "u0" if width == 1 else f"u0 to u{width - 1}"
        raise ValueError(f"line {header.line}: the header is {', '.join(names):.200}; expected {expected}.")
    if controls:
        return [column for _, column in sorted(controls)], len(names)
    if len(names) > width and _ROW_LABEL.fullmatch(names[0]):
        return list(range(1, width + 1)), width + 1
    return list(range(width)), width


def _numbers(header: _Row, rows: list[_Row], shape: tuple[int, int]) -> np.ndarray:
    if not rows:
        raise ValueError(f"which should have {shape[0]} rows of {shape[1]}, holds no numbers.")
    columns, named = _columns(header, shape[1])
    end = max(columns) + 1
    marks: dict[str, int] = {}  # the first line with each decimal mark
    plan = []
    for line, cells in rows:
        if len(cells) == 1 and _FAILED_NUMBER.fullmatch(cells[0]):
            _number(line, cells[0])
        # More cells than names are notes if they start with text. Else a decimal comma may have split a number.
        first_other = next((cell for cell in cells[end:] if cell), "")
        if len(cells) < end or (len(cells) > named and _is_value(first_other)):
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
    if len(cell) > MAX_DIGITS:
        raise ValueError(f"line {line}: a cell has {len(cell):,} characters, and the limit is {MAX_DIGITS}.")
    value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    if not math.isfinite(value):
        raise ValueError(f"line {line}: {cell!r:.60} is not a finite number.")
    return value
