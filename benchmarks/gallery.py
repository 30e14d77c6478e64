"""`python -m benchmarks.gallery STUDY PICTURE`: a row of frames for each task of a study.

It shows the first optimizer's plan on the first seed, whether or not that succeeded.
"""

from pathlib import Path

import matplotlib.figure
import numpy as np
import typer

import cbo_bench
import cbo_envs

FRAMES, WIDTH, HEIGHT, DPI = 7, 176, 132, 100
LABEL_WIDTH = 130  # pixels


def strip(problem: cbo_envs.Problem, plan: np.ndarray) -> np.ndarray:
    """Frames at equal times from the start to the end, side by side."""
    fps = (FRAMES - 1) / problem.task.horizon
    return np.hstack(cbo_envs.render_plan(problem, plan, fps=fps, width=WIDTH, height=HEIGHT))


def main(study: Path, picture: Path) -> None:
    tasks = cbo_bench.load_results(study).by_task()
    width = LABEL_WIDTH + FRAMES * WIDTH
    figure = matplotlib.figure.Figure((width / DPI, len(tasks) * HEIGHT / DPI), DPI)
    layout = {"left": LABEL_WIDTH / width, "right": 1, "bottom": 0, "top": 1, "hspace": 0}
    rows = figure.subplots(len(tasks), squeeze=False, gridspec_kw=layout)[:, 0]
    for axes, (task, (first, *_)) in zip(rows, tasks.items(), strict=True):
        run, problem = first.runs[0], first.cell.run_request(first.cell.seeds[0], {}).exact_problem()
        assert run.plan is not None
        label = f"{task}\n{problem.task.horizon:g} s, {'success' if run.success else 'failure'}"
        axes.imshow(strip(problem, run.plan))
        axes.set_ylabel(label, rotation=0, ha="right", va="center")
        axes.set(xticks=[], yticks=[])
    figure.savefig(picture)


if __name__ == "__main__":
    typer.run(main)
