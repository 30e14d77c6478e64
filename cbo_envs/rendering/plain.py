"""Pictures for a `JaxTask`: the user's own function, or bars."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from cbo_envs.rendering.canvas import Canvas
from cbo_envs.rendering.frames import Renderer


class FunctionRenderer(Renderer):
    def __init__(self, function: Callable[[Any], np.ndarray]) -> None:
        self._function = function

    def draw(self, state: Any, past: Sequence[Any] = ()) -> np.ndarray:
        image = np.asarray(self._function(state))
        if image.dtype != np.uint8 or image.shape[2:] != (3,):
            raise ValueError(
                f"draw must return uint8 of shape (height, width, 3), got {image.dtype} {image.shape}."
            )
        return image


def draw_bars(state: Any, width: int, height: int) -> np.ndarray:
    """A bar for each number in the state, squashed by an arctangent so that any size fits."""
    values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(state)]).astype(float)
    canvas, reach = Canvas(width, height, (0, 0), 3.4), 1.6 * width / height
    edges = np.linspace(-reach, reach, len(values) + 1)
    for left, right, value in zip(edges, edges[1:], values, strict=False):
        gap = 0.1 * (right - left)
        canvas.box((left + gap, 0, right - gap, np.arctan(value)), (38, 89, 153))
    canvas.line([(-reach, 0), (reach, 0)], (90, 90, 90))
    return canvas.image()
