"""Menagerie's Unitree Go1 trots, with its own servos, limits and solver."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from cbo_envs import costs
from cbo_envs.core.limits import Limits
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.task import Terms
from cbo_envs.tasks.listing import Listing, passes_on
from cbo_envs.tasks.steady_gait import Gait, SteadyGait

FEET = ("FR", "FL", "RR", "RL")
POSE = np.tile([0.0, 0.9, -1.8], 4)  # the keyframe "home"
POSTURE_WEIGHTS = np.tile([0.2, 0.01, 0.01], 4)


class Go1Trot(SteadyGait):
    """Plans are joint targets."""

    gait = Gait(
        feet=FEET,
        soles=FEET,
        sole_height=0.01,
        places=((0.19, -0.127), (0.19, 0.127), (-0.19, -0.127), (-0.19, 0.127)),
        lift_offs=(0.0, 0.5, 0.5, 0.0),
        period=0.48,
        swing=0.45,
        step_height=0.06,
        height=0.27,
        place_weight=60.0,
    )

    @passes_on(horizon=3.2, num_knots=40, max_timestep=None, interpolation="linear", speed=0.8)
    def __init__(self, **options: Any) -> None:
        super().__init__("unitree_go1", name="go1-trot", running_cost=self._trot, keyframe="home", **options)

    def _trot(self, state: MujocoState, control: Any) -> Terms:
        return self._footwork(state) | {
            "velocity": np.array([8.0, 2.0, 1.0]) @ self._velocity_error(state) ** 2,
            "height": 50 * (state.qpos[2] - self.gait.height) ** 2,
            "upright": 20 * costs.squared_distance(state.qpos[4:7]),
            "calm": 0.01 * costs.squared_distance(state.qvel[3:6]),
            "posture": jnp.sum(POSTURE_WEIGHTS * (state.qpos[7:] - POSE) ** 2),
            "effort": 1e-5 * costs.squared_distance(state.actuator_force),
        }


LISTING = Listing(
    name="go1-trot",
    env_id="cbo/Go1Trot-v0",
    task_class=Go1Trot,
    control_recipe={"timing": {"duration": 10.0, "interval": 0.04}},
    downloaded_controls=12,
)
WITHIN_LIMITS = LISTING.within(Limits(torque=0.9))
