"""What the notebooks share: their size, animations, and the stored studies."""

import math
import os
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import PIL.Image
import PIL.ImageDraw
from IPython.display import Image
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

import cbo_envs

RESULTS = Path(__file__).parents[1] / "results"
SMALL = os.environ.get("CBO_SMALL_NOTEBOOKS") == "1"  # the tests set this
TITLE_HEIGHT = 20

plt.rcParams.update({"figure.dpi": 80, "figure.constrained_layout.use": True, "legend.frameon": False})


def size(count: int) -> int:
    """A number of rollouts or iterations, cut down in the tests."""
    return max(2, count // 100) if SMALL else count


def animate(problem: cbo_envs.Problem, plan: np.ndarray, fps: float, speed: float = 1) -> Image:
    frames = cbo_envs.render_plan(problem, plan, fps=0.5 if SMALL else fps, width=400, height=300)
    return _gif(frames, fps * speed)


def side_by_side(
    motions: dict[str, tuple[cbo_envs.Problem, np.ndarray]], columns: int, fps: float = 8
) -> Image:
    """Plans in a grid, each under its title. Those that end sooner hold their last frame."""
    width, height = 240, 180
    films = [
        cbo_envs.render_plan(*motion, fps=0.5 if SMALL else fps, width=width, height=height)
        for motion in motions.values()
    ]
    rows, frames = math.ceil(len(films) / columns), []
    for moment in range(max(map(len, films))):
        sheet = PIL.Image.new("RGB", (columns * width, rows * (TITLE_HEIGHT + height)), "white")
        for index, (title, film) in enumerate(zip(motions, films, strict=True)):
            left, top = index % columns * width, index // columns * (TITLE_HEIGHT + height)
            PIL.ImageDraw.Draw(sheet).text((left + 4, top + 2), title, fill="black", font_size=13)
            sheet.paste(PIL.Image.fromarray(film[min(moment, len(film) - 1)]), (left, top + TITLE_HEIGHT))
        frames.append(np.asarray(sheet))
    return _gif(frames, fps)


def _gif(frames: list[np.ndarray], fps: float) -> Image:
    with tempfile.TemporaryDirectory() as folder:
        cbo_envs.save_animation(frames, path := Path(folder, "plan.gif"), fps)
        return Image(path.read_bytes(), format="gif")


def plot_runs(histories: dict[str, np.ndarray]) -> None:
    _, axes = plt.subplots(figsize=(6.5, 3.8))
    for label, history in histories.items():
        best = history["best_cost"]
        axes.plot(history["evaluations"], best, label=f"{label}: {best[-1]:.4g}")
    _finish(axes, "Best cost")
    axes.legend()


def stored_table(study: str, task: str) -> pd.DataFrame:
    """A stored study's summary of one task, best median first."""
    table = _stored(study, "table.csv", task).set_index("optimizer")
    shown: dict[str, Any] = {
        "median cost": table.median_cost.map("{:.4g}".format),
        "interval": [_interval(row) for row in table.itertuples()],
        "success": table.successes.astype(str) + "/" + table.runs.astype(str),
        "rollouts": table.rollouts.map("{:,}".format),
    }
    if table.gap.notna().any():
        shown["gap"] = table.gap.map("{:.1%}".format)
    if table.half_step_cost.notna().any():
        shown["at half the step"] = table.half_step_cost.map("{:.3g}".format)
    return pd.DataFrame(shown)


def _interval(row: Any) -> str:
    return "one seed" if row.runs == 1 else f"{row.cost_low:.4g} to {row.cost_high:.4g} ({row.cost_interval})"


def plot_suite() -> None:
    """The stored suite: each cell's median cost and successes, shaded by its ratio to the task's best."""
    table = pd.read_csv(RESULTS / "suite" / "table.csv").set_index(["task", "optimizer"])
    order = sorted(table.index.unique("optimizer"))
    costs, successes = (table[key].unstack(sort=False)[order] for key in ("median_cost", "successes"))
    figure, axes = plt.subplots(figsize=(7, 6))
    image = axes.imshow(
        costs.div(costs.min(axis=1), axis=0), cmap="Oranges", norm="log", vmax=30, aspect="auto"
    )
    for (row, column), cost in np.ndenumerate(costs):
        weight = "bold" if cost == costs.iloc[row].min() else "normal"
        text = f"{cost:.3g}\n{successes.iloc[row, column]} of {table.runs.max()}"
        axes.text(column, row, text, ha="center", va="center", weight=weight)
    axes.set_xticks(range(len(order)), [label.replace(" ", "\n") for label in order])
    axes.set_yticks(range(len(costs)), costs.index)
    figure.colorbar(image, label="Median cost over the task's best")
    plt.show()


def plot_stored(study: str, task: str) -> None:
    """A stored study's curves: medians over the seeds, with bands between the quartiles."""
    figure, (best, mean) = plt.subplots(1, 2, figsize=(11, 3.8))
    for label, curve in _stored(study, "curves.csv", task).groupby("optimizer", sort=False):
        best.plot(curve.evaluations, curve.best_cost, label=label)
        best.fill_between(curve.evaluations, curve.best_cost_q1, curve.best_cost_q3, alpha=0.15)
        mean.plot(curve.evaluations, curve.mean_cost)
    _finish(best, "Best cost")
    _finish(mean, "Population's mean cost")
    figure.legend(loc="outside right center")


def _stored(study: str, name: str, task: str) -> pd.DataFrame:
    rows = pd.read_csv(RESULTS / study / name)
    return rows[rows.task == task]


def _finish(axes: Axes, label: str) -> None:
    axes.set(xlabel="Rollouts", ylabel=label, yscale="log")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(alpha=0.25)
