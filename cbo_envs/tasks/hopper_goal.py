"""Gymnasium's hopper reaches a goal that only the terminal cost knows of."""

from typing import Any

import jax.numpy as jnp

from cbo_common import checks
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.tasks.gymnasium_models import MARKER, gymnasium_spec
from cbo_envs.tasks.listing import Listing, passes_on

HEIGHT = 1.2  # of the torso


class HopperGoal(MujocoTask):
    """Plans are motor torques. The first three coordinates are the torso's x, z and pitch."""

    @passes_on(horizon=4.0, num_knots=40, max_timestep=0.01)
    def __init__(self, *, goal_distance: float = 2.0, **options: Any) -> None:
        self.goal_distance = checks.finite("goal_distance", goal_distance)
        spec = gymnasium_spec("hopper.xml")
        spec.worldbody.add_geom(name="goal", size=[0.12, 0, 0], pos=[self.goal_distance, 0, HEIGHT], **MARKER)
        super().__init__(
            spec,
            name="hopper-goal",
            running_cost=self._stay_up,
            terminal_cost=self._arrive,
            x0=0.0,
            **options,
        )

    def _stay_up(self, state: MujocoState, control: Any) -> Terms:
        return {
            "height": 5 * (state.qpos[1] - HEIGHT) ** 2,
            "upright": state.qpos[2] ** 2,
            "effort": 0.02 * jnp.sum(control**2),
        }

    def _arrive(self, state: MujocoState) -> Terms:
        return {
            "goal": 3 * (state.qpos[0] - self.goal_distance) ** 2,
            "pose": 5 * (state.qpos[1] - HEIGHT) ** 2 + state.qpos[2] ** 2,
            "rest": 0.3 * jnp.sum(state.qvel[:3] ** 2),
        }

    def ended_well(self, states: State) -> Any:
        """Within 20 cm of the goal, up, and slower than 0.5 m/s."""
        x, z, pitch = (states["qpos"][..., index] for index in range(3))
        is_slow = (states["qvel"][..., :2] ** 2).sum(axis=-1) < 0.5**2
        return (abs(x - self.goal_distance) < 0.2) & (z > 1.0) & (abs(pitch) < 0.4) & is_slow


LISTING = Listing(name="hopper-goal", env_id="cbo/HopperGoal-v0", task_class=HopperGoal)
