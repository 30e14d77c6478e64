"""A window on the user's screen."""

import os

import numpy as np

from cbo_envs.rendering.gl import has_display


def require_display(purpose: str, alternative: str) -> None:
    if not has_display() and "SDL_VIDEODRIVER" not in os.environ:
        raise RuntimeError(f"{purpose} needs a display, and this machine has none. {alternative}")


class Window:
    def __init__(self, title: str, fps: float) -> None:
        require_display("render_mode='human'", "Use render_mode='rgb_array'.")
        os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
        try:
            import pygame
        except ImportError:
            raise ImportError("render_mode='human' needs pygame: pip install 'cbo-robotics[video]'") from None
        self._pygame, self._title, self._fps, self._clock = pygame, title, fps, pygame.time.Clock()

    def show(self, image: np.ndarray) -> None:
        display, picture = self._pygame.display, self._pygame.surfarray.make_surface(image.swapaxes(0, 1))
        display.init()
        if display.get_surface() is None or display.get_surface().get_size() != picture.get_size():
            display.set_mode(picture.get_size())
            display.set_caption(self._title)
        display.get_surface().blit(picture, (0, 0))
        self._pygame.event.pump()
        display.flip()
        self._clock.tick(self._fps)

    def close(self) -> None:
        self._pygame.display.quit()
