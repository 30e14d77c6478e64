"""What the tasks on real legged robots share: a speed along x, a rhythm of steps, and the test of a good gait."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from cbo_common import checks
from cbo_envs import costs
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.tasks.gymnasium_models import uprightness

FORWARD = np.array([1.0, 0, 0])
RUN_UP = 1.0  # seconds to reach the speed
FOOT_HEIGHT_WEIGHT, SLIP_WEIGHT = 5.0, 2.0
MOST_SLIP = 0.15  # m/s, as the root mean square over the feet and the time


@dataclasses.dataclass(frozen=True)
class Gait:
    """A robot's way to step."""

    feet: tuple[str, ...]  # geoms or bodies: all that may touch the floor
    soles: tuple[str, ...]  # a site on each
    sole_height: float  # of those sites when they bear weight
    places: tuple[tuple[float, float], ...]  # their x and y from the centre of mass, on average
    lift_offs: tuple[float, ...]  # for each foot, as shares of the period
    period: float
    swing: float  # the share of the period that a foot is in the air
    step_height: float
    height: float  # of the base
    place_weight: float  # low for a robot that must step aside to keep its balance


class SteadyGait(MujocoTask):
    """No cost knows the position or the horizon, so they serve a controller for as long as it runs."""

    gait: Gait

    def __init__(self, model: str, *, speed: float, **options: Any) -> None:
        self.speed = checks.finite("speed", speed)
        super().__init__(model, terminal_cost=self._keep_pace, **options)

    def _pace(self, time: Any) -> Any:
        return self.speed * jnp.minimum(time / RUN_UP, 1)

    def _velocity_error(self, state: MujocoState) -> Any:
        return state.com_velocity() - self._pace(state.time) * FORWARD

    def _footwork(self, state: MujocoState) -> Terms:
        gait = self.gait
        soles = jnp.stack([state.site(sole) for sole in gait.soles])
        rhythm = state.time, gait.period, gait.lift_offs, gait.swing
        lifts = (soles[:, 2] - gait.sole_height) / gait.step_height
        reaches = jnp.outer(costs.foot_reaches(*rhythm), self._pace(state.time) * FORWARD[:2])
        places = state.com()[:2] + np.array(gait.places) + reaches
        load = 0.1 * 9.81 * self.model.body_mass.sum()  # a soft foot touches long before it bears weight
        slips = jnp.stack([state.slip(foot, "floor", load=load) for foot in gait.feet])
        stray_force = costs.distance(state.contact_force_except("floor", gait.feet))
        return {
            "foot_height": FOOT_HEIGHT_WEIGHT * jnp.mean((lifts - costs.foot_lifts(*rhythm)) ** 2),
            "foot_place": gait.place_weight * costs.squared_distance(soles[:, :2], places) / len(soles),
            "slip": SLIP_WEIGHT * jnp.mean(slips**2),
            "forbidden_contact": 5.0 * (stray_force > 1),
        }

    def _keep_pace(self, state: MujocoState) -> Terms:
        """The last state is one more of the gait, so a plan gains nothing from a lunge."""
        return {
            "pace": 0.5 * costs.squared_distance(self._velocity_error(state))
            + 0.02 * costs.squared_distance(state.qvel[3:6])
            + 2 * costs.tilt(state.qpos[3:7]) ** 2
            + 10 * (state.qpos[2] - self.gait.height) ** 2
        }

    def succeeded(self, terms: Terms) -> Any:
        """The feet rise in their rhythm and hardly slip, and nothing else ever touches the floor."""
        shuffle = FOOT_HEIGHT_WEIGHT * self.gait.swing / 2 * self.horizon  # what feet that never rise pay
        return (
            (terms["foot_height"] < shuffle / 3)
            & (terms["slip"] < SLIP_WEIGHT * MOST_SLIP**2 * self.horizon)
            & (terms["forbidden_contact"] == 0)
        )

    def ended_well(self, states: State) -> Any:
        """It has come the way to within 15% and 10 cm, and is level, at its height and at its pace."""
        qpos, qvel, time = states["qpos"], states["qvel"], states["time"]
        pace = self._pace(time)
        way = pace * (time - jnp.minimum(time, RUN_UP) / 2)
        return (
            (jnp.hypot(qpos[..., 0] - way, qpos[..., 1]) < 0.1 + 0.15 * abs(way))
            & (abs(qpos[..., 2] / self.gait.height - 1) < 0.12)
            & (uprightness(qpos[..., 3:7]) > np.cos(np.radians(15)))
            & ((qvel[..., 0] - pace) ** 2 + qvel[..., 1] ** 2 + qvel[..., 2] ** 2 < 0.4**2)
        )
