"""A folder of `cbo track`, as a motion to play."""

from pathlib import Path

import cbo_envs
from cbo_bench.tracking.one_clip import read_tracked
from cbo_bench.viewer.player import Motion
from cbo_track.outputs.page import BODY_ERROR, errors_of


def load_tracked(folder: Path, robot_name: str | None = None) -> tuple[cbo_envs.MujocoTask, Motion, str]:
    """A task that only stands for the robot, the motion with its clip as a ghost, and the verdict."""
    robot, arrays, verdict, record = read_tracked(folder, robot_name, visuals=True)
    errors = errors_of(robot, arrays["qpos"], arrays["clip_qpos"])[BODY_ERROR]
    states, ghosts = [{"qpos": row} for row in arrays["qpos"]], {"Clip": arrays["clip_qpos"]}
    motion = Motion(arrays["time"], states, errors[:, None], BODY_ERROR, ghosts)
    return robot.as_task(record["clip"], "bodies"), motion, str(verdict)
