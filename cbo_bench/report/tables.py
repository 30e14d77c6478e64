"""Tables as text, CSV and LaTeX. Whatever a label holds, it stays text."""

import csv
import decimal
import io
import math
from collections.abc import Callable, Iterable
from typing import Any

from cbo_bench.report.statistics import Summary

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row, these two would be read as part of the line break before it
    "*": "{*}",
    "–": "--",
}


def number(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"


def _label(s: Summary) -> str:
    counts = {"failed": s.failed, "infeasible": s.infeasible}
    return s.optimizer + "".join(f" ({count} {kind})" for kind, count in counts.items() if count)


def _interval(s: Summary, kind: str) -> str:
    return f"{number(s.cost_low)} to {number(s.cost_high)}" if s.cost_interval == kind else "–"


def _gap(s: Summary) -> str:
    if s.gap is None:
        return "–"
    return f"{s.gap:.1%}" if math.isfinite(s.gap) else "inf"


def _success(s: Summary) -> str:
    if s.successes is None:
        return "–"
    return f"{s.successes}/{s.runs} [{s.success_low:.0%}, {s.success_high:.0%}]"


def _comparison(s: Summary) -> str:
    if s.is_tied:
        return "tie"
    if s.is_best:
        return "best"
    if s.losses_to_best is None:
        return "–"
    test = "too few seeds to test" if s.p_value is None else f"p = {_rounded_up(s.p_value):.2g}"
    return f"worse on {s.losses_to_best}/{s.paired_seeds}, {test}"


def _rounded_up(p_value: float) -> float:
    """To two digits, so that a printed p is never below the true one."""
    return float(decimal.Context(prec=2, rounding=decimal.ROUND_CEILING).create_decimal(f"{p_value:.10g}"))


def seeds_note(summaries: list[Summary]) -> str | None:
    needed = next((summary.seeds_needed for summary in summaries if summary.seeds_needed), None)
    if needed is None:
        return None
    return (
        f"With this many optimizers and tasks, no difference can be significant on fewer than {needed} seeds."
    )


_COLUMNS: dict[str, Callable[[Summary], str]] = {
    "Optimizer": _label,
    "Median cost": lambda s: number(s.median_cost),
    "95% interval": lambda s: _interval(s, "95%"),
    "Range": lambda s: _interval(s, "range"),
    "Replayed": lambda s: number(s.replay_cost),
    "Half step": lambda s: number(s.half_step_cost),
    "Gap": _gap,
    "Success [95%]": _success,
    "Against the best": _comparison,
    "Rollouts": lambda s: f"{s.rollouts:,}",
    "Seconds": lambda s: number(s.seconds),
}


def columns(summaries: list[Summary]) -> dict[str, list[str]]:
    """The columns for people to read, without those that would be empty."""
    table = {title: [cell(summary) for summary in summaries] for title, cell in _COLUMNS.items()}
    if all(summary.is_tied for summary in summaries):
        table = {title.replace("Against the best", "Outcome"): cells for title, cells in table.items()}
    return {title: cells for title, cells in table.items() if title == "Optimizer" or set(cells) - {"–"}}


def to_csv(rows: list[dict[str, Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def guarded(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if rows:
        writer.writerow(rows[0].keys())
    for row in rows:
        writer.writerow(guarded(value) for value in row.values())
    return text.getvalue()


def to_latex(summaries: list[Summary]) -> str:
    """A `tabular` for the booktabs package."""
    table = {"Task": [summary.task for summary in summaries]} | columns(summaries)
    header = _latex_row(table)
    body = [_latex_row(row) for row in zip(*table.values(), strict=True)]
    opening = r"\begin{tabular}{ll" + "r" * (len(table) - 2) + "}"
    return "\n".join([opening, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])


def _latex_row(cells: Iterable[str]) -> str:
    escaped = ["".join(_LATEX.get(char, char) for char in cell) for cell in cells]
    return " & ".join(escaped) + r" \\"
