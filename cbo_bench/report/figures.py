"""A task's figures. They use no pyplot, so they need no display and change no global state."""

import collections
import io
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogFormatter

import cbo_envs
from cbo_bench.colors import distinct_colors
from cbo_bench.runs.run import Run
from cbo_bench.studies.results import CellResult

_DASHES = ("-", "--", ":", "-.")
_AXIS_LABELS = {
    "evaluations": "Rollouts",
    "seconds": "Seconds, without compilation",
    "best_cost": "Best cost",
    "mean_cost": "Population's mean cost",
    "spread": "Population's spread",
}

Styles = dict[str, dict[str, Any]]


def styles(of_study: list[CellResult], of_task: list[CellResult]) -> Styles:
    """By label. An optimizer has one colour throughout a study, and a dash for each of its strategies."""
    families = list(dict.fromkeys(map(_without_strategy, of_study)))
    colors = dict(zip(families, distinct_colors(len(families)), strict=True))
    found: Styles = {}
    seen: collections.Counter[str] = collections.Counter()
    for result in of_task:
        family = _without_strategy(result)
        dash = _DASHES[seen[family] % len(_DASHES)]
        found[result.cell.optimizer] = {"color": colors[family], "linestyle": dash}
        seen[family] += 1
    return found


def _without_strategy(result: CellResult) -> str:
    label, strategy = result.cell.optimizer, result.cell.request.strategy
    return label.replace(f" ({strategy})", "").replace(f"({strategy}, ", "(")


def to_files(figure: Figure) -> dict[str, bytes]:
    """The figure as a PDF and a PNG, by suffix."""
    pdf, png = io.BytesIO(), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the font may lack a label's script
        figure.set_dpi(150)
        if layout := figure.get_layout_engine():  # once for both files: it takes longer than drawing
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(png, format="png", dpi=150)
        figure.savefig(pdf, format="pdf", dpi=150, metadata={"CreationDate": None})
    return {"pdf": pdf.getvalue(), "png": png.getvalue()}


def _figure(panels: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.4, 4.3), layout="constrained")
    return figure, figure.subplots(panels, sharex=True)


def _legend(figure: Figure, entries: Styles) -> None:
    handles = [Line2D([], [], **style) for style in entries.values()]
    longest = max(map(len, entries), default=0)
    if longest < 18:
        columns = 3
    elif longest < 30:
        columns = 2
    else:
        columns = 1
    legend = figure.legend(
        handles, ["x"] * len(handles), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    # Set afterwards: Matplotlib would hide a label that starts with "_", and parse one that holds "$".
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)


def quartiles(runs: list[Run], x: str, y: str, points: int = 300) -> tuple[np.ndarray, np.ndarray]:
    """A common grid, and the quartiles `(3, n)` over the runs of each one's latest value."""
    histories = [run.history for run in runs]
    first = max(history[x][min(1, len(history) - 1)] for history in histories)  # row 0 is x0 alone
    grid = np.linspace(first, max(history[x][-1] for history in histories), points)
    values = np.array(
        [history[y][np.searchsorted(history[x], grid, side="right") - 1] for history in histories]
    )
    result = np.quantile(np.minimum(values, 1e300), [0.25, 0.5, 0.75], axis=0)
    return grid, np.where(result < 1e290, result, np.nan)


class _PlainLogLabels(LogFormatter):
    """Labels the ticks that Matplotlib would, as 14 and not as 1.4 × 10¹."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def curves(results: list[CellResult], x: str, y: str, style: Styles) -> Figure:
    """Medians over the seeds, with bands between the quartiles."""
    figure, axes = _figure()
    drawn, lowest = {}, np.inf
    for result in results:
        if runs := [run for run in result.runs if run.plan is not None]:
            grid, (low, median, high) = quartiles(runs, x, y)
            drawn[result.cell.optimizer] = line = style[result.cell.optimizer]
            axes.plot(grid, median, marker="o" if grid[0] == grid[-1] else None, **line)
            axes.fill_between(grid, low, high, color=line["color"], alpha=0.15, linewidth=0)
            lowest = min(lowest, np.nanmin(low, initial=np.inf))
    if 0 < lowest < np.inf or (y == "spread" and lowest == 0 and axes.get_ylim()[1] > 0.1):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(_PlainLogLabels(labelOnlyBase=False))
    if x == "evaluations":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set(xlabel=_AXIS_LABELS[x], ylabel=_AXIS_LABELS[y])
    axes.grid(alpha=0.25)
    _legend(figure, drawn)
    return figure


def paths(
    problem: cbo_envs.Problem, plans: dict[str, np.ndarray], reference: np.ndarray | None, style: Styles
) -> Figure:
    """Where each optimizer's plan goes: on the task's map, or the first coordinates against time."""
    rollouts = {label: problem.rollout(plan) for label, plan in plans.items()}
    entries = {label: style[label] for label in plans}
    top_view = problem.task.top_view(problem.start)
    if reference is not None:
        rollouts["reference planner"] = problem.rollout(reference)
        entries["reference planner"] = {"color": "#444444", "linestyle": ":"}
    if top_view is not None:
        figure, axes = _figure()
        top_view.draw(axes)
        for label, rollout in rollouts.items():
            axes.plot(*top_view.path(rollout.states), marker="o", markevery=[-1], **entries[label])
    else:
        titles, coordinates = _coordinates(problem)
        figure, panels = _figure(len(titles))
        for index, axes in enumerate(np.atleast_1d(panels)):
            for label, rollout in rollouts.items():
                axes.plot(rollout.times, coordinates(rollout.states)[:, index], **entries[label])
            axes.set_ylabel(titles[index], parse_math=False)
            axes.grid(alpha=0.25)
        axes.set_xlabel("Time (s)")
    _legend(figure, entries)
    return figure


def _coordinates(problem: cbo_envs.Problem) -> tuple[list[str], Callable[[Any], np.ndarray]]:
    task = problem.task
    if not isinstance(task, cbo_envs.MujocoTask):
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(problem.start))
        return [f"state[{index}]" for index in range(min(3, size))], task.features
    titles: list[str] = []
    for joint in map(task.model.joint, range(task.model.njnt)):
        size = len(joint.qpos0)
        if size == 7:  # a free joint
            titles += ["Base x (m)", "Base y (m)", "Base z (m)"]
        else:
            titles += [joint.name or f"joint {joint.id}"] * size
    return titles[:3], lambda states: states["qpos"]


def side_by_side(films: dict[str, list[np.ndarray]]) -> Figure:
    """A row of frames for each motion."""
    strips = {label: np.hstack(frames) for label, frames in films.items()}
    height, width = max(strip.shape[:2] for strip in strips.values())
    figure = Figure(figsize=(9, len(strips) * (0.35 + 9 * height / width)), layout="constrained")
    for axes, (label, strip) in zip(
        figure.subplots(len(strips), squeeze=False).flat, strips.items(), strict=True
    ):
        axes.imshow(strip)
        axes.set_title(label, fontsize=10, loc="left")
        axes.set_axis_off()
    return figure


def filmstrip(frames: list[np.ndarray], duration: float) -> Figure:
    """Six moments of one plan."""
    height, width = frames[0].shape[:2]
    figure = Figure(figsize=(5.4, 0.6 + 3.5 * height / width), layout="constrained")
    for axes, share in zip(figure.subplots(2, 3).flat, np.linspace(0, 1, 6), strict=True):
        axes.imshow(frames[round(share * (len(frames) - 1))])
        axes.set_title(f"{share * duration:.3g} s", fontsize=9)
        axes.set_axis_off()
    return figure
