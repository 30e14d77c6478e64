"""An arm picks up a ball and holds it at a goal in the air: a reach, a grasp and a carry, in that order."""

from importlib import resources
from typing import Any

import jax.numpy as jnp
import mujoco
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.rendering.framing import View
from cbo_envs.tasks.listing import Listing, passes_on

READY = (0.0, 0.4, 1.6, 1.1, 0.055)  # the four joints, and each finger's distance from the middle
BALL_RADIUS = 0.03
PINCHED = 0.05  # the distance between the pads with the ball held firmly


class ArmLift(MujocoTask):
    """Plans are joint targets. The ball's coordinates follow the arm's six. The goal is a mocap body."""

    backends = ("simd", "simd32", "mujoco", "warp")  # MJX computes these contacts in its own way
    picture_view = View(center=(0.25, 0.05, 0.2), height=0.9, azimuth=155, elevation=-20)

    @passes_on(horizon=3.0, num_knots=20, max_timestep=0.01)
    def __init__(
        self, *, ball: ArrayLike = (0.35, -0.15), goal: ArrayLike = (0.3, 0.25, 0.25), **options: Any
    ) -> None:
        spec = mujoco.MjSpec.from_string(resources.files(__name__).joinpath("arm_lift.xml").read_text())
        spec.body("goal").pos = checks.finite_array("goal", goal, (3,))
        spec.body("ball").pos = [*checks.finite_array("ball", ball, (2,)), BALL_RADIUS]
        spec.add_key(name="ready", qpos=[*READY, READY[-1], *spec.body("ball").pos, 1, 0, 0, 0], ctrl=READY)
        super().__init__(
            spec,
            name="arm-lift",
            running_cost=self._carry,
            terminal_cost=self._hold,
            keyframe="ready",
            **options,
        )

    def _carry(self, state: MujocoState, control: Any) -> Terms:
        ball, left, right = state.body("ball"), state.site("left_pad"), state.site("right_pad")
        return {
            "reach": 2 * _distance((left + right) / 2, ball),
            "grasp": 2
            * jnp.maximum(jnp.linalg.norm(left - ball) + jnp.linalg.norm(right - ball) - PINCHED, 0),
            "carry": _distance(ball, state.body("goal")),
            "speed": 0.01 * jnp.sum(state.qvel[:4] ** 2),
        }

    def _hold(self, state: MujocoState) -> Terms:
        return {
            "goal": 10 * _distance(state.body("ball"), state.body("goal")),
            "rest": jnp.sum(state.qvel[6:9] ** 2),
        }

    def ended_well(self, states: State) -> Any:
        """The ball is within 4 cm of the goal, and slower than 0.2 m/s."""
        is_near = ((states["qpos"][..., 6:9] - states["mocap_pos"][..., 0, :]) ** 2).sum(axis=-1) < 0.04**2
        return is_near & ((states["qvel"][..., 6:9] ** 2).sum(axis=-1) < 0.2**2)


def _distance(a: Any, b: Any) -> Any:
    """It grows like a square within 1 cm."""
    return jnp.sqrt(jnp.sum((a - b) ** 2) + 0.01**2) - 0.01


LISTING = Listing(name="arm-lift", env_id="cbo/ArmLift-v0", task_class=ArmLift)
