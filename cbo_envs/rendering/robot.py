"""Pictures of a MuJoCo model: through GL where there is one, else as a flat drawing."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from typing import Any

import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.rendering import shapes
from cbo_envs.rendering.canvas import Canvas
from cbo_envs.rendering.frames import Renderer
from cbo_envs.rendering.framing import Framing, View, view_through
from cbo_envs.rendering.gl import GLScene

_GL_OFF = ("disable", "disabled", "off", "false", "0")  # values of MUJOCO_GL
_WIDEST_STILL_VIEW = 3  # times the height of the start's view. A motion that needs more is followed.


class RobotRenderer(Renderer):
    """Without a `view`, the camera keeps the robot and its goals in sight.

    Args:
        ghost_qpos: a pose to show faintly, such as the goal.
        bones: join the bodies with rods.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        width: int,
        height: int,
        *,
        view: View | None = None,
        ghost_qpos: np.ndarray | None = None,
        bones: bool = False,
        use_gl: bool = True,
    ) -> None:
        self.model, self.data = model, mujoco.MjData(model)
        self._size, self._view, self._bones = (width, height), view, bones
        self._gl: GLScene | None = None
        self._try_gl = use_gl and os.environ.get("MUJOCO_GL") not in _GL_OFF
        self._ghost: list[shapes.Shape] = []
        if ghost_qpos is not None:
            self.pose({"qpos": ghost_qpos})
            parts = shapes.geoms(model, self.data, moving_only=True) + self.extras()
            self._ghost = [part._replace(rgba=shapes.GHOST_COLOR) for part in parts]
        self._camera: int | None = None
        self._followed: int | None = None
        self.pose({"qpos": model.qpos0})
        self._framing = Framing(model, self.data, width / height)

    def set_camera(self, camera: str | None = None, follow: str | None = None) -> None:
        if camera is not None and follow is not None:
            raise ValueError("Give a camera or a body to follow, not both.")
        self._camera = None if camera is None else self._find("camera", camera, self.model.ncam)
        self._followed = None if follow is None else self._find("body", follow, self.model.nbody)

    def _find(self, kind: str, name: str, count: int) -> int:
        names = [getattr(self.model, kind)(index).name for index in range(count)]
        return names.index(checks.choice(kind, name, filter(None, names)))

    def preview(self, states: Sequence[Any]) -> None:
        """Hold the camera still, if the whole motion fits in a view that does not dwarf the robot."""
        self.pose(states[0])
        self._framing = framing = Framing(self.model, self.data, self._size[0] / self._size[1])
        if self._view is not None or self._followed is not None:
            return
        at_start, seen = framing.of_pose(self.data), []
        for state in states:
            self.pose(state)
            seen += [framing.robot(self.data), framing.goals(self.data)]
        whole = framing.holding(np.concatenate(seen))
        if whole.height <= _WIDEST_STILL_VIEW * at_start.height:
            self._view = whole

    def pose(self, state: Any) -> None:
        for field in state.keys() & {"qpos", "mocap_pos", "mocap_quat"}:
            getattr(self.data, field)[...] = state[field]
        for update in (
            mujoco.mj_kinematics,
            mujoco.mj_comPos,
            mujoco.mj_camlight,
            mujoco.mj_flex,
            mujoco.mj_tendon,
        ):
            update(self.model, self.data)

    def extras(self) -> list[shapes.Shape]:
        """What is drawn beside the model's own geoms, in the current pose."""
        return (shapes.bones(self.model, self.data) if self._bones else []) + self._ghost

    def view(self) -> View:
        if self._camera is not None:
            middle = self._framing.robot(self.data)[:, :3].mean(axis=0)
            return view_through(self.model, self.data, self._camera, middle)
        if self._followed is None:
            return self._view or self._framing.of_pose(self.data)
        body = self.data.xpos[self._followed]
        return (
            dataclasses.replace(self._view, center=tuple(body)) if self._view else self._framing.around(body)
        )

    def aim(self, camera: mujoco.MjvCamera) -> mujoco.MjvCamera:
        if self._camera is not None:
            camera.type, camera.fixedcamid = mujoco.mjtCamera.mjCAMERA_FIXED, self._camera
        return self.view().aim(camera, self.model)

    def draw(self, state: Any, past: Sequence[Any] = ()) -> np.ndarray:
        self.pose(state)
        if self._try_gl:
            self._try_gl = False
            try:
                self._gl = GLScene(self.model, *self._size)
            except Exception as error:
                warnings.warn(
                    f"No GL ({type(error).__name__}: {error}), so robots are drawn flat. For MuJoCo's renderer, "
                    "install EGL (Debian: libegl1 and libgl1-mesa-dri). MUJOCO_GL=disable silences this.",
                    stacklevel=2,
                )
        if self._gl is None:
            return self._draw_flat(self.view())
        return self._gl.draw(self.data, self.aim(mujoco.MjvCamera()), self.extras())

    def _draw_flat(self, view: View) -> np.ndarray:
        """An orthographic picture, painted from back to front."""
        from scipy.spatial import ConvexHull  # slow to import

        axes = view.axes()
        canvas = Canvas(*self._size, axes[:2] @ view.center, view.height)
        for floor in np.flatnonzero(self.model.geom_type == int(mujoco.mjtGeom.mjGEOM_PLANE)):
            cell = 2.0 ** np.round(np.log2(view.height / 8))
            ticks = cell * np.arange(-4, 5)
            nearest_crossing = np.round(np.array(view.center[:2]) / cell) * cell
            middle = np.array([*nearest_crossing, self.data.geom_xpos[floor, 2]])
            for tick in ticks:
                ends = np.array([(tick, ticks[0], 0), (tick, ticks[-1], 0)])
                for line in (ends, ends[:, [1, 0, 2]]):
                    canvas.line((middle + line) @ axes[:2].T, (205, 210, 216))
        parts = shapes.geoms(self.model, self.data) + shapes.markers(self.model, self.data) + self.extras()
        for part in sorted(parts, key=lambda p: (p.rgba[3] == 1, -p.points.mean(axis=0) @ axes[2])):
            points, color = part.points @ axes[:2].T, tuple(int(255 * c) for c in part.rgba)
            outline = (*(c // 2 for c in color[:3]), 255) if color[3] == 255 else None
            if len(points) == 2:
                canvas.capsule(points[0], points[1], part.radius, color, outline)
            else:
                canvas.polygon(points[ConvexHull(points, qhull_options="QJ").vertices], color, outline)
        return canvas.image()

    def close(self) -> None:
        if self._gl is not None:
            self._gl.close()
            self._gl, self._try_gl = None, True
