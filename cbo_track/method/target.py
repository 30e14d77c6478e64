"""What is tracked: a clip at the rate of the commands, with its velocities, and the state to start from."""

import dataclasses
import math

import numpy as np

from cbo_track.clips.clip import Clip, velocities
from cbo_track.method.feedforward import feedforward
from cbo_track.robots import floor
from cbo_track.robots.robot import RATE, Robot

OFF_THE_FLOOR = 0.05  # metres. A clip that is higher or lower throughout is moved onto the floor
# Under the first pose: at exactly zero distance, a foot touches on one backend and not on another.
ROOM = 1e-4
LEVEL_FRAMES = 300


@dataclasses.dataclass(frozen=True)
class Target:
    """A row for each command, and one for the end."""

    robot: Robot
    qpos: np.ndarray
    qvel: np.ndarray
    has_object: bool
    level: float  # of the floor, as the clip has it

    @classmethod
    def of(cls, clip: Clip) -> "Target":
        qpos = clip.at(np.arange(math.ceil(clip.seconds * RATE - 1e-6) + 1) / RATE)
        qvel = velocities(clip.robot.model, qpos, RATE)
        qvel[-2:] = qvel[-3]  # the last row may lie past the clip's end
        return cls(clip.robot, qpos, qvel, clip.has_object, _level(clip))

    @property
    def commands(self) -> int:
        return len(self.qpos) - 1

    def part(self, first: int, commands: int) -> "Target":
        rows = np.minimum(first + np.arange(commands + 1), self.commands)
        return dataclasses.replace(self, qpos=self.qpos[rows], qvel=self.qvel[rows])

    def feedforward(self) -> np.ndarray:
        return feedforward(self.robot, self.qpos, self.qvel, self.level, has_object=self.has_object)

    def start(self) -> dict[str, np.ndarray]:
        """The first frame, within the joints' limits, and with nothing in the floor or just above it."""
        robot, qpos = self.robot, self.qpos[0].copy()
        qpos[robot.joints] = qpos[robot.joints].clip(*robot.joint_limits.T)
        if (height := floor.clearance(robot, qpos)) < max(self.level, 0) + floor.TOUCHING:
            qpos[robot.root[2]] += ROOM - height
        if self.has_object:
            qpos[robot.item[2]] += max(0, ROOM - floor.clearance(robot, qpos, np.array([robot.item_body])))
        return {"qpos": qpos, "qvel": self.qvel[0].copy()}


def on_the_floor(clip: Clip) -> tuple[Clip, float]:
    """The clip, lifted or lowered if it is clearly off the floor, and by how much."""
    if abs(level := _level(clip)) < OFF_THE_FLOOR:
        return clip, 0.0
    qpos = clip.qpos.copy()
    qpos[:, [clip.robot.root[2], *(clip.robot.item[2:3] if clip.has_object else [])]] -= level
    return dataclasses.replace(clip, qpos=qpos), -level


def _level(clip: Clip) -> float:
    return floor.footing_of(clip.robot, clip.qpos, clip.fps, LEVEL_FRAMES).level
