"""Steps plants that each have a model of their own: many at once in SIMD lanes, or in turn by plain `mj_step`."""

import copy
from collections.abc import Sequence

import mujoco
import numpy as np

import cbo_sim
from cbo_envs.backends.simulator import is_wild
from cbo_envs.closed_loop.feedback import MOTION_FIELDS
from cbo_envs.core.mujoco_fields import STATE_FIELDS
from cbo_envs.core.task import State
from cbo_envs.models.quick_models import quick_model

Changes = dict[str, np.ndarray]  # fields of MjModel


class PlainPhysics:
    """`advance` changes the `rows` of `states` in place, and fills in theirs of `trace`.

    `controls` is `(batch, steps, nu)`. `trace` has `MOTION_FIELDS` `(batch, steps, ...)`, at the start of each step.
    `plants` says which of the `models` each row of the batch has. A row that blows up gets NaN for its `qpos`.
    """

    def __init__(self, model: mujoco.MjModel, models: Sequence[Changes]) -> None:
        self.model, self._models = copy.copy(model), models
        self._data, self._loaded = mujoco.MjData(self.model), -1

    def reset(self) -> None:
        """Forget what no state holds, such as who sleeps."""
        mujoco.mj_resetData(self.model, self._data)

    def advance(
        self, states: State, controls: np.ndarray, trace: State, plants: np.ndarray, rows: np.ndarray
    ) -> None:
        data, fields = self._data, states.keys() & set(STATE_FIELDS)
        for row in rows.tolist():
            if plants[row] != self._loaded:
                self._loaded = plants[row]
                for field, values in self._models[self._loaded].items():
                    getattr(self.model, field)[...] = values
            for field in fields:
                setattr(data, field, states[field][row])
            for step, data.ctrl in enumerate(controls[row]):
                for field, values in trace.items():
                    values[row, step] = getattr(data, field)
                mujoco.mj_step(self.model, data)
            for field in fields:
                states[field][row] = getattr(data, field)
            if data.warning.number.any() or is_wild(data.qvel[None])[0]:
                states["qpos"][row] = np.nan
                self.reset()


class LanePhysics(PlainPhysics):
    """What the lanes cannot finish is done again by `mj_step`. A solver that is cut short is run to its end."""

    def __init__(self, model: mujoco.MjModel, models: Sequence[Changes]) -> None:
        super().__init__(quick_model(model), models)
        self._engine = cbo_sim.Engine(self.model)
        self._variants = [self._engine.variant(changes) for changes in models]
        self._fields = [field for field in MOTION_FIELDS if getattr(self._data, field).size]
        self._readings = self._engine.readings(dict.fromkeys(self._fields, True))

    def advance(
        self, states: State, controls: np.ndarray, trace: State, plants: np.ndarray, rows: np.ndarray
    ) -> None:
        def record(recorded: dict[str, np.ndarray], lanes: np.ndarray, steps: np.ndarray) -> np.ndarray:
            used = np.flatnonzero(lanes < len(rows))
            for field in self._fields:
                trace[field][rows[lanes[used]], steps[used]] = recorded[field][:, used].T
            return np.zeros((1, len(lanes)))

        outcome = self._engine.rollout(
            {field: states[field][rows] for field in cbo_sim.STATE_FIELDS if field in states},
            controls[rows],
            1,
            models=[self._variants[plant] for plant in plants[rows]],
            running=cbo_sim.Score(self._readings, record, 1, needs_places=True),
        )
        is_sound = outcome.statuses == cbo_sim.SOUND
        for field in outcome.states.keys() & states.keys():
            states[field][rows[is_sound]] = outcome.states[field][is_sound]
        super().advance(states, controls, trace, plants, rows[~is_sound])
