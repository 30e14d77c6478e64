"""Gymnasium's ant reaches a goal behind it, and stops there."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.tasks.gymnasium_models import MARKER, gymnasium_spec, uprightness
from cbo_envs.tasks.listing import Listing, passes_on

HEIGHT = 0.55  # of the torso
STANDING = (0, 0, HEIGHT, 1, 0, 0, 0, 0, 1, 0, -1, 0, -1, 0, 1)  # qpos0 has the ankles beyond their limits


class AntGoal(MujocoTask):
    """Plans are motor torques. The ant faces +x. The goal is a mocap body, so it can be moved."""

    @passes_on(horizon=4.0, num_knots=40, max_timestep=0.01)
    def __init__(self, *, goal: ArrayLike = (-3.0, 1.0), **options: Any) -> None:
        spec = gymnasium_spec("ant.xml")
        place = [*checks.finite_array("goal", goal, (2,)), HEIGHT]
        spec.worldbody.add_body(name="goal", mocap=True, pos=place).add_geom(size=[0.2, 0, 0], **MARKER)
        spec.add_key(name="standing", qpos=np.array(STANDING, float))
        super().__init__(
            spec,
            name="ant-goal",
            running_cost=self._approach,
            terminal_cost=self._arrive,
            keyframe="standing",
            x0=0.0,
            **options,
        )

    def _distance(self, state: MujocoState) -> Any:
        """To the goal. It grows like a square within 10 cm."""
        return jnp.sqrt(jnp.sum((state.qpos[:2] - state.mocap_pos[0, :2]) ** 2) + 0.1**2) - 0.1

    def _approach(self, state: MujocoState, control: Any) -> Terms:
        return {
            "distance": 0.2 * self._distance(state),
            "height": 2 * (state.qpos[2] - HEIGHT) ** 2,
            "upright": 2 * (1 - uprightness(state.qpos[3:7])),
            "effort": 0.02 * jnp.sum(control**2),
        }

    def _arrive(self, state: MujocoState) -> Terms:
        return {"goal": 3 * self._distance(state), "rest": 0.1 * jnp.sum(state.qvel[:6] ** 2)}

    def ended_well(self, states: State) -> Any:
        """Within 30 cm of the goal, tilted by less than 25 degrees, and slower than 0.5 m/s."""
        qpos = states["qpos"]
        is_near = ((qpos[..., :2] - states["mocap_pos"][..., 0, :2]) ** 2).sum(axis=-1) < 0.3**2
        is_slow = (states["qvel"][..., :3] ** 2).sum(axis=-1) < 0.5**2
        return is_near & (uprightness(qpos[..., 3:7]) > 0.9) & is_slow


LISTING = Listing(
    name="ant-goal",
    env_id="cbo/AntGoal-v0",
    task_class=AntGoal,
    control_recipe={"timing": {"duration": 6.0, "interval": 0.05}},
)
