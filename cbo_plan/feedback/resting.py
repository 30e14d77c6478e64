"""What a law does after the plan: it balances at a state of rest near the plan's end, if there is one."""

import dataclasses

import mujoco
import numpy as np

from cbo_envs.closed_loop.law import Law, position_change
from cbo_plan.feedback.linear import Linearizer, error_weights, lqr_gains
from cbo_plan.feedback.motion import whole_state

ITERATIONS = 25
LONGEST_MOVE = 0.1  # in one of them, in metres or radians
AT_REST = 1e-6  # the largest rate of change, a second
FARTHEST = 1.0  # from the plan's end, in metres or radians
LOOK_AHEAD = 1000  # steps, after which the gain has settled
EFFORT = 3.0
EASE = 100.0  # controls change this much more readily than positions, so a robot that can stay in place does


def with_rest(model: mujoco.MjModel, law: Law, end: np.ndarray, scales: np.ndarray) -> Law:
    """`law` with a last row that balances, or as it is. `end` is MuJoCo's whole state at the plan's end."""
    linearizer = Linearizer(model)
    rest = _find_rest(linearizer, end, scales)
    if rest is None:
        return law
    by_state, by_control = (
        np.broadcast_to(part, (LOOK_AHEAD, *part.shape[1:])) for part in linearizer.along([rest])
    )
    linearizer.load(rest)
    data, weights = linearizer.data, error_weights(model)
    is_near = np.abs(position_change(model, law.qpos[-1], data.qpos[None])).max() < FARTHEST
    if not is_near or (data.ctrl < law.low[-1]).any() or (data.ctrl > law.high[-1]).any():
        return law
    gain = lqr_gains(by_state, by_control, weights, EFFORT / scales**2, weights)[0]
    row = {"qpos": data.qpos, "qvel": data.qvel, "act": data.act, "ctrl": data.ctrl, "gain": gain}
    return dataclasses.replace(
        law, **{field: np.concatenate([getattr(law, field)[:-1], [value]]) for field, value in row.items()}
    )


def _find_rest(linearizer: Linearizer, state: np.ndarray, scales: np.ndarray) -> np.ndarray | None:
    """Newton's method on positions, activations and controls, with the smallest change that brings rest."""
    model, data, nv = linearizer.model, linearizer.data, linearizer.model.nv
    linearizer.load(state)
    data.qvel = 0
    for _ in range(ITERATIONS):
        state, act = whole_state(model, data), data.act.copy()
        mujoco.mj_step(model, data)
        if data.ncon or data.warning.number.any():
            return None  # gains through contacts need trials, and there are none after the plan
        change = np.concatenate([data.qvel, data.act - act])
        if np.abs(change).max() < AT_REST * model.opt.timestep:
            return state
        (a,), (b,) = linearizer.along([state])
        a = a - np.eye(len(a))
        jacobian = np.hstack([a[nv:, :nv], EASE * a[nv:, 2 * nv :], EASE * scales * b[nv:]])
        move, act_change, ctrl_change = np.split(
            np.linalg.lstsq(jacobian, -change, 1e-9)[0], [nv, nv + model.na]
        )
        share = LONGEST_MOVE / max(np.abs(move).max(), LONGEST_MOVE)
        linearizer.load(state)
        mujoco.mj_integratePos(model, data.qpos, move, share)
        data.act += share * EASE * act_change
        data.ctrl += share * EASE * scales * ctrl_change
    return None
