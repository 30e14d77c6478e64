"""A second, faint copy of a robot, such as the clip that it tracks."""

import mujoco
import numpy as np
import viser

from cbo_bench.viewer import meshes
from cbo_bench.viewer.scene import ROOT

COLORS, OPACITY = ((0, 158, 115), (213, 94, 0), (0, 114, 178), (204, 121, 167)), 0.25


class Ghost:
    def __init__(self, server: viser.ViserServer, model: mujoco.MjModel, label: str, number: int) -> None:
        self._server, self._model, self._data = server, model, mujoco.MjData(model)
        root = server.scene.add_frame(f"{ROOT}/ghost{number}", show_axes=False)
        self.frames: dict[int, viser.FrameHandle] = {}
        for index, part in enumerate(meshes.parts(model)):
            if not model.body_weldid[part.body]:
                continue
            name = f"{root.name}/body{part.body}"
            if part.body not in self.frames:
                self.frames[part.body] = server.scene.add_frame(name, show_axes=False)
            hull = part.mesh.convex_hull  # far fewer triangles, and none inside to show through
            server.scene.add_mesh_simple(
                f"{name}/part{index}",
                hull.vertices,
                hull.faces,
                color=COLORS[number % len(COLORS)],
                opacity=OPACITY,
                cast_shadow=False,
            )
        shown = server.gui.add_checkbox(label, True)
        shown.on_update(lambda _: setattr(root, "visible", shown.value))

    def show(self, qpos: np.ndarray) -> None:
        self._data.qpos = qpos
        mujoco.mj_kinematics(self._model, self._data)
        with self._server.atomic():
            for body, frame in self.frames.items():
                frame.position, frame.wxyz = self._data.xpos[body].copy(), self._data.xquat[body].copy()
