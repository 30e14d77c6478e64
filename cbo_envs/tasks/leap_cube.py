"""Menagerie's LEAP hand turns a cube to a goal orientation.

The shapes are Menagerie's. Its contacts are nearly rigid and its motors have no limit, so the figures for both, and the
palm's tilt, are those of MuJoCo Playground, whose policies run on the real hand.
"""

import itertools
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np

from cbo_envs import costs
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.models import menagerie
from cbo_envs.rendering.framing import View
from cbo_envs.tasks.listing import Listing, passes_on

POSE = np.array([0.8, 0, 0.8, 0.8] * 3 + [0.8, 0.8, 0.8, 0])
HALF_SIDE, NEST = 0.035, np.array([-0.006, 0.029, 0.176])  # where the cube lies in the hand
RESTING = (0.985, 0.0, 0.172, 0.0)  # level with the palm
REACHED, DROPPED = 0.4, 0.09  # radians from the goal, and metres from the nest
FACE_COLOURS = (
    (0.9, 0.2, 0.2),
    (1, 0.6, 0.1),
    (0.2, 0.7, 0.3),
    (0.2, 0.4, 0.9),
    (0.95, 0.95, 0.95),
    (1, 0.9, 0.2),
)


class LeapCube(MujocoTask):
    """Plans are joint targets. The seed turns the goal, a mocap body. Move it, and a controller follows."""

    backends = ("simd", "simd32", "mujoco", "warp")
    picture_view = View(center=(0.0, 0.09, 0.15), height=0.4, azimuth=200, elevation=-40)

    @passes_on(horizon=4.0, num_knots=40, max_timestep=0.01)
    def __init__(self, **options: Any) -> None:
        super().__init__(
            _scene(), name="leap-cube", running_cost=self._turn, qpos=[*POSE, *NEST, *RESTING], **options
        )

    def start(self, rng: np.random.Generator) -> State:
        goal = rng.normal(size=(1, 4))
        return super().start(rng) | {"mocap_quat": goal / np.linalg.norm(goal)}

    def _turn(self, state: MujocoState, control: Any) -> Terms:
        away = costs.distance(state.qpos[16:19], NEST)
        return {
            "orientation": costs.rotation_distance(state.qpos[19:], state.mocap_quat[0]),
            "position": 200 * away**2 + 4000 * costs.outside(away, high=0.025) ** 2,
            "posture": 0.02 * costs.squared_distance(state.qpos[:16], POSE),
        }

    def is_in_hand(self, states: State) -> Any:
        return ((states["qpos"][..., 16:19] - NEST) ** 2).sum(axis=-1) < DROPPED**2

    def ended_well(self, states: State) -> Any:
        """The cube is in the hand, and within 0.4 rad of the goal."""
        cosine = (states["qpos"][..., 19:] * states["mocap_quat"][..., 0, :]).sum(axis=-1)
        return self.is_in_hand(states) & (jnp.abs(cosine) > np.cos(REACHED / 2))


def _scene() -> mujoco.MjSpec:
    spec = mujoco.MjSpec.from_file(str(menagerie.locate(Path("leap_hand/scene_right.xml"))))
    spec.option.timestep, spec.option.cone, spec.option.impratio = 0.01, mujoco.mjtCone.mjCONE_PYRAMIDAL, 1
    spec.body("palm").quat = [0, 1, 0, -0.175]
    for joint in spec.joints:
        joint.damping[0], joint.armature, joint.frictionloss = 0.2, 0.0015, 0.02
        joint.actfrcrange = [-0.22, 0.22]
    for geom in spec.geoms:
        geom.solref, geom.solimp = [0.02, 1.5], [0.9, 0.99, 0.001, 0.5, 2]
        if geom.contype and geom.parent.name != "world":  # of the hand's own parts, only the tips meet others
            is_tip = geom.name.endswith("_tip")
            geom.contype, geom.conaffinity = (3, 2) if is_tip else (1, 0)
            geom.friction[0] = 0.7 if is_tip else 0.2
    cube = spec.worldbody.add_body(name="cube", pos=NEST)
    cube.add_freejoint(name="cube")
    box = mujoco.mjtGeom.mjGEOM_BOX
    cube.add_geom(
        type=box, size=[HALF_SIDE] * 3, mass=0.108, friction=[0.3, 0.05, 0.0001], rgba=[0.1, 0.1, 0.1, 1]
    )
    goal = spec.worldbody.add_body(name="goal", mocap=True, pos=NEST + np.array([0, 0.17, 0]))
    for body in (cube, goal):
        for (axis, side), colour in zip(itertools.product(np.eye(3), (-1, 1)), FACE_COLOURS, strict=True):
            size, pos = (HALF_SIDE - 0.002) * (1 - axis) + 0.0005 * axis, side * HALF_SIDE * axis
            body.add_geom(type=box, size=size, pos=pos, rgba=[*colour, 1], mass=0, contype=0, conaffinity=0)
    return spec


LISTING = Listing(
    name="leap-cube",
    env_id="cbo/LeapCube-v0",
    task_class=LeapCube,
    control_recipe={
        "timing": {"duration": 8.0, "interval": 0.05},
        # The fingers are slow, and must let go to get on: so it looks far ahead, with noise that stays wide.
        "settings": {"iterations": 1, "population": 80, "lookahead": 1.0, "sigma0": 0.6},
    },
    downloaded_controls=16,
)
