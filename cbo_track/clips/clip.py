"""A kinematic motion of a robot."""

import dataclasses

import mujoco
import numpy as np
from scipy.interpolate import CubicSpline

from cbo_common import checks
from cbo_envs.closed_loop.turns import quaternion_slices
from cbo_track.robots.robot import Robot

SHORTEST, LONGEST = 0.2, 600.0  # seconds
MOST_FPS = 2000


@dataclasses.dataclass(frozen=True, eq=False)
class Clip:
    """`qpos` has the model's whole one for each frame. Only with `has_object` does the object's part count."""

    robot: Robot
    qpos: np.ndarray = dataclasses.field(repr=False)
    fps: float
    name: str = "clip"
    has_object: bool = False

    def __post_init__(self) -> None:
        qpos = checks.finite_array("qpos", self.qpos, (-1, self.robot.model.nq))
        vars(self)["qpos"] = without_sign_changes(self.robot.model, qpos)
        vars(self)["fps"] = checks.number("fps", self.fps, 1, MOST_FPS)
        if not SHORTEST <= self.seconds <= LONGEST:
            raise ValueError(
                f"{len(qpos):,} frames at {self.fps:g} fps last {max(self.seconds, 0):.4g} s. A clip must last from "
                f"{SHORTEST:g} to {LONGEST:g} s."
            )

    @property
    def times(self) -> np.ndarray:
        return np.arange(len(self.qpos)) / self.fps

    @property
    def seconds(self) -> float:
        return (len(self.qpos) - 1) / self.fps

    def at(self, times: np.ndarray) -> np.ndarray:
        """`qpos` on a cubic spline through the frames. The ends are held."""
        qpos = CubicSpline(self.times, self.qpos)(np.clip(times, 0, self.seconds))
        for turn in quaternion_slices(self.robot.model):
            qpos[:, turn] /= np.linalg.norm(qpos[:, turn], axis=1, keepdims=True)
        return qpos


def without_sign_changes(model: mujoco.MjModel, qpos: np.ndarray) -> np.ndarray:
    """The same poses, with quaternions of unit length that never jump to the other sign."""
    qpos = qpos.copy()
    for turn in quaternion_slices(model):
        qpos[:, turn] /= np.linalg.norm(qpos[:, turn], axis=1, keepdims=True)
        signs = np.copysign(1, np.sum(qpos[1:, turn] * qpos[:-1, turn], axis=1))
        qpos[1:, turn] *= np.cumprod(signs)[:, None]
    return qpos


def velocities(model: mujoco.MjModel, qpos: np.ndarray, fps: float) -> np.ndarray:
    """By central differences."""
    qvel = np.zeros((len(qpos), model.nv))
    for frame, velocity in enumerate(qvel):
        before, after = max(frame - 1, 0), min(frame + 1, len(qpos) - 1)
        mujoco.mj_differentiatePos(model, velocity, (after - before) / fps, qpos[before], qpos[after])
    return qvel
