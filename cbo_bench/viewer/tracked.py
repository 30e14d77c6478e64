"""A folder of `cbo track`, as a motion to play."""

from pathlib import Path

import numpy as np

import cbo_envs
from cbo_bench.tracking.one_clip import read_tracked
from cbo_bench.viewer.player import Motion


def load_tracked(folder: Path, robot_name: str | None = None) -> tuple[cbo_envs.MujocoTask, Motion, str]:
    """A task that only stands for the robot, the motion with its clip as a ghost, and the verdict."""
    robot, arrays, verdict, record = read_tracked(folder, robot_name, visuals=True)
    errors, states = (
        100 * np.sqrt(arrays["cost"] / robot.model.opt.timestep),
        [{"qpos": row} for row in arrays["qpos"]],
    )
    motion = Motion(
        arrays["time"], states, errors, "Distance from the clip (cm)", {"Clip": arrays["clip_qpos"]}
    )
    return robot.as_task(record["clip"], "bodies"), motion, str(verdict)
