"""Smooth 2-D drawing in world units, with no GL."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw

Color = tuple[int, ...]  # RGB or RGBA, 0 to 255

OVERSAMPLING = 2


class Canvas:
    """`span` world units fit the image's height. `y` points up."""

    def __init__(self, width: int, height: int, center: ArrayLike, span: float) -> None:
        self._image = Image.new("RGB", (width * OVERSAMPLING, height * OVERSAMPLING), (250, 251, 252))
        self._pen = ImageDraw.Draw(self._image, "RGBA")
        self._center, self._scale = np.asarray(center), self._image.height / span

    def _pixels(self, points: ArrayLike) -> list[Any]:
        offsets = (np.asarray(points) - self._center) * self._scale * [1, -1]
        return (np.array(self._image.size) / 2 + offsets.clip(-1e5, 1e5)).ravel().tolist()

    def polygon(self, points: ArrayLike, color: Color, outline: Color | None = None) -> None:
        self._pen.polygon(self._pixels(points), color, outline)

    def box(self, corners: ArrayLike, color: Color) -> None:
        x0, y0, x1, y1 = np.asarray(corners)
        self.polygon([(x0, y0), (x1, y0), (x1, y1), (x0, y1)], color)

    def capsule(
        self, a: ArrayLike, b: ArrayLike, radius: float, color: Color, outline: Color | None = None
    ) -> None:
        """All points within `radius` of the segment from `a` to `b`."""
        a, b = np.asarray(a), np.asarray(b)
        angles = np.arctan2(*(b - a)[::-1]) + np.linspace(-np.pi / 2, np.pi / 2, 17)
        arc = max(radius, 1.5 / self._scale) * np.stack([np.cos(angles), np.sin(angles)], axis=1)
        self.polygon(np.concatenate([b + arc, a - arc]), color, outline)

    def disk(self, center: ArrayLike, radius: float, color: Color) -> None:
        self.capsule(center, center, radius, color)

    def line(self, points: ArrayLike, color: Color, pixels: float = 1) -> None:
        self._pen.line(self._pixels(points), color, round(pixels * OVERSAMPLING), joint="curve")

    def image(self) -> np.ndarray:
        return np.array(self._image.reduce(OVERSAMPLING))
