"""The Unitree G1 walks a distance, lifting its feet, and ends standing."""

import math
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.rendering.frames import Renderer
from cbo_envs.rendering.robot import RobotRenderer, View
from cbo_envs.tasks.g1 import plain_spec
from cbo_envs.tasks.gymnasium_models import solve_exactly, uprightness
from cbo_envs.tasks.listing import Listing, passes_on

# The standing pose, with bent knees and hanging arms. Other joints are at 0.
POSE = {"hip_pitch": -0.25, "knee": 0.5, "ankle_pitch": -0.25, "elbow": 1.0}
ARMS_OUT = 0.2
HEIGHT = 0.772  # of the pelvis in that pose
ANKLE_HEIGHT, HALF_STANCE = 0.035, 0.1
WAIT = 0.2  # seconds before the first step
SWING = 0.8  # the share of a step in which the foot is in the air


class G1Walk(MujocoTask):
    """Plans are joint targets. The cost follows a point that moves, and a rhythm of steps beside it."""

    @passes_on(horizon=4.0, num_knots=40, max_timestep=0.01)
    def __init__(
        self,
        *,
        distance: float = 1.5,
        speed: float = 0.5,
        direction: float = 0.0,
        step_time: float = 0.5,
        step_height: float = 0.08,
        **options: Any,
    ) -> None:
        self.distance = checks.positive("distance", distance)
        self.speed = checks.positive("speed", speed)
        angle = math.radians(checks.finite("direction", direction))
        self._along = np.array([math.cos(angle), math.sin(angle)])
        self._step_time = checks.positive("step_time", step_time)
        self._step_height = checks.non_negative("step_height", step_height)
        self._steps = math.ceil(self.distance / self.speed / self._step_time - 1e-9) + 1

        spec = solve_exactly(plain_spec())
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        hinges = spec.joints[1:]
        self._pose = np.array([_standing_angle(joint.name) for joint in hinges])
        self._is_leg = np.array([any(part in joint.name for part in ("pitch", "knee")) for joint in hinges])
        self._is_leg[12:] = False
        spec.add_key(name="standing", qpos=[0, 0, HEIGHT, 1, 0, 0, 0, *self._pose], ctrl=self._pose)
        super().__init__(
            spec,
            name="g1-walk",
            running_cost=self._walk,
            terminal_cost=self._keep_pace,
            keyframe="standing",
            bounds=tuple(np.array([joint.range for joint in hinges]).T),
            **options,
        )

    def _way(self, time: Any) -> Any:
        """How far the pelvis should have come. It sets off halfway through the first step."""
        return jnp.clip(self.speed * (time - WAIT - self._step_time / 2), 0, self.distance)

    def _velocity(self, time: Any) -> Any:
        return (self._way(time + 0.2) - self._way(time - 0.2)) / 0.4 * self._along

    def _foot_target(self, time: Any, side: int) -> Any:
        """Side 0, the left, takes the even steps. A foot lands where the pelvis will be in mid-stance."""
        steps_taken = (time - WAIT) / self._step_time
        step = 2 * jnp.floor((steps_taken - side) / 2) + side  # this foot's latest
        swing = jnp.clip((steps_taken - step) / SWING, 0, 1)
        lift_off, landing = (self._way(WAIT + (step + later) * self._step_time) for later in (-0.5, 1.5))
        way = lift_off + (landing - lift_off) * swing**2 * (3 - 2 * swing)
        is_walking = (step >= 0) & (step < self._steps)
        lift = is_walking * self._step_height * 4 * swing * (1 - swing)
        x, y = jnp.where(step < 0, 0, way) * self._along
        return jnp.stack([x, y + HALF_STANCE * (1 - 2 * side), ANKLE_HEIGHT + lift])

    def _walk(self, state: MujocoState, control: Any) -> Terms:
        time, joints = state.time, state.qpos[7:]
        feet = jnp.stack([state.body(f"{side}_ankle_roll_link") for side in ("left", "right")])
        misses = feet - jnp.stack([self._foot_target(time, side) for side in (0, 1)])
        return {
            "position": 5 * jnp.sum((state.qpos[:2] - self._way(time) * self._along) ** 2),
            "velocity": 0.5 * jnp.sum((state.qvel[:2] - self._velocity(time)) ** 2),
            "height": 30 * (state.qpos[2] - HEIGHT + 0.01) ** 2,
            "upright": 20 * jnp.sum(state.qpos[4:7] ** 2),
            "foot_height": 200 * jnp.sum(misses[:, 2] ** 2),
            "foot_place": 5 * jnp.sum(misses[:, :2] ** 2),
            "posture": jnp.sum(np.where(self._is_leg, 0.05, 0.5) * (joints - self._pose) ** 2),
        }

    def _keep_pace(self, state: MujocoState) -> Terms:
        """Once the distance is covered, the pace is rest."""
        slip = state.qvel[:2] - self._velocity(state.time)
        return {"pace": jnp.sum(slip**2) + state.qvel[2] ** 2 + 0.1 * jnp.sum(state.qvel[3:6] ** 2)}

    def ended_well(self, states: State) -> Any:
        """Within 20 cm of where it should be, up, tilted by less than 15 degrees, and within 0.3 m/s of its pace."""
        qpos, time = states["qpos"], states["time"][..., None]
        is_near = ((qpos[..., :2] - self._way(time) * self._along) ** 2).sum(axis=-1) < 0.2**2
        keeps_pace = ((states["qvel"][..., :2] - self._velocity(time)) ** 2).sum(axis=-1) < 0.3**2
        return is_near & (qpos[..., 2] > 0.7) & (uprightness(qpos[..., 3:7]) > 0.966) & keeps_pace

    def renderer(self, width: int, height: int) -> Renderer:
        if self.distance > 2:  # the camera follows
            return RobotRenderer(self.model, width, height, bones=True)
        x, y = self.distance / 2 * self._along
        view = View(center=(x, y, 0.66), height=1.9, azimuth=105, elevation=-10)
        return RobotRenderer(self.model, width, height, view=view, bones=True)


def _standing_angle(joint: str) -> float:
    side, _, part = joint.removesuffix("_joint").partition("_")
    if part == "shoulder_roll":
        return ARMS_OUT if side == "left" else -ARMS_OUT
    return POSE.get(part, 0.0)


LISTING = Listing(
    name="g1-walk",
    env_id="cbo/G1Walk-v0",
    task_class=G1Walk,
    control_recipe={"options": {"distance": 100.0}, "timing": {"duration": 10.0, "interval": 0.04}},
)
