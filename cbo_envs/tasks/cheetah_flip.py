"""Gymnasium's cheetah does a flip: nothing pays off until the whole motion is there."""

import math
from typing import Any

import jax.numpy as jnp

from cbo_common import checks
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.tasks.gymnasium_models import gymnasium_spec
from cbo_envs.tasks.listing import Listing, passes_on

STANDING = -0.13  # the torso's z coordinate at rest


class CheetahFlip(MujocoTask):
    """Plans are motor torques. The first three coordinates are the torso's x, z and pitch."""

    @passes_on(horizon=2.0, num_knots=20, max_timestep=0.01)
    def __init__(self, *, backward: bool = True, **options: Any) -> None:
        backward = checks.flag("backward", backward)
        self.final_pitch = -2 * math.pi if backward else 2 * math.pi
        super().__init__(
            gymnasium_spec("half_cheetah.xml"),
            name="cheetah-flip",
            running_cost=lambda state, control: {"effort": 0.05 * jnp.sum(control**2)},
            terminal_cost=self._land,
            x0=0.0,
            **options,
        )

    def _land(self, state: MujocoState) -> Terms:
        return {
            "turn": (state.qpos[2] - self.final_pitch) ** 2,
            "height": 10 * (state.qpos[1] - STANDING) ** 2,
            "rest": 0.2 * jnp.sum(state.qvel[:3] ** 2),
        }

    def ended_well(self, states: State) -> Any:
        """It has made a whole turn, is on its feet, and is slower than 1 m/s and 1 rad/s."""
        z, pitch = states["qpos"][..., 1], states["qpos"][..., 2]
        is_slow = (abs(states["qvel"][..., :3]) < 1).all(axis=-1)
        return (abs(pitch - self.final_pitch) < 0.4) & (abs(z - STANDING) < 0.15) & is_slow


LISTING = Listing(name="cheetah-flip", env_id="cbo/CheetahFlip-v0", task_class=CheetahFlip)
