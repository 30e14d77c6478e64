"""The option `stop_at` of Gymnasium's walkers. A plan that must end at rest cannot end in a lunge."""

from typing import Any

import jax.numpy as jnp
import mujoco

from cbo_common import checks
from cbo_envs import costs
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import Terms

RUN_UP = 1.0  # seconds to reach the speed, and to lose it


def pace(time: Any, stop_at: float | None) -> Any:
    """The share of the full speed that is asked for."""
    rising = jnp.minimum(time / RUN_UP, 1)
    return rising if stop_at is None else rising * jnp.clip((stop_at - time) / RUN_UP, 0, 1)


class Walker(MujocoTask):
    """It is asked for a `speed` along x, and to stand from `stop_at` on."""

    feet: tuple[str, str]  # geoms

    def __init__(self, model: mujoco.MjSpec, *, speed: float, stop_at: float | None, **options: Any) -> None:
        self.speed, self.stop_at = checks.positive("speed", speed), stop_at
        if stop_at is not None and checks.finite("stop_at", stop_at) < 2 * RUN_UP:
            raise ValueError(
                f"stop_at must be at least {2 * RUN_UP:g} s, to speed up and slow down, got {stop_at!r}."
            )
        super().__init__(model, terminal_cost=None if stop_at is None else self._rest, x0=0.0, **options)

    def _rest(self, state: MujocoState) -> Terms:
        """From `stop_at` on, it should stand upright and still on both feet, with its weight between them."""
        if self.stop_at is None:
            return {}
        places = jnp.stack([state.geom(foot) for foot in self.feet])
        balance = costs.squared_distance(state.com()[:2], places[:, :2].mean(axis=0))
        lifted = costs.squared_distance(costs.outside(places[:, 2], high=0.08))
        motion = costs.squared_distance(state.com_velocity()) + 0.005 * costs.squared_distance(state.qvel)
        lean, spin = costs.tilt(state.orientation("torso")), costs.distance(state.angular_velocity("torso"))
        unrest = 2 * motion + 20 * balance + 50 * lifted + 3 * lean**2 + 0.1 * spin**2
        return {"rest": (state.time > self.stop_at - 1e-4) * unrest}
