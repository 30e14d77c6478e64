"""A task's cost terms and constraints along runs that have been recorded."""

import copy
import functools
from typing import NamedTuple

import mujoco
import numpy as np

from cbo_envs.backends.c_costs import PIECE, RecordedCosts
from cbo_envs.backends.rollout_extras import RolloutExtras, starts_of
from cbo_envs.closed_loop.plants import Plants, Runs
from cbo_envs.core import derived_tasks, mujoco_fields
from cbo_envs.core.mujoco_task import MujocoTask, as_mujoco
from cbo_envs.core.task import State, Terms
from cbo_envs.support import mujoco_log


class Scores(NamedTuple):
    """With each constraint's `derived_tasks.peak_term` among the terms."""

    running: Terms  # (runs, steps), for each of the task's own steps. Empty if they were not asked for
    terminal: Terms  # (runs,)
    last: State  # the states at the horizon


def score(plants: Plants, start: State, runs: Runs, *, with_running: bool) -> Scores:
    """Over the task's horizon. `state.control_change` is that from the start of one knot to the next."""
    task, substeps, count = plants.task, plants.spread.substeps, len(runs.plants)
    costs, model = _costs(task, task.refresh())
    steps = task.num_knots * task.steps_per_knot
    worlds = [start | {"model": plants.models[plant]} for plant in runs.plants]
    knots = np.nan_to_num(runs.ctrl[:, : steps * substeps : task.steps_per_knot * substeps])
    course = RolloutExtras.of_plans(costs.task, starts_of(worlds), np.arange(count), knots)
    pieces: list[Terms] = []
    for first in range(0, steps if with_running else 0, PIECE):
        rows = substeps * np.arange(first, min(first + PIECE, steps))
        fields = _fields(model, worlds, runs, rows, rows, plants.timestep, costs.running_fields)
        pieces.append(costs.each_step(fields, fields["ctrl"], True, course, first))
    end = np.array([steps * substeps])
    fields = _fields(model, worlds, runs, end, end - 1, plants.timestep, costs.terminal_fields)
    last = {field: values[:, 0] for field, values in fields.items()}
    running = {name: np.hstack([piece[name] for piece in pieces]) for name in (pieces[0] if pieces else ())}
    return Scores(running, costs.at_the_end(last, course, steps), last)


@functools.lru_cache(maxsize=4)
def _costs(task: MujocoTask, revision: int) -> tuple[RecordedCosts, mujoco.MjModel]:
    """Also a model to load the plants into."""
    costs = RecordedCosts(
        as_mujoco(derived_tasks.with_constraint_terms(task)) if task.constraint_names else task
    )
    return costs, copy.copy(costs.model)


def _fields(
    model: mujoco.MjModel,
    worlds: list[State],
    runs: Runs,
    rows: np.ndarray,
    control_rows: np.ndarray,
    timestep: float,
    wanted: tuple[str, ...],
) -> dict[str, np.ndarray]:
    """`(runs, rows, ...)`: MuJoCo's state, and what else is `wanted` of it."""
    start, shape = worlds[0], (len(worlds), len(rows))
    own = start.keys() & set(mujoco_fields.STATE_FIELDS)
    states = {field: np.broadcast_to(start[field], shape + np.shape(start[field])) for field in own}
    states |= {"qpos": runs.qpos[:, rows], "qvel": runs.qvel[:, rows], "act": runs.act[:, rows]}
    states["ctrl"], states["time"] = runs.ctrl[:, control_rows], states["time"] + rows * timestep
    states["qacc_warmstart"] = (states["qvel"] - runs.qvel[:, np.maximum(rows - 1, 0)]) / timestep
    if not (derived := [field for field in wanted if field not in states]):
        return states
    data = mujoco_fields.data_at(model, start)
    found = {field: np.full(shape + np.shape(getattr(data, field)), np.nan) for field in derived}
    compute = mujoco.mj_forward if any(map(mujoco_fields.needs_forces, derived)) else _kinematics
    with mujoco_log.quiet():
        for run, world in enumerate(worlds):
            for field, values in world["model"].items():
                getattr(model, field)[...] = values
            for row in np.flatnonzero(np.isfinite(states["qpos"][run]).all(axis=1)).tolist():
                for field in mujoco_fields.STEPPED_FIELDS:
                    setattr(data, field, states[field][run, row])
                compute(model, data)
                for field, values in found.items():
                    values[run, row] = getattr(data, field)
    return states | found


def _kinematics(model: mujoco.MjModel, data: mujoco.MjData) -> None:
    mujoco.mj_kinematics(model, data)
    mujoco.mj_comPos(model, data)
    mujoco.mj_comVel(model, data)
