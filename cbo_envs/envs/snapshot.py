"""A saved moment of an environment."""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cbo_envs.core.mujoco_fields import STATE_FIELDS
from cbo_envs.core.task import State
from cbo_envs.envs.episodes import Episodes
from cbo_envs.support import migrations


class Past(NamedTuple):
    """What each environment keeps beside its episode."""

    generator: np.random.Generator | None
    seed: int | None
    trail: list[State]


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """All that an environment's future depends on, its random generators included."""

    episodes: Episodes
    pasts: list[Past]

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "pasts" not in fields:
            pasts = migrations.snapshot_pasts(fields.pop("generators"), fields.pop("trails"))
            fields["pasts"] = list(map(Past._make, pasts))
        vars(self).update(fields)

    def unpack(self, current: Episodes) -> tuple[Episodes, list[Past]]:
        """Copies of the fields, for the environment that now holds `current`."""
        mine, theirs = _kind(self.episodes), _kind(current)
        if mine != theirs:
            raise ValueError(f"This snapshot is of (task, plan shape, time step, envs) {mine}, not {theirs}.")
        saved = copy.deepcopy(self)
        saved.episodes.task, saved.episodes.backend = current.task, current.backend
        if current.task.state_has_extras:  # an older snapshot lacks the fields that nothing could set then
            usual = {field: current.states[field].copy() for field in STATE_FIELDS if field in current.states}
            saved.episodes.states = usual | saved.episodes.states
        return saved.episodes, saved.pasts


def _kind(episodes: Episodes) -> tuple[Any, ...]:
    task = episodes.task
    return task.name, task.shape, task.timestep, len(episodes.knots)
