"""The tunnel from above."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cbo_envs.rendering.canvas import Canvas
from cbo_envs.rendering.frames import Renderer

if TYPE_CHECKING:
    from cbo_envs.tasks.tunnel import Tunnel


class TunnelRenderer(Renderer):
    def __init__(self, task: "Tunnel", width: int, height: int) -> None:
        self._task, self._width, self._height = task, width, height

    def draw(self, state: Any, past: Sequence[Any] = ()) -> np.ndarray:
        task, size = self._task, self._task.field_size
        span = 1.14 * size * max(1, self._height / self._width)
        canvas = Canvas(self._width, self._height, (size / 2, size / 2), span)
        canvas.box(task.tunnel, (205, 235, 205))
        for center, hit in zip(state["disks"], task.disks_hit(state), strict=True):
            canvas.disk(center, task.disk_radius, (213, 94, 0) if hit else (165, 175, 185))
        for wall in task.walls:
            canvas.box(wall, (40, 44, 52))
        canvas.box((*task.origin - 0.1, *task.origin + 0.1), (40, 44, 52))
        canvas.disk(task.goal, 0.13, (0, 140, 90))
        path = [(s["x"], s["y"]) for s in (*past, state)]
        canvas.line(path, (0, 114, 178), pixels=2)
        canvas.disk(path[-1], 0.14, (0, 114, 178))
        return canvas.image()
