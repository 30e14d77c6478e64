"""What a law does after the plan: it holds a state of rest near the plan's end, if there is one."""

import dataclasses
from typing import NamedTuple

import mujoco
import numpy as np

from cbo_envs import Problem
from cbo_envs.closed_loop.law import Law
from cbo_envs.closed_loop.timing import Timing
from cbo_envs.closed_loop.turns import position_change
from cbo_envs.core.mujoco_task import as_mujoco
from cbo_plan.feedback.linear import Linearizer, Models, error_weights
from cbo_plan.feedback.lqr import Prices, cost_to_go, late_gains
from cbo_plan.feedback.motion import batch_of_one, whole_state

ITERATIONS = 25
LONGEST_MOVE = 0.1  # in one of them, in metres or radians
AT_REST = 1e-6  # the largest rate of change, a second
FARTHEST = 1.0  # from the plan's end, in metres or radians
FALLEN = 2.0  # from the rest, in the same units
LOOK_AHEAD = 1000  # steps, after which the gain has settled
EFFORT, DISTURBANCE = 3.0, 0.01
EASE = 100.0  # controls change this much more readily than positions, so a robot that can stay in place does


class Rest(NamedTuple):
    """A law's last row."""

    qpos: np.ndarray
    qvel: np.ndarray
    act: np.ndarray
    ctrl: np.ndarray
    gain: np.ndarray

    def after(self, law: Law) -> Law:
        rows = self._asdict().items()
        return dataclasses.replace(
            law, **{field: np.concatenate([getattr(law, field)[:-1], [row]]) for field, row in rows}
        )


def balance(
    problem: Problem, law: Law, end: np.ndarray, scales: np.ndarray, timing: Timing | None
) -> tuple[Rest, np.ndarray] | None:
    """A rest with no contacts near `end`, a whole state, and the matrix of what an error from it costs to mend."""
    model = as_mujoco(problem.task).model
    linearizer = Linearizer(model)
    state = _find_rest(linearizer, end, scales)
    if state is None:
        return None
    hold, lag = (max(1, round(timing.period)), round(timing.lag)) if timing else (1, 0)
    one = linearizer.between([state] * hold, np.array([0, hold]))
    models = Models(*(np.broadcast_to(part, (LOOK_AHEAD // hold + 1, *part.shape[1:])) for part in one))
    linearizer.load(state)
    data, weights = linearizer.data, error_weights(model)
    is_near = np.abs(position_change(model, law.qpos[-1], data.qpos[None])).max() < FARTHEST
    if not is_near or (data.ctrl < law.low[-1]).any() or (data.ctrl > law.high[-1]).any():
        return None
    prices = Prices(weights, EFFORT / scales**2, weights)
    gain = late_gains(models, prices, lag / hold, np.full(len(weights), DISTURBANCE))[len(models.offset) // 4]
    rest = Rest(data.qpos.copy(), data.qvel.copy(), data.act.copy(), data.ctrl.copy(), gain)
    return rest, cost_to_go(models.by_state, models.by_control, prices)


def is_caught(model: mujoco.MjModel, rest: Rest, law: Law, end: np.ndarray) -> bool:
    """Whether the rest's gain holds the robot from the whole state `end`, within the law's bounds."""
    data, law = mujoco.MjData(model), rest.after(law)
    mujoco.mj_setState(model, data, end, mujoco.mjtState.mjSTATE_INTEGRATION)
    for _ in range(LOOK_AHEAD):
        errors = law.errors(model, -1, 0, batch_of_one(data))
        if not np.abs(errors[0, : model.nv]).max() < FALLEN:
            return False
        data.ctrl = law.control(-1, errors)[0]
        mujoco.mj_step(model, data)
    return True


def _find_rest(linearizer: Linearizer, state: np.ndarray, scales: np.ndarray) -> np.ndarray | None:
    """Newton's method on positions, activations and controls, with the smallest change that brings rest."""
    model, data, nv = linearizer.model, linearizer.data, linearizer.model.nv
    linearizer.load(state)
    data.qvel = 0
    for iteration in range(ITERATIONS):
        state, act = whole_state(model, data), data.act.copy()
        mujoco.mj_step(model, data)
        if data.ncon or data.warning.number.any():
            return None  # `standing.py` is for those
        change = np.concatenate([data.qvel, data.act - act])
        if np.abs(change).max() < AT_REST * model.opt.timestep:
            return state
        (a,), (b,) = linearizer.along([state])
        a = a - np.eye(len(a))
        jacobian = np.hstack([a[nv:, :nv], EASE * a[nv:, 2 * nv :], EASE * scales * b[nv:]])
        if not iteration:  # a plan's last control may be a hard brake, which would lead the positions astray
            jacobian[:, :nv] = 0
        move, act_change, ctrl_change = np.split(
            np.linalg.lstsq(jacobian, -change, 1e-9)[0], [nv, nv + model.na]
        )
        share = LONGEST_MOVE / max(np.abs(move).max(), LONGEST_MOVE)
        linearizer.load(state)
        mujoco.mj_integratePos(model, data.qpos, move, share)
        data.act += share * EASE * act_change
        data.ctrl += share * EASE * scales * ctrl_change
    return None
