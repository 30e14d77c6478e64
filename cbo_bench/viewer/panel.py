"""Parts of the side panel. Whatever a name holds, it stays text."""

import html
from collections.abc import Sequence

import numpy as np
import viser

from cbo_bench.colors import distinct_colors


class Note:
    """Lines of plain text."""

    def __init__(self, server: viser.ViserServer, *lines: str, color: str = "inherit") -> None:
        self._handle = server.gui.add_html("")
        self._style = f"padding: 0 0.75em 0.5em; font-size: 0.8em; overflow-wrap: anywhere; color: {color}"
        self.write(*lines)

    def write(self, *lines: str) -> None:
        text = "<br>".join(map(html.escape, lines))
        self._handle.content = f'<div style="{self._style}">{text}</div>' if text else ""


class TermPlot:
    """A line for each cost term, against time."""

    def __init__(self, server: viser.ViserServer, title: str, names: Sequence[str]) -> None:
        lines = [
            viser.uplot.Series(label=name, stroke=color, width=2, points={"show": False})
            for name, color in zip(names, distinct_colors(len(names)), strict=True)
        ]
        self._handle = server.gui.add_uplot(
            tuple(np.zeros((len(names) + 1, 1))),
            (viser.uplot.Series(label="Time (s)"), *lines),
            title=title,
            scales={"x": viser.uplot.Scale(time=False)},
            legend=viser.uplot.Legend(live=False),
            height=150,
        )

    def draw(self, times: np.ndarray, terms: np.ndarray, rows: int | None = None) -> None:
        """The first `rows` of `terms` `(times, names)`, on axes that hold all. A tab would keep an old range."""
        terms = np.where(np.isfinite(terms), terms, np.nan)
        scales = {
            "x": viser.uplot.Scale(time=False, range=_range(times)),
            "y": viser.uplot.Scale(range=_range(terms, 0)),
        }
        if scales != self._handle.scales:
            self._handle.scales = scales
        self._handle.data = (times[:rows], *terms[:rows].T)


def _range(values: np.ndarray, *included: float) -> tuple[float, float]:
    values = np.append(values[np.isfinite(values)], included)
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    return low, high if high > low else low + 1


class PauseButton:
    def __init__(self, server: viser.ViserServer) -> None:
        self._button = server.gui.add_button("Pause")
        self.is_paused = False
        self._button.on_click(lambda _: self.set(not self.is_paused))

    def set(self, is_paused: bool) -> None:
        self.is_paused = is_paused
        self._button.label = "Play" if is_paused else "Pause"
