"""Some of the plans that a controller tried, as the paths of the robot's extremities."""

import mujoco
import numpy as np
import viser

import cbo_envs
from cbo_bench.viewer.scene import ROOT
from cbo_envs.support.mujoco_log import quiet

SAMPLES = 8
MOST_TIPS = 6
POINTS = 24  # on a path, at most
_BEST_COLOR, _SAMPLE_COLOR = (213, 94, 0), (0, 114, 178)


def tips(model: mujoco.MjModel) -> list[int]:
    """The geoms to trace: in each branch of the model that moves, the last."""
    moves = model.body_dofnum[model.body_weldid[model.geom_bodyid]] > 0
    last_geom = {int(model.geom_bodyid[geom]): int(geom) for geom in np.flatnonzero(moves)}
    above = set()
    for body in last_geom:
        while body := int(model.body_parentid[body]):
            above.add(body)
    return [geom for body, geom in last_geom.items() if body not in above][:MOST_TIPS]


def paths(problem: cbo_envs.Problem, plan: np.ndarray, geoms: list[int]) -> np.ndarray:
    """`(points, geoms, 3)` from the problem's start, by plain MuJoCo. It ends early if the plan diverges."""
    task = problem.task
    assert isinstance(task, cbo_envs.MujocoTask)
    controls = np.concatenate([task.knot_controls(plan, knot) for knot in range(task.num_knots)])
    data, points = mujoco.MjData(task.model), []
    for field, value in problem.start.items():
        if hasattr(data, field):
            setattr(data, field, value)
    stride = -(-len(controls) // POINTS)
    for step, control in enumerate(controls):
        data.ctrl = control
        mujoco.mj_step(task.model, data)  # which leaves the positions from before the step
        if data.warning[mujoco.mjtWarning.mjWARN_BADQACC].number:
            break
        if step % stride == 0:
            points.append(data.geom_xpos[geoms])
    return np.reshape(points, (len(points), len(geoms), 3))


class Rollouts:
    def __init__(self, server: viser.ViserServer, model: mujoco.MjModel) -> None:
        self._geoms = tips(model)
        self._shown = server.gui.add_checkbox(
            "Rollouts", True, hint="The best plan, and some that were tried"
        )
        self._lines = [
            server.scene.add_line_segments(
                f"{ROOT}/{name}", np.zeros((0, 2, 3)), color, thickness=thickness, thickness_units="screen"
            )
            for name, color, thickness in (("samples", _SAMPLE_COLOR, 1.5), ("best", _BEST_COLOR, 3))
        ]

    def hide(self) -> None:
        for lines in self._lines:
            lines.visible = False

    def draw(self, problem: cbo_envs.Problem, best: np.ndarray, samples: np.ndarray) -> None:
        """`samples` come best first. Those drawn are spread over all ranks."""
        if not self._shown.value or not len(samples):
            self.hide()
            return
        chosen = samples[np.unique(np.linspace(0, len(samples) - 1, SAMPLES).astype(int))]
        for lines, plans in zip(self._lines, (chosen, [best]), strict=True):
            with quiet():
                traced = [paths(problem, plan, self._geoms) for plan in plans]
            segments = [np.stack([path[:-1], path[1:]], axis=2).reshape(-1, 2, 3) for path in traced]
            lines.points, lines.visible = np.concatenate(segments).astype(np.float32), True
