"""A task's costs, taken in float64 on what a batch of C MuJoCo has recorded, wherever its controls come from."""

from collections.abc import Sequence
from typing import Any

import jax
import mujoco
import numpy as np
from mujoco.batch import Batch, SimulationError

from cbo_envs.backends.blocks import map_blocks
from cbo_envs.backends.contact_sensors import with_contact_sensors
from cbo_envs.backends.rollout_extras import RolloutExtras
from cbo_envs.core import extras, mujoco_fields
from cbo_envs.core.mujoco_fields import STATE_FIELDS, is_contact_force
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import Terms
from cbo_envs.support.runtime import on_cpu

PIECE = 128  # steps whose running costs are taken together
COST_BLOCK = 16  # rows in one call of a jitted cost


class RecordedCosts:
    """Step `model`, which has sensors for the contact forces that the costs read, and record `running_fields`."""

    def __init__(self, task: MujocoTask) -> None:
        self.task = task
        self._contacts = sorted(filter(is_contact_force, {*task.running_fields, *task.terminal_fields}))
        self.model = with_contact_sensors(task.model, self._contacts) if self._contacts else task.model
        self.running_fields = _data_fields(task.running_fields)
        self.terminal_fields = _data_fields(task.terminal_fields)
        self._running = jax.jit(
            jax.vmap(jax.vmap(lambda row: task.running_terms(self._view(row[0]), row[1])))
        )
        self._terminal = jax.jit(jax.vmap(lambda row: task.terminal_terms(self._view(row[0]))))

    def _view(self, fields: dict[str, Any]) -> MujocoState:
        model = self.task.model

        def source(field: str) -> Any:
            if field in self._contacts:
                first = model.nsensordata + 3 * self._contacts.index(field)
                return fields["sensordata"][first : first + 3]
            if field == "sensordata" and self._contacts:  # those of the task's model, which may have them off
                is_off = model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_SENSOR)
                return fields[field][: model.nsensordata] * (not is_off)
            return fields[field]

        return MujocoState(model, lambda field: mujoco_fields.read(model, field, source))

    def bind(self, batch: Batch) -> None:
        """A new batch keeps only the fields that it has been asked for."""
        for field in {*self.running_fields, *self.terminal_fields}:
            batch.bind(field)

    def running(
        self,
        fields: dict[str, np.ndarray],
        controls: np.ndarray,
        is_sound: np.ndarray,
        course: RolloutExtras,
        first_step: int,
    ) -> Terms:
        """The sums over some steps. The arrays are `(batch, steps, ...)`."""
        terms = self.each_step(fields, controls, is_sound, course, first_step)
        return {name: self.task.timestep * term.sum(axis=1) for name, term in terms.items()}

    def each_step(
        self,
        fields: dict[str, np.ndarray],
        controls: np.ndarray,
        is_sound: Any,
        course: RolloutExtras,
        first_step: int,
    ) -> Terms:
        if not self.task.running_names:
            return {}
        rollouts, steps = np.arange(len(controls))[:, None], first_step + np.arange(controls.shape[1])
        fields = fields | course.inputs(self.task.running_fields, rollouts, steps)
        with on_cpu(x64=True):
            terms = map_blocks(self._running, (fields, controls), COST_BLOCK)
        return course.settle(terms, rollouts, steps, is_sound)

    def terminal(self, batch: Batch, course: RolloutExtras, steps: int, stopped: np.ndarray) -> Terms:
        derive(batch, self.terminal_fields, stopped)
        fields = {field: batch.bind(field).copy() for field in self.terminal_fields}
        return self.at_the_end(fields, course, steps)

    def at_the_end(self, fields: dict[str, np.ndarray], course: RolloutExtras, steps: int) -> Terms:
        rollouts = np.arange(len(course.end_steps))
        fields = fields | course.inputs(self.task.terminal_fields, rollouts, steps)
        with on_cpu(x64=True):
            return course.finish(map_blocks(self._terminal, (fields, rollouts), COST_BLOCK))


def _data_fields(fields: tuple[str, ...]) -> tuple[str, ...]:
    """The fields of MjData behind those that a cost reads."""
    in_data = [field for field in fields if field not in extras.INPUTS]
    return mujoco_fields.sources("sensordata" if is_contact_force(field) else field for field in in_data)


def derive(batch: Batch, fields: Sequence[str], stopped: np.ndarray) -> None:
    """Run as much of MuJoCo's pipeline as these fields need."""
    if any(map(mujoco_fields.needs_forces, fields)):
        call(batch.forward, batch, stopped, stage=mujoco.mjtStage.mjSTAGE_ACC)
    elif "cvel" in fields:
        call(batch.forward, batch, stopped, stage=mujoco.mjtStage.mjSTAGE_VEL)
    elif any(field not in STATE_FIELDS for field in fields):
        call(batch.forward, batch, stopped, stage=mujoco.mjtStage.mjSTAGE_POS)


def call(method: Any, batch: Batch, stopped: np.ndarray, **arguments: Any) -> None:
    """Run a method of the batch on the rows that have not stopped, and mark those that fail in it."""
    if stopped.all():
        return
    try:
        method(np.flatnonzero(~stopped) if stopped.any() else None, **arguments)
    except SimulationError as error:
        stopped[error.ids] = True
    # MuJoCo resets a simulation that blew up, and only its warning counters tell.
    stopped |= batch.warning[..., 1].any(axis=1)
