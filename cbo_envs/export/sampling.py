"""Plays a plan, and samples its motion at a rate."""

import math
import os
from collections.abc import Iterable
from typing import NamedTuple

import jax
import mujoco
import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.backends.simulator import stack
from cbo_envs.closed_loop.feedback import LinearFeedback
from cbo_envs.core import termination
from cbo_envs.core.mujoco_fields import STATE_FIELDS
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Task
from cbo_envs.export import channels, derived
from cbo_envs.export.feedback import Stabilized, feedback_channels
from cbo_envs.export.servos import servo_arrays
from cbo_envs.export.trajectory import Trajectory, suffix_of
from cbo_envs.problems import violations
from cbo_envs.problems.problem import Problem, play

MAX_ROWS = 200_000
MAX_NUMBERS = 20_000_000  # rows × the numbers in a state
ON_A_STEP = 1e-6  # a time this near a physics step, in steps, is on it


def export_trajectory(
    problem: Problem,
    plan: ArrayLike,
    path: str | os.PathLike[str],
    *,
    rate: float | None = None,
    feedback: Stabilized | None = None,
    include: str | Iterable[str] = (),
) -> Trajectory:
    """Write `sample_trajectory` of a plan to a .csv or an .npz, and return it."""
    suffix_of(path)
    trajectory = sample_trajectory(problem, plan, rate=rate, feedback=feedback, include=include)
    trajectory.save(path)
    return trajectory


def sample_trajectory(
    problem: Problem,
    plan: ArrayLike,
    *,
    rate: float | None = None,
    feedback: Stabilized | None = None,
    include: str | Iterable[str] = (),
) -> Trajectory:
    """A plan's states, controls and cost terms, `rate` times a second or by default at every physics step.

    A MuJoCo task is played on C MuJoCo, whatever the problem's backend, so that `mj_step` repeats the result.
    `feedback` is what `cbo_plan.stabilize` gave for this plan. Its gains are added, for every physics step.
    `include` names further channels of a MuJoCo task: "bodies", "torques" and "contacts".
    """
    task, groups = problem.task, derived.checked_groups(include)
    if groups and not isinstance(task, MujocoTask):
        raise ValueError(f"{task.name} has no MuJoCo model, and so no {groups[0]} to include.")
    steps_per_row = 1.0 if rate is None else 1 / checks.positive("rate", rate) / task.timestep
    _check_size(problem, steps_per_row)
    if "mujoco" in task.backends:
        problem = Problem(task, "mujoco", problem.start)
    playback = play(problem, plan)
    knots = playback.plan
    gains, gain_names = ({}, {}) if feedback is None else _gain_channels(problem, knots, feedback)
    if playback.diverged:
        raise ValueError(f"The plan diverges, so there is no motion to export. {problem.why_diverged(knots)}")

    if not playback.last_step:
        raise ValueError("The task's terminate holds at the start, so there is no motion to export.")

    rows = _Rows.every(steps_per_row, playback.last_step)
    moments = playback.at(rows.steps)
    states = stack([_exported(task, moment.state) for moment in moments])
    if isinstance(task, MujocoTask):
        values, names = _mujoco_channels(task.model, problem.start, states, rows)
    else:
        values, names = _tree_channels(task, problem.start, states, rows)
    step_ctrl = np.concatenate([task.knot_controls(knots, knot) for knot in range(task.num_knots)])
    step_ctrl = step_ctrl[: playback.last_step]
    values["ctrl"] = step_ctrl[np.minimum(rows.steps[rows.before], playback.last_step - 1)]
    if isinstance(task, MujocoTask):
        more, more_names = derived.derived_channels(task.model, values, groups)
        values, names = values | more, names | more_names
    paid = rows.blend(np.array([moment.paid for moment in moments]))
    final = playback.final_terms()
    values["cost"] = np.concatenate([np.diff(paid, axis=0), [playback.weights * final]])
    names["cost"] = list(task.term_names)
    if task.constraint_names:
        table = violations.along(task, problem.backend, problem.start, knots)
        values["violation"] = np.maximum(np.maximum.reduceat(table, rows.steps[rows.before]), 0)
        names["violation"] = list(task.constraint_names)

    time = rows.positions * task.timestep
    if rate is not None:
        time[:-1] = np.arange(len(time) - 1) / rate  # the same times, without rounding's last digits
    if isinstance(task, MujocoTask):
        time += problem.start["time"]
    terminated = termination.shows_end(task, dict(zip(task.term_names, final, strict=True)))
    extras = {
        "step_ctrl": step_ctrl,
        "plan": knots,
        "task": np.array(task.name),
        "terminated": np.array(terminated),
    }
    if isinstance(task, MujocoTask):
        extras |= servo_arrays(task.model)
    if rate is None and all(len(array) == len(time) for array in gains.values()):
        return Trajectory(time, task.timestep, values | gains, names | gain_names, extras)
    extras |= gains | {f"{channel}_names": np.array(own, str) for channel, own in gain_names.items()}
    return Trajectory(time, task.timestep, values, names, extras)


