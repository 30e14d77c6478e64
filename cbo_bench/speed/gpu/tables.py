"""A survey's results as Markdown, for the manual."""

from collections.abc import Sequence

from cbo_bench.speed.gpu import agreement
from cbo_bench.speed.gpu.survey import Batch, Survey
from cbo_bench.speed.optimizers import DIMENSION
from cbo_bench.speed.timing import rounded

SKIPPED = "skipped"


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return ""
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    lines = [
        " | ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])])
        for first, *others in (header, rule, *rows)
    ]
    return f"{title}\n\n" + "".join(f"| {line} |\n" for line in lines)


def _number(value: float | None) -> str:
    return SKIPPED if value is None else rounded(value)


def _agreement_cells(batches: list[Batch]) -> list[str]:
    """The worst over the batch sizes."""
    if not (found := [batch.agreement for batch in batches]):
        return ["", "", "", "", "NOT CHECKED"]
    return [
        found[0].reference,
        f"{max(one.median for one in found):.0e} ({found[0].limit:.0e})",
        f"{max(one.ninth_decile for one in found):.0e} ({agreement.TAIL * found[0].limit:.0e})",
        f"{max(one.rescored for one in found):.0%}",
        "agrees" if all(one.holds for one in found) else "MISMATCH",
    ]


def _rate_cells(batches: dict[int, Batch], counts: Sequence[int]) -> list[str]:
    rates = {count: _number(batch.rate) + "†" * batch.rescored for count, batch in batches.items()}
    return [rates.get(count, SKIPPED) for count in counts]


def tables(survey: Survey) -> str:
    counts, cases = survey.sizes.plans, sorted(survey.cases)
    parts = [
        _table(
            "Errors in cost, over the spread of the costs. The worst of all sizes of batch.",
            ("Task", "Against", "Median (limit)", "90% (limit)", "Left to C MuJoCo", "Verdict"),
            [[str(case), *_agreement_cells(list(survey.batches[case].values()))] for case in cases],
        ),
        _table(
            "Rollouts a second, on random plans. simd32 runs on the CPU's cores.",
            ("Task", *(f"{count:,} plans" for count in counts)),
            [[str(case), *_rate_cells(dict(survey.batches[case]), counts)] for case in cases],
        ),
        _table(
            f"Milliseconds for an optimizer's ask and tell, in {DIMENSION} dimensions.",
            ("Optimizer", *(f"{count:,} plans" for count in survey.populations)),
            [
                [method, *(_number(survey.steps.get((method, count))) for count in survey.populations)]
                for method in survey.methods
            ],
        ),
        _table(
            f"The paper's runtime table: milliseconds for an iteration on {counts[0]:,} cartpole plans, on mjx.",
            ("Optimizer", "Compile", "Mean", "Deviation"),
            [
                [method, *map(_number, survey.paper.get(method, [None] * 3))]
                for method in survey.paper_methods
            ],
        ),
    ]
    text = "\n".join(filter(None, parts))
    if "†" in text:
        text += "\n† Some of these rollouts were made again on C MuJoCo, and that time counts.\n"
    return text
