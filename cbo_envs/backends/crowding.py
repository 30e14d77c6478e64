"""Tells the scenes in which lanes would lose to C MuJoCo: piles, with many contacts between moving bodies.

Past 62 degrees of freedom the lanes no longer sum the contacts between two links. Their work then grows with the cube
of those contacts, and they have only so many slots. A few short rollouts on C count them. No clock is read, so a task
gets the same backend on every machine.
"""

from collections.abc import Iterator

import mujoco
import numpy as np

import cbo_sim
from cbo_envs.core.mujoco_fields import data_at
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State
from cbo_envs.support import mujoco_log

PROBES, MOST_STEPS = 3, 300
MOST_BLOCKS = 24  # of three rows, on average. A contact with condim 4 or 6 has two


def crowding(task: MujocoTask, engine: cbo_sim.Engine) -> str | None:
    """What is too crowded in most of the probes, or None."""
    if engine.has_bonds:
        return None
    model, rng = task.model, np.random.default_rng(0)
    collides = (model.geom_contype | model.geom_conaffinity) != 0
    moves = model.body_treeid[model.geom_bodyid] >= 0
    # One tree is seldom a pile, and where it folds up it does so in a few plans only.
    if len(set(model.body_treeid[model.geom_bodyid[collides & moves]])) < 2 and not model.npair:
        return None
    crowded = []
    for probe in range(PROBES):
        plan = task.x0 + min(probe, 1) * task.sigma0 * rng.normal(size=task.shape)
        plain, spinning = _contacts_between_moving_geoms(task, plan, moves).T
        overflows = plain.max() > cbo_sim.SLOTS or spinning.max() > cbo_sim.SPIN_SLOTS
        if overflows or np.mean(plain + 2 * spinning) > MOST_BLOCKS:
            crowded.append((plain + spinning).max())
    if len(crowded) <= PROBES / 2:
        return None
    return (
        f"{task.name} has up to {max(crowded)} contacts between moving bodies, which C MuJoCo solves faster."
    )


def _contacts_between_moving_geoms(task: MujocoTask, plan: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """For each step: those with condim up to 3, and those with more."""
    counts = []
    for data in plain_steps(task, task.start(np.random.default_rng(0)), plan, MOST_STEPS):
        contact = data.contact
        dims = contact.dim[moves[contact.geom].all(axis=1) & (contact.efc_address >= 0)]
        counts.append((np.count_nonzero(dims <= 3), np.count_nonzero(dims > 3)))
    return np.array(counts)


def plain_steps(task: MujocoTask, start: State, plan: np.ndarray, most: int) -> Iterator[mujoco.MjData]:
    """The data after each of a plan's first steps on C MuJoCo. Its knots are held."""
    data = data_at(task.model, start)
    with mujoco_log.quiet():
        for step in range(min(most, task.num_knots * task.steps_per_knot)):
            data.ctrl = plan[step // task.steps_per_knot]
            mujoco.mj_step(task.model, data)
            yield data
