"""A progress bar with the best cost and rollouts a second."""

import contextlib
import time
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from cbo_bench import runs


@contextlib.contextmanager
def progress_bar(title: str, rollouts: int, show: bool = True) -> Iterator[runs.Progress]:
    """Draws on standard error. Where that is not a terminal, only the final line appears."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=12),
        TaskProgressColumn(),
        TextColumn("{task.fields[status]}"),
        TimeRemainingColumn(compact=True, elapsed_when_finished=True),
    )
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4, disable=not show) as bar:
        row = bar.add_task(title, total=rollouts, status="starting")
        first: tuple[int, float] | None = None  # rates leave out compilation and resumed work

        def update(done: int, best_cost: float) -> None:
            nonlocal first
            first = first or (done, time.perf_counter())
            rate = (
                f", {(done - first[0]) / (time.perf_counter() - first[1]):,.0f} rollouts/s"
                if done > first[0]
                else ""
            )
            bar.update(row, completed=done, status=f"best {best_cost:.5g}{rate}")

        yield update
