"""Gymnasium's humanoid walks: 17 motors, round feet and no servo to hold it up."""

from typing import Any

import jax.numpy as jnp

from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.task import State, Terms
from cbo_envs.tasks.gymnasium_models import gymnasium_spec, uprightness
from cbo_envs.tasks.listing import Listing, passes_on
from cbo_envs.tasks.stopping import RUN_UP, Walker, pace

HEIGHT = 1.25  # of the torso


class HumanoidWalk(Walker):
    """Plans are motor torques."""

    feet = ("left_foot", "right_foot")

    @passes_on(horizon=3.0, num_knots=30, max_timestep=0.01, speed=1.0, stop_at=None)
    def __init__(self, **options: Any) -> None:
        super().__init__(
            gymnasium_spec("humanoid.xml"), name="humanoid-walk", running_cost=self._walk, **options
        )

    def _walk(self, state: MujocoState, control: Any) -> Terms:
        speed = self.speed * pace(state.time, self.stop_at)
        return {
            "speed": (state.qvel[0] - speed) ** 2 + 0.5 * state.qvel[1] ** 2,
            "height": 20 * (state.qpos[2] - HEIGHT) ** 2,
            "upright": 5 * (1 - uprightness(state.qpos[3:7])),
            "heading": 2 * state.qpos[6] ** 2,
            "posture": 0.02 * jnp.sum(state.qpos[7:] ** 2),
            "effort": 0.05 * jnp.sum(control**2),
        } | self._rest(state)

    def ended_well(self, states: State) -> Any:
        """It has covered seven tenths of the way, its torso is above 1 m, and it leans by less than 35 degrees.

        With `stop_at`, it leans by less than 20 degrees, and its torso moves by less than 0.3 m/s and 1 rad/s.
        """
        if self.stop_at is not None:
            qpos, qvel = states["qpos"], states["qvel"]
            is_still = ((qvel[..., :3] ** 2).sum(axis=-1) < 0.3**2) & ((qvel[..., 3:6] ** 2).sum(axis=-1) < 1)
            is_up = (qpos[..., 2] > 1.1) & (uprightness(qpos[..., 3:7]) > 0.94)
            return (qpos[..., 0] > 0.7 * self.speed * (self.stop_at - RUN_UP)) & is_up & is_still
        qpos, way = states["qpos"], self.speed * (self.horizon - RUN_UP / 2)
        return (qpos[..., 0] > 0.7 * way) & (qpos[..., 2] > 1.0) & (uprightness(qpos[..., 3:7]) > 0.82)


LISTING = Listing(name="humanoid-walk", env_id="cbo/HumanoidWalk-v0", task_class=HumanoidWalk)
