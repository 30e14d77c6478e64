"""CSV files as people and spreadsheets save them, from bytes to rows of cells and to numbers."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cbo_common.files import read_text

DELIMITERS = ";\t|, "  # in the order that settles a tie

NUMBER = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][+-]?\d+)?")
_SPREADSHEET_ERROR = r"#(N/A|NV|[A-Z/0]{3,8}[!?])"
# What stands where a number should: NaN, or a spreadsheet's error, such as #N/A and #DIV/0!.
FAILED_NUMBER = re.compile(rf"(?i:[+-]?(nan|inf|infinity))|{_SPREADSHEET_ERROR}")
VALUE = re.compile(f"{NUMBER.pattern}|{FAILED_NUMBER.pattern}")
_COMMENT = re.compile(rf" *(?!#[,;|\t]|{_SPREADSHEET_ERROR})#")  # `#,u0` names an index column
_WORD = re.compile(r"[^\W\d]\S* [(\[]\S*|\S+")  # a name keeps its unit

Lines = dict[int, str]  # by their numbers in the file, from 1


class Row(NamedTuple):
    line: int
    cells: list[str]

    def matching(self, pattern: re.Pattern[str]) -> int:
        return sum(bool(pattern.fullmatch(cell)) for cell in self.cells)


def read_lines(path: Path, max_bytes: int) -> tuple[Lines, Lines]:
    """The lines that hold anything, and apart from them the comments, without their `#`."""
    # Only numbers and names are read, so a title or a note may be in any encoding.
    text = read_text(path, max_bytes, errors="replace").replace("\u2212", "-")
    lines: Lines = {}
    comments: Lines = {}
    for number, line in enumerate(text.split("\n"), start=1):
        if _COMMENT.match(line):
            comments[number] = line.lstrip("# ")
        elif line.replace('""', "").strip(" \t,;|\u00a0") and not line.lstrip('" ').lower().startswith(
            "sep="
        ):
            lines[number] = line
    return lines, comments


def split(lines: Lines, delimiter: str) -> Iterator[Row]:
    """The cells of each line, without empty ones at its end. A quoted cell may span lines."""
    if delimiter == " ":
        yield from (Row(number, _WORD.findall(line)) for number, line in lines.items())
        return
    reader = csv.reader((f"{line}\n" for line in lines.values()), delimiter=delimiter, skipinitialspace=True)
    numbers = list(lines)
    while reader.line_num < len(numbers):
        number = numbers[reader.line_num]
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error:  # too long for a cell, as where this is not the delimiter
            cells = [lines[number]]
        while cells and not cells[-1]:
            cells.pop()
        yield Row(number, cells)


def to_float(cell: str) -> float:
    """With a decimal point or comma. NaN for anything that is no number."""
    return float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan
