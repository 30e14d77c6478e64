"""An environment's render modes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cbo_common import checks
from cbo_envs.core.task import State, Task
from cbo_envs.rendering.frames import Renderer, frame_size
from cbo_envs.rendering.window import Window

RENDER_MODES = ("rgb_array", "human")


class Display:
    """Opens its renderer and window on first use, and leaves both behind when copied or pickled."""

    def __init__(self, task: Task, width: int, height: int) -> None:
        self._task, self._size = task, frame_size(width, height)
        self.fps = max(1, round(1 / task.knot_interval))
        self._renderer: Renderer | None = None
        self._window: Window | None = None

    def draw(self, state: State, trail: Sequence[State]) -> np.ndarray:
        self._renderer = self._renderer or self._task.renderer(*self._size)
        return self._renderer.draw(state, trail)

    def show(self, state: State, trail: Sequence[State]) -> None:
        self._window = self._window or Window(self._task.name, self.fps)
        self._window.show(self.draw(state, trail))

    def close(self) -> None:
        for resource in (self._renderer, self._window):
            if resource is not None:
                resource.close()
        self._renderer = self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_renderer": None, "_window": None}


def checked_mode(mode: str | None, modes: Sequence[str]) -> str | None:
    return mode and checks.choice("render_mode", mode, modes)
