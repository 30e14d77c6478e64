"""Menagerie's Unitree G1 walks, with its own servos, limits and solver."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from cbo_envs import costs
from cbo_envs.core.limits import Limits
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.task import Terms
from cbo_envs.tasks.listing import Listing, passes_on
from cbo_envs.tasks.steady_gait import Gait, SteadyGait

KEYFRAME = "knees_bent"
# Hip pitch, roll and yaw, knee, ankle pitch and roll; then the waist and the arms.
POSTURE_WEIGHTS = np.array([0.05, 0.5, 0.5, 0.05, 0.05, 0.2] * 2 + [1.0] * 3 + [0.2] * 14)


class UnitreeG1Walk(SteadyGait):
    """Plans are joint targets."""

    gait = Gait(
        feet=("left_ankle_roll_link", "right_ankle_roll_link"),
        soles=("left_foot", "right_foot"),
        sole_height=0.0,
        places=((0.0, 0.1), (0.0, -0.1)),
        lift_offs=(0.25, 0.75),
        period=0.8,
        swing=0.4,
        step_height=0.08,
        height=0.75,
        place_weight=20.0,
    )

    @passes_on(horizon=4.0, num_knots=40, max_timestep=None, interpolation="linear", speed=0.5)
    def __init__(self, **options: Any) -> None:
        super().__init__(
            "unitree_g1", name="unitree-g1-walk", running_cost=self._walk, keyframe=KEYFRAME, **options
        )

    def _walk(self, state: MujocoState, control: Any) -> Terms:
        pose = self.model.key(KEYFRAME).qpos[7:].copy()
        turns = [state.orientation(body)[1:] for body in ("pelvis", "torso_link")]
        foot_turns = [state.orientation(foot)[1:] for foot in self.gait.feet]
        return self._footwork(state) | {
            "velocity": np.array([5.0, 0.5, 0.5]) @ self._velocity_error(state) ** 2,
            "height": 30 * (state.qpos[2] - self.gait.height) ** 2,
            "upright": 10 * costs.squared_distance(jnp.stack(turns)),
            "flat_feet": 2 * costs.squared_distance(jnp.stack(foot_turns)),
            "posture": jnp.sum(POSTURE_WEIGHTS * (state.qpos[7:] - pose) ** 2),
            "calm": 5e-4 * costs.squared_distance(state.qvel[6:]),
        }


LISTING = Listing(
    name="unitree-g1-walk",
    env_id="cbo/UnitreeG1Walk-v0",
    task_class=UnitreeG1Walk,
    control_recipe={"timing": {"duration": 10.0, "interval": 0.04}},
    downloaded_controls=29,
)
WITHIN_LIMITS = LISTING.within(Limits(torque=0.9))
