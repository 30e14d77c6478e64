"""MuJoCo's own renderer, on whichever GL this machine has."""

import copy
import importlib
import os
import sys
import warnings
from typing import Any

import mujoco
import numpy as np

from cbo_envs.rendering.framing import field_of_view
from cbo_envs.rendering.shapes import Shape, add_to_scene
from cbo_envs.support import mujoco_log

_gl_process: int | None = None  # the process that first opened a context


def has_display() -> bool:
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def _open_context(width: int, height: int) -> Any:
    """MUJOCO_GL decides if it is set. Otherwise a machine with no display gets EGL."""
    global _gl_process
    if _gl_process not in (None, os.getpid()):
        raise RuntimeError("GL does not survive a fork")
    _gl_process = os.getpid()
    headless = "MUJOCO_GL" not in os.environ and not has_display()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # GLFW only warns when it fails
        provider = importlib.import_module("mujoco.egl") if headless else mujoco
        return provider.GLContext(width, height)


class GLScene:
    """Raises any exception if GL is not to be had."""

    def __init__(self, model: mujoco.MjModel, width: int, height: int) -> None:
        self._gl = _open_context(width, height)
        self._gl.make_current()
        self._model = model = copy.copy(model)
        model.vis.global_.offwidth, model.vis.global_.offheight = width, height
        model.vis.global_.fovy, model.vis.global_.orthographic = field_of_view(model), False
        self._clipping = model.vis.map.znear, model.vis.map.zfar
        with mujoco_log.quiet():
            self._context = mujoco.MjrContext(model, mujoco.mjtFontScale.mjFONTSCALE_100)
        mujoco.mjr_setBuffer(mujoco.mjtFramebuffer.mjFB_OFFSCREEN, self._context)
        self._scene = mujoco.MjvScene(model, 2000 + model.ngeom)
        self._viewport = mujoco.MjrRect(0, 0, width, height)

    def draw(self, data: mujoco.MjData, camera: mujoco.MjvCamera, extras: list[Shape]) -> np.ndarray:
        self._gl.make_current()
        # The model's clipping planes are in units of its extent, which can be far from the scale of the view.
        near, far = self._clipping
        distance = camera.distance / self._model.stat.extent
        self._model.vis.map.znear, self._model.vis.map.zfar = min(near, distance / 10), max(far, 4 * distance)
        everything = mujoco.mjtCatBit.mjCAT_ALL
        mujoco.mjv_updateScene(self._model, data, mujoco.MjvOption(), None, camera, everything, self._scene)
        add_to_scene(self._scene, extras)
        mujoco.mjr_render(self._viewport, self._scene, self._context)
        image = np.empty((self._viewport.height, self._viewport.width, 3), np.uint8)
        mujoco.mjr_readPixels(image, None, self._viewport, self._context)
        return image[::-1].copy()

    def close(self) -> None:
        self._gl.make_current()
        self._context.free()
        self._gl.free()
