"""Runs of plain `mj_step` under commands that are held."""

from typing import NamedTuple

import mujoco
import numpy as np

from cbo_envs.closed_loop.law import Law
from cbo_track.robots.robot import RATE


class Run(NamedTuple):
    """The state at the start of each command and at the end, and the commands. A run that blew up holds NaN."""

    qpos: np.ndarray
    qvel: np.ndarray
    warm_starts: np.ndarray  # the solver's. With a solver that is cut short, they are a part of the state
    commands: np.ndarray

    def state(self, row: int) -> dict[str, np.ndarray]:
        return {"qpos": self.qpos[row], "qvel": self.qvel[row], "qacc_warmstart": self.warm_starts[row]}


def play(
    model: mujoco.MjModel,
    start: dict[str, np.ndarray],
    commands: np.ndarray,
    around: Run | None = None,
    gains: np.ndarray | None = None,
) -> Run:
    """With `gains`, each command is corrected by the error from the run `around`."""
    data, hold, rows = mujoco.MjData(model), round(1 / RATE / model.opt.timestep), len(commands) + 1
    for field, value in start.items():
        setattr(data, field, value)
    qpos, qvel, warm_starts = (np.full((rows, size), np.nan) for size in (model.nq, model.nv, model.nv))
    run = Run(qpos, qvel, warm_starts, commands.copy())
    error, (low, high) = np.zeros(2 * model.nv), limits(model)
    for row in range(rows):
        run.qpos[row], run.qvel[row], run.warm_starts[row] = data.qpos, data.qvel, data.qacc_warmstart
        if row == len(commands):
            break
        if around is not None and gains is not None:
            mujoco.mj_differentiatePos(model, error[: model.nv], 1, around.qpos[row], data.qpos)
            error[model.nv :] = data.qvel - around.qvel[row]
            run.commands[row] -= gains[row] @ error
        data.ctrl = run.commands[row] = np.minimum(np.maximum(run.commands[row], low), high)
        mujoco.mj_step(model, data, hold)
        if data.warning.number.any():
            break
    return run


def limits(model: mujoco.MjModel) -> np.ndarray:
    return np.where(model.actuator_ctrllimited, model.actuator_ctrlrange.T, [[-np.inf], [np.inf]])


def as_law(model: mujoco.MjModel, run: Run, steps: int) -> Law:
    """With no gains, for a model that takes `steps` for a command. Its states are right where a command begins."""
    rows = np.arange(len(run.commands) * steps + 1) // steps
    ctrl, nothing = run.commands[np.minimum(rows, len(run.commands) - 1)], np.zeros((len(rows), 0))
    low, high = (np.broadcast_to(side, ctrl.shape) for side in limits(model))
    return Law(run.qpos[rows], run.qvel[rows], nothing, nothing, ctrl, nothing, low, high)
