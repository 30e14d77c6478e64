"""Menagerie's Unitree Go1 jumps onto a box, within its limits."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs import costs
from cbo_envs.core.limits import Limits
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.models import menagerie
from cbo_envs.rendering.framing import View
from cbo_envs.tasks.go1_trot import FEET, POSE
from cbo_envs.tasks.gymnasium_models import uprightness
from cbo_envs.tasks.listing import Listing, passes_on

EDGE, LENGTH, WIDTH = 0.4, 0.9, 0.9  # of the box. Its near edge is 21 cm ahead of the front feet
GOAL, STANDING = EDGE + 0.35, 0.27  # the trunk's x there, and its height above the ground
FOOT_PLACES = np.array([(0.19, -0.127), (0.19, 0.127), (-0.19, -0.127), (-0.19, 0.127)])
FOOT_RADIUS, NEAR = 0.023, 0.12
ROOM = np.repeat([0.1, 0.1, 0.08, 0.06, 0.08], [1, 4, 4, 4, 4])  # for the head, hips, knees, shins and feet


class Go1Jump(MujocoTask):
    """Plans are joint targets. The cost says where it should be, and nothing of how or when to get there."""

    picture_view = View(center=(0.45, 0.0, 0.35), height=1.3, azimuth=75, elevation=-10)

    @passes_on(
        horizon=2.0,
        num_knots=25,
        max_timestep=0.004,
        interpolation="linear",
        limits=Limits(torque=0.9, at_rest=True),
    )
    def __init__(self, *, height: float = 0.25, **options: Any) -> None:
        self.height = checks.positive("height", height)
        spec = mujoco.MjSpec.from_file(str(menagerie.locate(Path("unitree_go1/scene.xml"))))
        spec.worldbody.add_geom(
            name="box",
            type=mujoco.mjtGeom.mjGEOM_BOX,
            size=[LENGTH / 2, WIDTH / 2, self.height / 2],
            pos=[EDGE + LENGTH / 2, 0, self.height / 2],
            rgba=[0.75, 0.55, 0.3, 1],
        )
        super().__init__(
            spec,
            name="go1-jump",
            running_cost=self._jump,
            keyframe="home",
            constraints=self._on_its_feet,
            terminal_constraints=self._on_the_box,
            **options,
        )

    def _from_their_places(self, state: MujocoState) -> Any:
        places = np.column_stack([FOOT_PLACES + np.array([GOAL, 0]), np.full(4, self.height + FOOT_RADIUS)])
        return jnp.stack([state.site(foot) for foot in FEET]) - places

    def _crowding(self, state: MujocoState) -> Any:
        """How much too near its head, hips, knees and shins are to the ground, and its feet to the box's face."""
        hips, knees = (
            jnp.stack([state.body(f"{foot}_{link}") for foot in FEET]) for link in ("thigh", "calf")
        )
        feet = jnp.stack([state.site(foot) for foot in FEET])
        points = jnp.vstack([state.site("head"), hips, knees, (knees + feet) / 2])
        half = np.array([LENGTH, WIDTH, self.height]) / 2
        gaps = jnp.abs(points - np.array([EDGE + half[0], 0, half[2]])) - half
        from_the_box = jnp.linalg.norm(jnp.maximum(gaps, 0), axis=1) + jnp.minimum(gaps.max(axis=1), 0)
        from_the_face = jnp.hypot(feet[:, 0] - EDGE, jnp.maximum(feet[:, 2] - self.height, 0))
        return costs.outside(jnp.append(jnp.minimum(from_the_box, points[:, 2]), from_the_face), low=ROOM)

    def _jump(self, state: MujocoState, control: Any) -> Terms:
        return {
            "trunk": 2 * costs.distance(state.qpos[:3], np.array([GOAL, 0, self.height + STANDING])),
            "feet": 2 * jnp.mean(jnp.linalg.norm(self._from_their_places(state), axis=1)),
            "room": 2000 * jnp.sum(self._crowding(state) ** 2),
            "upright": 4 * costs.squared_distance(state.qpos[4:7], 0.0),
            "posture": 0.1 * jnp.sum(np.tile([5, 1, 1], 4) * (state.qpos[7:] - POSE) ** 2),
            "calm": 1e-3 * costs.squared_distance(state.qvel[6:]),
        }

    def _on_its_feet(self, state: MujocoState, control: Any) -> Terms:
        forces = [costs.distance(state.contact_force_except(ground, FEET)) for ground in ("floor", "box")]
        return {"only feet touch": jnp.stack(forces) - 1}

    def _on_the_box(self, state: MujocoState) -> Terms:
        errors = self._from_their_places(state)
        return {
            "on the box": jnp.append(jnp.linalg.norm(errors[:, :2], axis=1) - NEAR, abs(errors[:, 2]) - 0.03)
        }

    def ended_well(self, states: State) -> Any:
        """It stands level on the box."""
        qpos = states["qpos"]
        is_there = jnp.hypot(qpos[..., 0] - GOAL, qpos[..., 1]) < 0.2
        return is_there & (qpos[..., 2] > self.height + 0.7 * STANDING) & (uprightness(qpos[..., 3:7]) > 0.95)


LISTING = Listing(name="go1-jump", env_id="cbo/Go1Jump-v0", task_class=Go1Jump, downloaded_controls=12)
