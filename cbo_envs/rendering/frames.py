"""The interface of a renderer."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np


class Renderer(abc.ABC):
    @abc.abstractmethod
    def draw(self, state: Any, past: Sequence[Any] = ()) -> np.ndarray:
        """An RGB image `(height, width, 3)` of a state. `past` holds the states that led to it."""

    def close(self) -> None:  # noqa: B027  (most renderers hold nothing)
        """Release any GL context."""