def _exported(task: Task, state: State) -> State:
    """Without what only costs read, such as a reference, which may be large."""
    if isinstance(task, MujocoTask):
        return {field: state[field] for field in STATE_FIELDS if field in state}
    return state


def _check_size(problem: Problem, steps_per_row: float) -> None:
    task = problem.task
    steps = task.num_knots * task.steps_per_knot
    width = task.nu + sum(np.size(leaf) for leaf in jax.tree.leaves(_exported(task, problem.start)))
    most = min(MAX_ROWS, MAX_NUMBERS // width)
    if steps > most * steps_per_row:
        raise ValueError(
            f"That is too many rows: the limit for this task is {most:,}. Pass a rate of at most "
            f"{0.99 * most / task.horizon:.3g} a second."
        )
    if steps * task.nu > MAX_NUMBERS:
        raise ValueError(f"Physics steps × controls may be at most {MAX_NUMBERS:,} in an export.")


class _Rows(NamedTuple):
    """Where the rows lie among the physics steps."""

    positions: np.ndarray  # in steps, whole or not
    steps: np.ndarray  # the steps that they need
    before: np.ndarray  # for each row, the index into `steps` at or before it
    after: np.ndarray

    @classmethod
    def every(cls, steps_per_row: float, last_step: int) -> "_Rows":
        steps_per_row = min(steps_per_row, last_step)
        count = math.ceil((last_step - ON_A_STEP) / steps_per_row)
        positions = np.append(steps_per_row * np.arange(count), last_step)
        positions = np.where(np.abs(positions - positions.round()) < ON_A_STEP, positions.round(), positions)
        around = np.array([np.floor(positions), np.ceil(positions)], int)
        steps = np.unique(around)
        return cls(positions, steps, *np.searchsorted(steps, around))

    @property
    def shares(self) -> np.ndarray:
        """How far each row is from the step before it to the next."""
        return self.positions % 1

    def blend(self, values: np.ndarray) -> np.ndarray:
        """Values at `steps` as values at the rows: floats by straight lines, others held."""
        before, after = values[self.before], values[self.after]
        if values.dtype.kind != "f":
            return before
        return before + self.shares.reshape(-1, *[1] * (values.ndim - 1)) * (after - before)


Channels = tuple[dict[str, np.ndarray], dict[str, list[str]]]


def _mujoco_channels(model: mujoco.MjModel, start: State, states: State, rows: _Rows) -> Channels:
    fields = channels.mujoco_fields(start)
    values = {field: states[field][rows.before] for field in fields}
    values |= {field: rows.blend(states[field]) for field in ("qvel", "act") if field in fields}
    change = np.zeros(model.nv)
    for row in np.flatnonzero(rows.shares):  # MuJoCo's own arithmetic keeps quaternions unit
        mujoco.mj_differentiatePos(model, change, 1, values["qpos"][row], states["qpos"][rows.after[row]])
        mujoco.mj_integratePos(model, values["qpos"][row], change, rows.shares[row])
    return values, {
        field: channels.mujoco_names(model, field, np.size(start[field])) for field in (*fields, "ctrl")
    }


def _gain_channels(problem: Problem, knots: np.ndarray, feedback: Stabilized) -> Channels:
    task, arrays = problem.task, getattr(feedback, "feedback", None)
    if not isinstance(arrays, LinearFeedback):
        raise ValueError(f"feedback must come from cbo_plan.stabilize, got {checks.shown(feedback)}.")
    if (
        not isinstance(task, MujocoTask)
        or not np.array_equal(feedback.plan, knots)
        or arrays.qpos.shape != (task.num_knots * task.steps_per_knot + 1, task.model.nq)
    ):
        raise ValueError("feedback was made for another plan or another task.")
    return feedback_channels(task.model, arrays)


def _tree_channels(task: Task, start: State, states: State, rows: _Rows) -> Channels:
    leaves = [rows.blend(leaf).reshape(len(rows.positions), -1) for leaf in jax.tree.leaves(states)]
    names = {"state": channels.tree_names(start), "ctrl": [f"u{index}" for index in range(task.nu)]}
    return {"state": np.concatenate(leaves, axis=1, dtype=float)}, names
