"""A plan's motion at every physics step, as a law with no gains."""

import mujoco
import numpy as np

import cbo_envs
from cbo_envs.closed_loop.law import Law
from cbo_envs.closed_loop.turns import position_change
from cbo_envs.core.task import State


def open_loop(task: cbo_envs.MujocoTask, rollout: cbo_envs.Rollout) -> tuple[Law, list[np.ndarray]]:
    """The law that plays the plan, and MuJoCo's whole state at each of its rows.

    C MuJoCo only fills in between the rollout's knots. So a chaotic plan keeps the motion that it has on the
    problem's own backend.
    """
    model, data, states = task.model, mujoco.MjData(task.model), []
    for knot in range(task.num_knots):
        for field, values in rollout.states.items():
            if hasattr(data, field):
                setattr(data, field, values[knot])
        for data.ctrl in task.knot_controls(rollout.controls, knot):
            states.append(whole_state(model, data))
            mujoco.mj_step(model, data)
    states.append(whole_state(model, data))
    return law_along(model, states, *_bounds(task)), states


def law_along(model: mujoco.MjModel, states: list[np.ndarray], low: np.ndarray, high: np.ndarray) -> Law:
    """With no gains, and a row for each of MuJoCo's whole states."""
    data, rows = mujoco.MjData(model), []
    for state in states:
        mujoco.mj_setState(model, data, state, mujoco.mjtState.mjSTATE_INTEGRATION)
        rows.append((data.qpos.copy(), data.qvel.copy(), data.act.copy(), data.ctrl.copy()))
    qpos, qvel, act, ctrl = map(np.array, zip(*rows, strict=True))
    moves = [position_change(model, qpos[step], qpos[step + 1, None])[0] for step in range(len(rows) - 1)]
    drift = np.hstack([moves, np.diff(qvel, axis=0), np.diff(act, axis=0)])
    drift = np.vstack([drift, np.zeros_like(drift[0])])
    return Law(qpos, qvel, act, drift, ctrl, np.zeros((len(drift), model.nu, drift.shape[1])), low, high)


def batch_of_one(data: mujoco.MjData) -> State:
    return {"qpos": data.qpos[None], "qvel": data.qvel[None], "act": data.act[None]}


def whole_state(model: mujoco.MjModel, data: mujoco.MjData) -> np.ndarray:
    state = np.empty(mujoco.mj_stateSize(model, mujoco.mjtState.mjSTATE_INTEGRATION))
    mujoco.mj_getState(model, data, state, mujoco.mjtState.mjSTATE_INTEGRATION)
    return state


def _bounds(task: cbo_envs.MujocoTask) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a law: the task's bounds, within those to which MuJoCo clamps."""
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
