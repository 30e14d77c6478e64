"""Progress on standard error: a bar on a terminal, and a plain line now and then in a pipe or a log."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from rich import progress as bars
from rich.console import Console

LINE_SECONDS = 5.0  # between plain lines in a stage's first minute
LATE_LINE_SECONDS = 30.0  # and after it


class Stage:
    """A piece of work that is under way. The worker sets `done` and `status`, and a display reads them."""

    def __init__(self, title: str, total: int | None = None) -> None:
        self.title, self.total = title, total
        self.done, self.status = 0, ""
        self._started = time.perf_counter()
        self._first_count: tuple[int, float] | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def count_rollouts(self, done: int, best_cost: float, activity: str = "") -> None:
        """The rate is taken from the first call on, which leaves out compilation and resumed work."""
        self._first_count = self._first_count or (done, self.seconds)
        first_done, first_seconds = self._first_count
        status = f"best {best_cost:.5g}"
        if done > first_done and self.seconds > first_seconds:
            status += f", {(done - first_done) / (self.seconds - first_seconds):,.0f} rollouts/s"
        self.done, self.status = done, f"{status}, {activity}" if activity else status

    @contextlib.contextmanager
    def doing(self, activity: str) -> Iterator[None]:
        """Show `activity` in place of the status, for a while."""
        before, self.status = self.status, activity
        yield
        self.status = before

    def line(self) -> str:
        share = f"{self.done / self.total:.0%}" if self.total else ""
        parts = [part for part in (share, self.status, f"{self.seconds:.0f} s") if part]
        return f"{self.title}: {', '.join(parts)}"


@contextlib.contextmanager
def stage(title: str, total: int | None = None, show: bool = True) -> Iterator[Stage]:
    """Show a stage until the block ends. One with a `total` leaves a last line behind."""
    current = Stage(title, total)
    if not show:
        yield current
        return
    console = Console(stderr=True)
    has_bar = sys.stderr.isatty() and console.is_interactive
    with _bar(current, console) if has_bar else _lines(current):
        yield current


@contextlib.contextmanager
def _bar(current: Stage, console: Console) -> Iterator[None]:
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(bar_width=12),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[status]}", markup=False),
        bars.TimeRemainingColumn(compact=True, elapsed_when_finished=True),
    )
    is_open_ended = current.total is None
    with bars.Progress(*columns, console=console, auto_refresh=False, transient=is_open_ended) as bar:
        row = bar.add_task(current.title, total=current.total, status="")

        def draw() -> None:
            bar.update(row, completed=current.done, status=current.status, refresh=True)

        with _repeating(draw, lambda: 0.25):
            yield
        draw()


@contextlib.contextmanager
def _lines(current: Stage) -> Iterator[None]:
    def write() -> None:
        print(current.line(), file=sys.stderr, flush=True)

    with _repeating(write, lambda: LINE_SECONDS if current.seconds < 60 else LATE_LINE_SECONDS):
        yield
    if current.total is not None:
        write()


@contextlib.contextmanager
def _repeating(action: Callable[[], None], pause: Callable[[], float]) -> Iterator[None]:
    """On a thread, so that there is a sign of life during a compilation or a long batch too."""
    stopped = threading.Event()

    def repeat() -> None:
        while not stopped.wait(pause()):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
