"""The interfaces of a task's pictures."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from cbo_common import checks

MAX_SIDE = 4096  # pixels


def frame_size(width: int, height: int) -> tuple[int, int]:
    """Both, checked."""
    return checks.whole("width", width, 16, MAX_SIDE), checks.whole("height", height, 16, MAX_SIDE)


class Renderer(abc.ABC):
    @abc.abstractmethod
    def draw(self, state: Any, past: Sequence[Any] = ()) -> np.ndarray:
        """An RGB image `(height, width, 3)` of a state. `past` holds the states that led to it."""

    def set_camera(self, camera: str | None = None, follow: str | None = None) -> None:
        """Look through one of a model's cameras, or keep one of its bodies in the middle."""
        if camera is not None or follow is not None:
            raise ValueError("camera and follow need a MuJoCo model. This task draws its own picture.")

    def preview(self, states: Sequence[Any]) -> None:  # noqa: B027  (most pictures have a fixed view)
        """Learn the whole motion before it is drawn."""

    def close(self) -> None:  # noqa: B027  (most renderers hold nothing)
        """Release any GL context."""


class TopView(abc.ABC):
    """One instance of a task as a map."""

    @abc.abstractmethod
    def draw(self, axes: Any) -> None:
        """Draw the map on Matplotlib axes."""

    @abc.abstractmethod
    def path(self, states: Any) -> tuple[np.ndarray, np.ndarray]:
        """The `x` and `y` on the map of a rollout's states."""
