"""The Unitree G1 moves its pelvis to a goal: many dimensions and a terminal cost only."""

from importlib import resources
from typing import Any

import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.rendering.frames import Renderer
from cbo_envs.rendering.framing import View
from cbo_envs.rendering.robot import RobotRenderer
from cbo_envs.tasks.g1 import se3
from cbo_envs.tasks.listing import Listing, passes_on

# MJX solves for this many of the nearest contacts, in place of a slot for each of some 400 possible ones.
# That is exact while no more are active at once. Random and falling robots stay below half of it.
MJX_CONTACTS = 32


def plain_spec() -> mujoco.MjSpec:
    """The model as its file gives it."""
    return mujoco.MjSpec.from_string(resources.files(__name__).joinpath("g1.xml").read_text())


class G1Humanoid(MujocoTask):
    """Plans are joint targets. The cost is the squared se(3) twist from the goal to the final pelvis pose."""

    @passes_on(horizon=2.0, num_knots=6, max_timestep=0.005, sigma0=0.3, success_cost=0.01)
    def __init__(
        self,
        *,
        goal_distance: float = 0.4,
        start_height: float = 0.793,
        kp: float = 500.0,
        damping_ratio: float = 1.0,
        armature: float = 1.0,
        floor_friction: float = 1.0,
        self_collision: bool = True,
        **options: Any,
    ) -> None:
        spec = plain_spec()
        spec.body("pelvis").pos[2] = checks.positive("start_height", start_height)
        spec.geom("floor").friction[0] = checks.positive("floor_friction", floor_friction)
        hinges = spec.joints[1:]
        for joint, actuator in zip(hinges, spec.actuators, strict=True):
            joint.armature = checks.non_negative("armature", armature)
            actuator.set_to_position(
                kp=checks.positive("kp", kp), dampratio=checks.non_negative("damping_ratio", damping_ratio)
            )
        self_collision = checks.flag("self_collision", self_collision)
        for geom in spec.body("pelvis").find_all("geom"):
            geom.conaffinity = int(self_collision)
        # None of these changes the physics. One robot of a few shapes is one island and needs no midphase.
        # Fusing the fixed links would change it: a contact's softness depends on the body that it is on.
        off = mujoco.mjtDisableBit
        spec.option.disableflags |= int(off.mjDSBL_ISLAND) | int(off.mjDSBL_MIDPHASE) | int(off.mjDSBL_SENSOR)
        spec.add_numeric(name="max_contact_points", data=[MJX_CONTACTS])
        spec.add_key(name="start", ctrl=np.zeros(len(hinges)))

        self.goal = np.array([checks.finite("goal_distance", goal_distance), 0, start_height, 1, 0, 0, 0])
        low, high = np.array([joint.range for joint in hinges]).T
        super().__init__(
            spec,
            name="g1-humanoid",
            terminal_cost=self._pose_error,
            keyframe="start",
            bounds=(low, high),
            **options,
        )

    def _pose_error(self, state: MujocoState) -> dict[str, Any]:
        # The goal is not rotated, so the pose relative to it is a plain difference.
        twist = se3.log(state.qpos[:3] - self.goal[:3], state.qpos[3:7])
        return {"translation": twist[:3] @ twist[:3], "rotation": twist[3:] @ twist[3:]}

    def untuned_model(self) -> mujoco.MjModel:
        """The model of the file, at this task's time step. Options that change the robot are not applied."""
        model = plain_spec().compile()
        model.opt.timestep = self.timestep
        return model

    def renderer(self, width: int, height: int) -> Renderer:
        view = View(center=(self.goal[0] / 2, 0, 0.62), height=1.75, azimuth=115, elevation=-10)
        ghost = np.concatenate([self.goal, self.model.qpos0[7:]])
        return RobotRenderer(self.model, width, height, view=view, ghost_qpos=ghost, bones=True)


LISTING = Listing(
    name="g1-humanoid",
    env_id="cbo/G1Humanoid-v0",
    task_class=G1Humanoid,
    recipe={"max_evals": 30_000, "shared": {"population": 128}, "settings": {"sigma0_scale": 0.1, "ess": 6}},
)
