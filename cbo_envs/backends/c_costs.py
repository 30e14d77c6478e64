"""A task's costs, taken in float64 on what a batch of C MuJoCo has recorded, wherever its controls come from."""

from collections.abc import Sequence
from typing import Any

import jax
import mujoco
import numpy as np
from mujoco.batch import Batch, SimulationError

from cbo_envs.backends.blocks import map_blocks
from cbo_envs.backends.contact_sensors import read_sensors, with_contact_sensors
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
        self._contacts = sorted(filter(is_contact_force, task.all_fields()))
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
            if self._contacts and (field == "sensordata" or field in self._contacts):
                return read_sensors(model, self._contacts, field, fields["sensordata"])
            return fields[field]

        return MujocoState(model, lambda field: mujoco_fields.read(model, field, source))

    def bind(self, batch: Batch) -> None:
        """A new batch keeps only the fields that it has been asked for."""
        for field in {*self.running_fields, *self.terminal_fields}:
            batch.bind(field)

    def each_step(
        self,
        fields: dict[str, np.ndarray],
        controls: np.ndarray,
        is_sound: Any,
        carried: RolloutExtras,
        first_step: int,
    ) -> Terms:
        """The running terms per second. The arrays are `(batch, steps, ...)`."""
        if not self.task.running_names:
            return {}
        rollouts, steps = np.arange(len(controls))[:, None], first_step + np.arange(controls.shape[1])
        fields = fields | carried.inputs(self.task.running_fields, rollouts, steps)
        with on_cpu(x64=True):
            terms = map_blocks(self._running, (fields, controls), COST_BLOCK)
        return carried.charge_running(terms, rollouts, steps, is_sound)

    def terminal(self, batch: Batch, carried: RolloutExtras, steps: int, stopped: np.ndarray) -> Terms:
        derive(batch, self.terminal_fields, stopped)
        fields = {field: batch.bind(field).copy() for field in self.terminal_fields}
        return self.at_the_end(fields, carried, steps)

    def at_the_end(self, fields: dict[str, np.ndarray], carried: RolloutExtras, steps: int) -> Terms:
        rollouts = np.arange(len(carried.end_steps))
        fields = fields | carried.inputs(self.task.terminal_fields, rollouts, steps)
        with on_cpu(x64=True):
            return carried.charge_terminal(map_blocks(self._terminal, (fields, rollouts), COST_BLOCK))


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
