"""What feedback does after its motion: it balances in a state of rest near the end.

The robot is let down into a pose near its last, with the controls that hold that pose. A cloud that stays there gives
a linear model, and so a step towards equilibrium and gains. Whether they hold is seen on plants, from the motion's end.
"""

import dataclasses

import mujoco
import numpy as np

from cbo_envs.closed_loop.feedback import LinearFeedback, displaced
from cbo_envs.closed_loop.plants import Plants
from cbo_envs.closed_loop.turns import position_change
from cbo_envs.core.task import State
from cbo_envs.models.plan_defaults import hold_start
from cbo_plan.evaluation.falling import Falls
from cbo_plan.evaluation.trial import AFTER_SECONDS, run_together
from cbo_plan.feedback import choosing
from cbo_plan.feedback.choosing import Entry
from cbo_plan.feedback.fitting import SECONDS, ModelFitter
from cbo_plan.feedback.lqr import LinearModels, lqr_gains

ROUNDS, ROUNDS_IN_CONTACT = 15, 3  # with no contacts, the equilibrium may be far off and can be found exactly
FITS, LOOK_AHEAD = 6, 120  # in intervals
LONGEST_MOVE, SETTLED = 0.1, 1e-3  # in a round, in metres or radians
NEAR = 0.5  # a plant holds if it ends this near to the rest
PLANTS = 8


def touches(model: mujoco.MjModel, start: State, qpos: np.ndarray) -> bool:
    """Whether any of some poses has a contact."""
    data = mujoco.MjData(model)
    data.mocap_pos = start.get("mocap_pos", data.mocap_pos)
    data.mocap_quat = start.get("mocap_quat", data.mocap_quat)
    for data.qpos in qpos[:: max(1, len(qpos) // 100)]:
        mujoco.mj_fwdPosition(model, data)
        if data.ncon:
            return True
    return False


def find_balance(
    plants: Plants, fitter: ModelFitter, start: State, motion: LinearFeedback, *, in_contact: bool
) -> Entry:
    """Feedback with one row, and the share of plants that it holds. If it holds none, it is the last that was tried."""
    rate, end = plants.spread.rate, motion.rows(np.s_[-1:])
    start = start | end.state(0) | {"ctrl": end.ctrl[0]}
    steps = max(1, round((1 / rate if rate else SECONDS) / fitter.model.opt.timestep))
    interval = steps * fitter.model.opt.timestep
    rest = dataclasses.replace(
        end, qvel=0 * end.qvel, ctrl=_holding(plants.task.model, start).clip(end.low, end.high)
    )
    best, rounds = _try(plants, start, {"the last control": end}), ROUNDS_IN_CONTACT if in_contact else ROUNDS
    for left in reversed(range(rounds)):
        staying = rest.rows(np.zeros(FITS + 1, int))
        controls = np.broadcast_to(rest.ctrl, (FITS, steps, rest.ctrl.shape[1]))
        fitted = fitter.fit(vars(staying), controls, (rest.low, rest.high), staying.gain)
        one = LinearModels(*(part[FITS // 2 :].mean(axis=0) for part in fitted))
        models = LinearModels(*(np.broadcast_to(part, (LOOK_AHEAD, *part.shape)) for part in one))
        rest, move = _nearer_to_rest(rest, one, fitter)
        rest = dataclasses.replace(rest, gain=lqr_gains(*models[:2], fitter.weights(1.0, interval))[:1])
        if in_contact or move < SETTLED or not left:
            designs = choosing.design_gains(models, fitter, plants, interval).items()
            rests = {
                name: dataclasses.replace(rest, gain=gains[LOOK_AHEAD // 3, None]) for name, gains in designs
            }
            tried = _try(plants, start, rests)
            best = choosing.best_of([best, tried]) if best.share else tried
            if best.share >= choosing.GOOD_ENOUGH or not in_contact:
                break
    return best


def _holding(model: mujoco.MjModel, state: State) -> np.ndarray:
    data = mujoco.MjData(model)
    data.qpos, data.act = state["qpos"], state["act"]
    return hold_start(model, data).x0


def _nearer_to_rest(
    rest: LinearFeedback, one: LinearModels, fitter: ModelFitter
) -> tuple[LinearFeedback, float]:
    """A damped step of Newton's method on the pose and the controls, against the model's drift. Also its length."""
    nv, size = fitter.model.nv, len(one.offset)
    change, units = one.by_state - np.eye(size), 1 / np.sqrt(fitter.on_errors)
    units[nv : 2 * nv], units[2 * nv :] = 0, 1
    jacobian = np.hstack([change[nv:] * units, one.by_control[nv:] * fitter.scales])
    step = np.linalg.lstsq(jacobian, -one.offset[nv:], 1e-3)[0]
    move = float(np.abs(step[:nv] * units[:nv]).max())
    step *= LONGEST_MOVE / max(move, LONGEST_MOVE)
    state = displaced(fitter.model, rest.state(0), (step[:size] * units)[None])
    ctrl = (rest.ctrl + fitter.scales * step[size:]).clip(rest.low, rest.high)
    return dataclasses.replace(rest, **state, ctrl=ctrl), move


def _try(plants: Plants, start: State, rests: dict[str, LinearFeedback]) -> Entry:
    model, feedbacks = plants.task.model, list(rests.values())
    indices = list(range(min(PLANTS, plants.spread.samples)))
    runs = run_together(plants, feedbacks, start, AFTER_SECONDS, indices)
    wanted, ends = np.repeat([rest.qpos[0] for rest in feedbacks], len(indices), axis=0), runs.qpos[:, -1]
    is_near = np.abs(position_change(model, wanted, ends)).max(axis=1) < NEAR
    holds = is_near & ~Falls(model).along(ends, wanted)
    errors = choosing.mean_square_errors(plants, runs, feedbacks, AFTER_SECONDS / 2, AFTER_SECONDS)
    return choosing.best_of(choosing.entries(rests, holds.reshape(errors.shape), errors))
