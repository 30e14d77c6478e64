"""A folder of `cbo track`, as a motion to play."""

from pathlib import Path

import numpy as np

import cbo_envs
import cbo_track
from cbo_bench.jobs import records
from cbo_bench.viewer.player import Motion
from cbo_common.npz import open_npz
from cbo_track.motion import read_record

TERM = "bodies"
MAX_BYTES = 4_000_000_000


def load_tracked(folder: Path) -> tuple[cbo_envs.MujocoTask, Motion, str]:
    """A task that only stands for the robot, the motion with its clip as a ghost, and the verdict."""
    verdict, record = read_record(folder)
    if not record.get("robot"):
        raise ValueError(f"The robot of {folder} came from no file. Open {folder / 'report.html'}.")
    robot = cbo_track.Robot(
        record["robot"], record.get("box") and cbo_track.Box(**record["box"]), visuals=True
    )
    try:
        with open_npz(folder / "trajectory.npz", MAX_BYTES) as file:
            times, qpos, ghost, squares = (
                file[key][:: robot.hold] for key in ("time", "qpos", "clip_qpos", "cost")
            )
    except (ValueError, KeyError) as error:
        raise records.corrupt(folder / "trajectory.npz", error) from None
    if qpos.shape[1] != robot.model.nq:
        raise ValueError(f"{record['robot']} has changed since {folder} was tracked.")
    task = cbo_envs.MujocoTask(
        robot.model,
        name=record["clip"],
        horizon=1,
        num_knots=1,
        terminal_cost=lambda state: {TERM: 0 * state.time},
    )
    errors = 100 * np.sqrt(squares / robot.model.opt.timestep)
    motion = Motion(
        times, [{"qpos": row} for row in qpos], errors, "Distance from the clip (cm)", {"Clip": ghost}
    )
    return task, motion, str(verdict)
