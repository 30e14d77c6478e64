"""A pusher brings a T-shaped block to a pose: nothing moves without contact, and one push is not enough."""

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

REACH = 0.1  # metres from the block's centre to its corners: what a radian of error counts as


class PushT(MujocoTask):
    """Plans are the pusher's velocities. The coordinates are the block's x, y and yaw, and the pusher's x and y.

    The goal is a mocap body, so it can be moved and turned.
    """

    backends = ("simd", "simd32", "mujoco", "warp")  # MJX computes these contacts in its own way
    picture_view = View(center=(0.05, 0.03, 0), height=0.65, azimuth=90, elevation=-89)

    @passes_on(horizon=5.0, num_knots=40, max_timestep=0.0125)
    def __init__(
        self, *, block: ArrayLike = (0.15, 0.1, 2.0), pusher: ArrayLike = (-0.05, -0.1), **options: Any
    ) -> None:
        spec = mujoco.MjSpec.from_string(resources.files(__name__).joinpath("push_t.xml").read_text())
        start = [*checks.finite_array("block", block, (3,)), *checks.finite_array("pusher", pusher, (2,))]
        spec.add_key(name="start", qpos=start)
        super().__init__(
            spec,
            name="push-t",
            running_cost=self._push,
            terminal_cost=lambda state: {"goal": 30 * self._error(state)},
            keyframe="start",
            x0=0.0,
            **options,
        )

    def _error(self, state: MujocoState) -> Any:
        """About the distance that the block's corners have yet to go. It grows like a square within 5 mm."""
        offset, turn = _misses(state.qpos, state.mocap_pos, state.mocap_quat)
        return jnp.sqrt(offset + (2 * REACH) ** 2 * turn + 0.005**2) - 0.005

    def _push(self, state: MujocoState, control: Any) -> Terms:
        return {
            "pose": self._error(state),
            "reach": jnp.sum((state.qpos[:2] - state.qpos[3:]) ** 2),
            "effort": 0.1 * jnp.sum(control**2),
        }

    def ended_well(self, states: State) -> Any:
        """The block is within 2 cm and 0.1 rad of the goal, and slower than 5 cm/s."""
        offset, turn = _misses(states["qpos"], states["mocap_pos"], states["mocap_quat"])
        is_slow = (states["qvel"][..., :2] ** 2).sum(axis=-1) < 0.05**2
        return (offset < 0.02**2) & (turn < 0.05**2) & is_slow


def _misses(qpos: Any, mocap_pos: Any, mocap_quat: Any) -> tuple[Any, Any]:
    """The block's squared distance from the goal, and the squared sine of half the angle between them."""
    half_yaw, w, z = qpos[..., 2] / 2, mocap_quat[..., 0, 0], mocap_quat[..., 0, 3]
    offset = ((qpos[..., :2] - mocap_pos[..., 0, :2]) ** 2).sum(axis=-1)
    return offset, (jnp.sin(half_yaw) * w - jnp.cos(half_yaw) * z) ** 2


LISTING = Listing(
    name="push-t",
    env_id="cbo/PushT-v0",
    task_class=PushT,
    control_recipe={"timing": {"duration": 15.0, "interval": 0.1}},
)
