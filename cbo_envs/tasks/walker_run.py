"""Gymnasium's planar walker runs: a robot that falls within a second, with a cost at every step."""

from typing import Any

import jax.numpy as jnp

from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.task import State, Terms
from cbo_envs.tasks.gymnasium_models import gymnasium_spec
from cbo_envs.tasks.listing import Listing, passes_on
from cbo_envs.tasks.stopping import RUN_UP, Walker, pace

HEIGHT = 1.2  # of the torso


class WalkerRun(Walker):
    """Plans are motor torques. The first three coordinates are the torso's x, z and pitch."""

    feet = ("foot_geom", "foot_left_geom")

    @passes_on(horizon=3.0, num_knots=40, max_timestep=0.0075, speed=2.5, stop_at=None)
    def __init__(self, **options: Any) -> None:
        super().__init__(
            gymnasium_spec("walker2d_v5.xml"), name="walker-run", running_cost=self._run, **options
        )

    def _run(self, state: MujocoState, control: Any) -> Terms:
        return {
            "speed": (state.qvel[0] - self.speed * pace(state.time, self.stop_at)) ** 2,
            "height": 10 * (state.qpos[1] - HEIGHT) ** 2,
            "upright": 3 * state.qpos[2] ** 2,
            "effort": 0.02 * jnp.sum(control**2),
        } | self._rest(state)

    def ended_well(self, states: State) -> Any:
        """It has covered four fifths of the way, and is up.

        With `stop_at`, it leans by less than 0.35 rad, and its torso moves by less than 0.3 m/s and 1 rad/s.
        """
        x, z, pitch = (states["qpos"][..., index] for index in range(3))
        if self.stop_at is not None:
            qvel = states["qvel"]
            is_still = ((qvel[..., :2] ** 2).sum(axis=-1) < 0.3**2) & (abs(qvel[..., 2]) < 1)
            return (
                (x > 0.8 * self.speed * (self.stop_at - RUN_UP)) & (z > 1.0) & (abs(pitch) < 0.35) & is_still
            )
        way = self.speed * (self.horizon - RUN_UP / 2)
        return (x > 0.8 * way) & (z > 0.9) & (abs(pitch) < 0.7)


LISTING = Listing(name="walker-run", env_id="cbo/WalkerRun-v0", task_class=WalkerRun)
