"""What a policy follows: a feasible motion from standing to standing, with its commands and gains."""

import dataclasses
import functools

import numpy as np
from scipy.spatial.transform import Rotation

from cbo_envs.export.derived import GROUPS, derived_channels
from cbo_track.learning.standing import feet_of
from cbo_track.method.target import Target
from cbo_track.robots.robot import Robot

SETTLING = 25  # commands, in which the plan's end becomes the standing pose
ANCHOR = "torso_link"  # where the robot has one. Otherwise its base


@dataclasses.dataclass(frozen=True, eq=False)
class Reference:
    """Each array has a row for each command. The last holds for ever."""

    robot: Robot
    qpos: np.ndarray
    qvel: np.ndarray
    commands: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(
        cls, target: Target, qpos: np.ndarray, qvel: np.ndarray, commands: np.ndarray, gains: np.ndarray
    ) -> "Reference":
        """From a plan that tracks `target`, which begins and ends in the standing pose."""
        robot, standing = target.robot, target.qpos[-1].copy()
        standing[robot.root[:2]] = qpos[-1, robot.root[:2]]
        shares = np.clip(1 + np.arange(2 - len(qpos), 2) / SETTLING, 0, 1)[:, None]
        qpos = qpos + shares * (standing - qpos)
        qpos[:, robot.root[3:]] /= np.linalg.norm(qpos[:, robot.root[3:]], axis=1, keepdims=True)
        qpos[0, robot.joints], qvel = standing[robot.joints], (1 - shares) * qvel
        holding = target.part(target.commands, 2).feedforward()[0]
        commands = (1 - shares) * np.vstack([commands, holding]) + shares * holding
        # A plan's last gains fade, as nothing follows them. Those of its start are for standing.
        gains = np.concatenate([gains[:-SETTLING], np.tile(gains[3], (SETTLING + 1, 1, 1))], dtype=np.float32)
        return cls(robot, qpos, qvel, commands, gains)

    @property
    def joint_ids(self) -> np.ndarray:
        """In the actuators' order, as are `joints` in `qpos` and `dofs` in `qvel`."""
        return self.robot.model.actuator_trnid[:, 0]

    @property
    def joints(self) -> np.ndarray:
        return self.robot.model.jnt_qposadr[self.joint_ids]

    @property
    def dofs(self) -> np.ndarray:
        return self.robot.model.jnt_dofadr[self.joint_ids]

    @functools.cached_property
    def anchor(self) -> int:
        """The body whose orientation the policy sees."""
        named = [body for body in self.robot.bodies if self.robot.model.body(body).name == ANCHOR]
        return int([*named, self.robot.bodies[0]][0])

    @functools.cached_property
    def feet(self) -> np.ndarray:
        return feet_of(self.robot)

    @functools.cached_property
    def bodies(self) -> dict[str, np.ndarray]:
        """`body_pos`, `body_quat`, `body_lin_vel` and `body_ang_vel`, by a body's id less 1."""
        channels, _ = derived_channels(self.robot.model, {"qpos": self.qpos, "qvel": self.qvel}, ["bodies"])
        return {name: channels[name] for name in GROUPS["bodies"]}

    @functools.cached_property
    def anchor_turns(self) -> np.ndarray:
        quaternions = self.bodies["body_quat"][:, self.anchor - 1]
        return Rotation.from_quat(quaternions, scalar_first=True).as_matrix().astype(np.float32)
