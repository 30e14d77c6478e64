"""Menagerie's Panda lifts a cube from a random place to a random goal.

It is the model `mjx_scene.xml`, with its own servos and pads. The wrist of `scene.xml` chatters at any step above 2 ms.
"""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np

from cbo_envs import costs
from cbo_envs.core.limits import Limits
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.core.waypoints import Waypoint, plan_through
from cbo_envs.models import menagerie
from cbo_envs.rendering.framing import View
from cbo_envs.tasks.listing import Listing, passes_on

READY = (0.0, 0.0, 0.0, -2.1, 0.0, 2.1, 0.785, 0.04, 0.04)  # the hand points down, 0.3 m above the floor
# From Franka's data sheet.
SPEED_LIMITS = {f"joint{number}": 2.175 if number < 5 else 2.61 for number in range(1, 8)}
FINGERS, GRIPPER = ("left_finger", "right_finger"), "actuator8"
HALF_SIDE = 0.02
CUBE_PLACES, GOAL_PLACES = ((0.4, -0.2), (0.6, 0.2)), ((0.35, -0.25, 0.15), (0.6, 0.25, 0.35))
CUBE, CUBE_SPEEDS = slice(9, 12), slice(9, 12)  # in qpos and qvel
ABOVE, THERE, CLOSED, ARRIVED = 0.22, 0.4, 0.58, 0.85  # the first plan's times, as shares of the horizon


class PandaPick(MujocoTask):
    """Plans are joint targets and the gripper's opening. The seed places the cube and the goal, a mocap body."""

    backends = ("simd", "simd32", "mujoco", "warp")
    picture_view = View(center=(0.35, 0.0, 0.3), height=1.1, azimuth=140, elevation=-20)

    @passes_on(horizon=3.0, num_knots=20, max_timestep=None, interpolation="linear")
    def __init__(self, **options: Any) -> None:
        spec = mujoco.MjSpec.from_file(str(menagerie.locate(Path("franka_emika_panda/mjx_scene.xml"))))
        # MuJoCo's defaults, in place of a solver that is cut short.
        spec.option.iterations, spec.option.ls_iterations = 100, 50
        box = {"type": mujoco.mjtGeom.mjGEOM_BOX, "size": [HALF_SIDE] * 3}
        cube = spec.worldbody.add_body(name="cube", pos=[0.5, 0, HALF_SIDE])
        cube.add_freejoint(name="cube")
        cube.add_geom(rgba=[0.9, 0.45, 0.1, 1], solref=[0.01, 1], **box)
        goal = spec.worldbody.add_body(name="goal", mocap=True, pos=[0.5, 0, 0.25])
        goal.add_geom(rgba=[0.2, 0.8, 0.3, 0.35], contype=0, conaffinity=0, **box)
        super().__init__(
            spec,
            name="panda-pick",
            running_cost=self._pick,
            terminal_cost=self._hold,
            qpos=[*READY, *cube.pos, 1, 0, 0, 0],
            **options,
        )

    def start(self, rng: np.random.Generator) -> State:
        place = rng.uniform(*CUBE_PLACES)
        heading = rng.uniform(-1, 1) * np.pi / 4
        goal = rng.uniform(*GOAL_PLACES)
        state = super().start(rng)
        state["qpos"][9:] = [*place, HALF_SIDE, np.cos(heading / 2), 0, 0, np.sin(heading / 2)]
        return state | {"mocap_pos": goal[None]}

    def first_plan(self, start: State) -> np.ndarray:
        cube, (cosine, _, _, sine) = start["qpos"][CUBE], start["qpos"][12:]
        down, length = (0, cosine, sine, 0), max(self.horizon, 3.0)
        waypoints = [
            Waypoint(ABOVE * length, cube + np.array([0, 0, 0.1]), down),
            Waypoint(THERE * length, cube),
            Waypoint((THERE + 0.04) * length, controls={GRIPPER: 0}),
            Waypoint(CLOSED * length),
            Waypoint(ARRIVED * length, start["mocap_pos"][0]),
        ]
        return plan_through(self, "gripper", waypoints, start)

    def _is_grasped(self, state: MujocoState) -> Any:
        left, right = (costs.distance(state.contact_force(finger, "cube")) > 0.3 for finger in FINGERS)
        return left & right

    def _pick(self, state: MujocoState, control: Any) -> Terms:
        to_cube = costs.distance(state.site("gripper"), state.body("cube"))
        to_goal = costs.distance(state.body("cube"), state.body("goal"))
        hand = sum(costs.distance(state.contact_force("floor", part)) for part in (*FINGERS, "hand"))
        return costs.in_stages(
            ({"reach": 0.6 + to_cube}, self._is_grasped(state)),
            {"carry": to_goal + 5 * costs.smooth_abs(to_cube, 0.005)},
        ) | {
            "floor": 100.0 * (hand > 0),
            "overspeed": 100 * jnp.sum(costs.outside(state.speed_excess(SPEED_LIMITS), high=0)),
            "calm": 0.1 * costs.squared_distance(state.qvel[:7])
            + 2 * costs.squared_distance(state.qvel[CUBE_SPEEDS]) * (state.qpos[11] < 1.5 * HALF_SIDE),
        }

    def _hold(self, state: MujocoState) -> Terms:
        return {
            "goal": 20 * costs.smooth_abs(costs.distance(state.body("cube"), state.body("goal")), 0.005),
            "rest": 5 * costs.squared_distance(state.qvel[CUBE_SPEEDS]),
            "dropped": 2.0 * ~self._is_grasped(state),
        }

    def succeeded(self, terms: Terms) -> Any:
        """Both fingers hold the cube, the hand never touched the floor, and no joint was too fast."""
        return (terms["dropped"] == 0) & (terms["floor"] == 0) & (terms["overspeed"] == 0)

    def ended_well(self, states: State) -> Any:
        """The cube is within 3 cm of the goal, and slower than 0.1 m/s."""
        is_near = ((states["qpos"][..., CUBE] - states["mocap_pos"][..., 0, :]) ** 2).sum(axis=-1) < 0.03**2
        return is_near & ((states["qvel"][..., CUBE_SPEEDS] ** 2).sum(axis=-1) < 0.1**2)


LISTING = Listing(name="panda-pick", env_id="cbo/PandaPick-v0", task_class=PandaPick, downloaded_controls=8)
WITHIN_LIMITS = LISTING.within(Limits(torque=0.9, speed=SPEED_LIMITS))
