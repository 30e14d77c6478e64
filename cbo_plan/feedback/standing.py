"""A rest with contacts, as on two feet, for the time after a plan.

The robot is let down into a pose near its last, with the controls that hold that pose. Gains come from a cloud that
stays there. Whether they hold the robot is seen by a trial from the plan's end.
"""

import mujoco
import numpy as np

from cbo_envs import Problem
from cbo_envs.closed_loop.law import Law, displaced, errors_from
from cbo_envs.closed_loop.stepper import Stepper
from cbo_envs.closed_loop.timing import Timing
from cbo_envs.core.mujoco_task import as_mujoco
from cbo_envs.core.task import State
from cbo_envs.models.plan_defaults import hold_start
from cbo_plan.feedback.cloud import SECONDS, Cloud
from cbo_plan.feedback.linear import Models
from cbo_plan.feedback.lqr import Prices, late_gains, lqr_gains
from cbo_plan.feedback.resting import Rest

ROUNDS, FITS, LOOK_AHEAD = 4, 6, 150  # the last two in stretches of the cloud
EFFORTS = (1.0, 0.1, 10.0)
LONGEST_MOVE = 0.1  # in a round, in metres or radians
TRIAL_SECONDS, TRIAL_STARTS, TRIAL_NOISE = 3.0, 16, 0.005
STILL, NEAR = 0.5, 0.6  # a run holds if it ends slower than this, and as near to the plan's end


def stand(
    problem: Problem, law: Law, scales: np.ndarray, timing: Timing | None, rng: np.random.Generator
) -> Rest | None:
    """The rest that most runs hold. The plan's last control alone counts as one only if all hold it."""
    task, end = as_mujoco(problem.task), law.state(law.steps)
    hold = max(1, round(timing.period if timing else SECONDS / task.timestep))
    lag = round(timing.lag) / hold if timing else 0.0
    trial = _Trial(problem, law, timing, rng)
    as_it_ends = Rest(**end, ctrl=law.ctrl[-1], gain=law.gain[-1])
    if (most := trial.share(as_it_ends)) == 1:
        return as_it_ends
    best = None
    cloud = Cloud(task, problem.start, scales, rng)
    prices = {effort: Prices(cloud.weights, effort / scales**2, cloud.weights) for effort in EFFORTS}
    rest = Rest(end["qpos"], 0 * end["qvel"], end["act"], _holding(task.model, end, law), law.gain[-1])
    for _ in range(ROUNDS):
        if most == 1:
            break
        fitted = cloud.fit(_staying(law, rest, FITS * hold), hold * np.arange(FITS + 1), [rest.gain] * FITS)
        one = Models(*(part[FITS // 2 :].mean(axis=0) for part in fitted))
        models = Models(*(np.broadcast_to(part, (LOOK_AHEAD, *part.shape)) for part in one))
        rest = _nearer_to_rest(task.model, rest, one, cloud.weights, scales)
        rest = rest._replace(gain=lqr_gains(models.by_state, models.by_control, prices[1.0])[0])
        for effort in EFFORTS:
            tried = rest._replace(gain=late_gains(models, prices[effort], lag, cloud.noise)[LOOK_AHEAD // 4])
            if most < 1 and (share := trial.share(tried)) > most:
                best, most = tried, share
    return best


def _holding(model: mujoco.MjModel, end: State, law: Law) -> np.ndarray:
    data = mujoco.MjData(model)
    data.qpos, data.act = end["qpos"], end["act"]
    return hold_start(model, data).x0.clip(law.low[-1], law.high[-1])


def _staying(law: Law, rest: Rest, steps: int) -> Law:
    row = rest._asdict() | {"drift": law.drift[-1], "low": law.low[-1], "high": law.high[-1]}
    return Law(**{field: np.broadcast_to(value, (steps + 1, *value.shape)) for field, value in row.items()})


def _nearer_to_rest(
    model: mujoco.MjModel, rest: Rest, one: Models, weights: np.ndarray, scales: np.ndarray
) -> Rest:
    """A damped step of Newton's method on the pose and the controls, against the fitted model's drift."""
    nv, change = model.nv, one.by_state - np.eye(len(weights))
    moves = 1 / np.sqrt(weights[:nv])
    jacobian = np.hstack([change[nv:, :nv] * moves, one.by_control[nv:] * scales])
    step = np.linalg.lstsq(jacobian, -one.offset[nv:], 1e-3)[0]
    step *= LONGEST_MOVE / max(np.abs(step[:nv] * moves).max(), LONGEST_MOVE)
    error = np.pad(step[:nv] * moves, (0, len(weights) - nv))
    (qpos,) = displaced(model, rest._asdict(), error[None])["qpos"]
    return rest._replace(qpos=qpos, ctrl=rest.ctrl + scales * step[nv:])


class _Trial:
    """Runs from around the plan's end, on the quickest physics."""

    def __init__(self, problem: Problem, law: Law, timing: Timing | None, rng: np.random.Generator) -> None:
        task = as_mujoco(problem.task)
        self._model, self._law, self._step = task.model, law, Stepper(task, problem.start)
        self._hold = max(1, round(timing.period if timing else 0.01 / task.timestep))
        self._waiting = round(timing.lag / self._hold) if timing else 0
        noise = TRIAL_NOISE * rng.normal(size=(TRIAL_STARTS, law.drift.shape[1]))
        self._starts = displaced(self._model, law.state(law.steps), noise)

    def share(self, rest: Rest) -> float:
        model, law, states = self._model, _staying(self._law, rest, 1), self._starts
        commands = [np.tile(self._law.ctrl[-1], (TRIAL_STARTS, 1))] * self._waiting
        for _ in range(round(TRIAL_SECONDS / (self._hold * model.opt.timestep))):
            commands.append(law.control(0, law.errors(model, 0, 0, states)))
            states, is_sound = self._step(states, commands.pop(0)[:, None].repeat(self._hold, axis=1))
            moves = errors_from(model, self._law.state(self._law.steps), states)[:, : model.nv]
            is_near = np.abs(moves).max(axis=1) < NEAR
            if not is_sound.all() or np.abs(moves).max(axis=1).min() > 2 * NEAR:
                return 0.0
        return float(np.mean(is_near & (np.abs(states["qvel"]).max(axis=1) < STILL)))
