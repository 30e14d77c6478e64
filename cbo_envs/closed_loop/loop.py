"""Plants in C MuJoCo, stepped together under controls that a pilot takes from their states."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import mujoco
import numpy as np
from mujoco.batch import Batch

from cbo_envs.backends.c_costs import call
from cbo_envs.core.mujoco_fields import STATE_FIELDS, model_of
from cbo_envs.core.task import State
from cbo_envs.support.runtime import num_threads


class Pilot(Protocol):
    """Where the controls of a closed loop come from: one or more candidates, such as gains or a policy's parameters.

    It serves one run, and is asked in the order of time. So it may remember, to hold a command or to hand it on late.
    """

    candidates: int

    def controls(self, step: int, share: float, states: State) -> np.ndarray:
        """The controls `(candidates, plants, nu)` when `share` of the task's physics step `step` has passed.

        `states` has a row for each candidate and plant, the plants running fastest. Copy what you keep of it.
        """


class Plant(NamedTuple):
    start: State  # it carries the plant's model, as a robust problem's world does
    substeps: int  # its physics steps in one of the task's


class Loop:
    """Every candidate of a pilot on every plant. `command` and `advance` take turns.

    Attributes:
        step: the task's next physics step.
        states: a view of the state in each row of `batch`.
        stopped: the rows that have failed or ended.
    """

    def __init__(self, model: mujoco.MjModel, pilot: Pilot, plants: Sequence[Plant], step: int = 0) -> None:
        self._pilot, self._plants, self.step = pilot, plants, step
        self.shape, count = (pilot.candidates, len(plants)), pilot.candidates * len(plants)
        self.batch = Batch(model, count, min(count, num_threads()), persistent=True)
        self.batch.set_models([_plant_model(model, plant) for plant in plants] * pilot.candidates)
        self.states = {field: self.batch.bind(field) for field in STATE_FIELDS if field in plants[0].start}
        for field, values in self.states.items():
            values[...] = [plant.start[field] for plant in plants] * pilot.candidates
        self.stopped = np.zeros(count, bool)
        # A step is cut into ticks, so that every plant's own steps begin on one.
        substeps = np.tile([plant.substeps for plant in plants], pilot.candidates)
        ticks = np.lcm.reduce(substeps)
        self._due = [tick * substeps % ticks == 0 for tick in range(ticks)]

    def command(self, share: float = 0.0) -> None:
        controls = self._pilot.controls(self.step, share, self.states)
        self.states["ctrl"][...] = controls.reshape(self.states["ctrl"].shape)

    def advance(self) -> None:
        """Take one of the task's steps. Plants with shorter steps get commands in between."""
        for tick, due in enumerate(self._due):
            if tick:
                self.command(tick / len(self._due))
            idle = self.stopped | ~due
            call(self.batch.step, self.batch, idle)
            self.stopped |= idle & due
        self.step += 1

    def plants(self) -> list[Plant]:
        """The plants, starting from where the first candidate has taken them."""
        return [
            plant._replace(
                start=plant.start | {field: values[row].copy() for field, values in self.states.items()}
            )
            for row, plant in enumerate(self._plants)
        ]


def _plant_model(nominal: mujoco.MjModel, plant: Plant) -> mujoco.MjModel:
    model = copy.copy(model_of(nominal, plant.start))
    model.opt.timestep /= plant.substeps
    return model
