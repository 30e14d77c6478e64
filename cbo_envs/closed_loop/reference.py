"""A plan's motion at every physics step, as feedback with no gains."""

import mujoco
import numpy as np

from cbo_envs.closed_loop.feedback import MOTION_FIELDS, LinearFeedback
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.problems.problem import Rollout
from cbo_envs.support import mujoco_log


def open_loop(task: MujocoTask, rollout: Rollout) -> LinearFeedback:
    """C MuJoCo only fills in between the rollout's knots, and after an early end.

    So a chaotic plan keeps the motion that it has on the problem's own backend.
    """
    model, data, rows = task.model, mujoco.MjData(task.model), []
    controls = [task.knot_controls(rollout.controls, knot) for knot in range(task.num_knots)]
    with mujoco_log.quiet():
        for knot, of_knot in enumerate(controls):
            for field, values in rollout.states.items():
                if hasattr(data, field) and knot < max(1, len(values) - 1):
                    setattr(data, field, values[knot])
            for data.ctrl in of_knot:
                rows.append([getattr(data, field).copy() for field in MOTION_FIELDS])
                mujoco.mj_step(model, data)
    rows.append([getattr(data, field) for field in MOTION_FIELDS])
    states = dict(zip(MOTION_FIELDS, map(np.array, zip(*rows, strict=True)), strict=True))
    return LinearFeedback.along(model, states, np.concatenate(controls), *_bounds(task))


def _bounds(task: MujocoTask) -> tuple[np.ndarray, np.ndarray]:
    """For each row of the feedback: the task's bounds, within those to which MuJoCo clamps."""
    low, high = task.bounds or (np.full(task.shape, -np.inf), np.full(task.shape, np.inf))
    steps = np.arange(task.num_knots * task.steps_per_knot + 1)
    knots = np.minimum(steps // task.steps_per_knot, task.num_knots - 1)
    # A spline is on its way to the next knot, whose bounds may differ.
    following = knots if task.interpolation == "zero" else np.minimum(knots + 1, task.num_knots - 1)
    low, high = np.minimum(low[knots], low[following]), np.maximum(high[knots], high[following])
    model = task.model
    if model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL):
        return low, high
    least, most = np.where(model.actuator_ctrllimited, model.actuator_ctrlrange.T, [[-np.inf], [np.inf]])
    # Where the two ranges do not meet, the task's holds.
    return np.clip(least, low, high), np.clip(most, low, high)
