"""A tracked motion as our export, in mjlab's layout and as Unitree's CSV."""

from pathlib import Path

import numpy as np

from cbo_common.files import replacing
from cbo_envs import Trajectory
from cbo_envs.closed_loop.feedback import LinearFeedback
from cbo_envs.export import channels
from cbo_envs.export.derived import GROUPS, derived_channels
from cbo_envs.export.feedback import feedback_channels
from cbo_envs.export.servos import servo_arrays
from cbo_plan.feedback.ilqr import Run
from cbo_track.clips.clip import Clip
from cbo_track.clips.timing import UNITREE_FPS
from cbo_track.robots.robot import RATE, Robot

MOTION_FORMAT = 1


def as_trajectory(clip: Clip, run: Run, feedback: LinearFeedback) -> Trajectory:
    """With a row for each physics step. The last row of `feedback` may be a balance, and not the run's end."""
    robot, model = clip.robot, clip.robot.model
    values, names = feedback_channels(model, feedback)
    values["feedback_gain"] = feedback.gain.astype(np.float32)
    ends = {"qpos": run.qpos[-1], "qvel": run.qvel[-1], "ctrl": run.commands[-1]}
    own = {field: np.vstack([getattr(feedback, field)[:-1], end]) for field, end in ends.items()}
    qpos, ctrl, time = own["qpos"], own["ctrl"], model.opt.timestep * np.arange(feedback.steps + 1)
    names |= {field: channels.mujoco_names(model, field, array.shape[1]) for field, array in own.items()}
    more, more_names = derived_channels(model, own, ["torques"])
    wanted = clip.at(time)
    misses = np.sum((robot.places(qpos) - robot.places(wanted)) ** 2, axis=2).mean(axis=1, keepdims=True)
    values = own | {"cost": model.opt.timestep * misses, "clip_qpos": wanted} | more | values
    names |= more_names | {"cost": ["bodies"], "clip_qpos": names["qpos"]}
    extras = {"step_ctrl": ctrl[:-1], "plan": run.commands, "task": np.array(clip.name)}
    extras |= {"terminated": np.array(False), "command_rate": np.array(RATE)}
    extras |= servo_arrays(model)
    return Trajectory(time, model.opt.timestep, values, names, extras)


def save_for_mjlab(path: Path, robot: Robot, run: Run, *, has_object: bool) -> None:
    """At 50 frames a second. Velocities are those of the bodies' frames, in the world's axes."""
    bodies, _ = derived_channels(robot.model, {"qpos": run.qpos, "qvel": run.qvel}, ["bodies"])
    arrays = {"joint_pos": run.qpos[:, robot.joints], "joint_vel": run.qvel[:, robot.dofs]}
    for channel in GROUPS["bodies"]:
        arrays[f"{channel}_w"] = bodies[channel][:, robot.bodies - 1]
        if has_object and robot.item_body:
            arrays[f"{channel.replace('body', 'object')}_w"] = bodies[channel][:, robot.item_body - 1]
    arrays = {key: values.astype(np.float32) for key, values in arrays.items()}
    arrays |= {
        "fps": np.array([RATE]),
        "format": np.array(MOTION_FORMAT),
        "joint_names": np.array(robot.joint_names),
    }
    arrays["body_names"] = np.array([robot.model.body(body).name for body in robot.bodies])
    with replacing(path) as partial:
        np.savez(partial, allow_pickle=False, **arrays, **servo_arrays(robot.model))


def save_for_unitree(path: Path, robot: Robot, trajectory: Trajectory) -> None:
    """At 30 frames a second, with no header and no object."""
    times = np.arange(int(trajectory.time[-1] * UNITREE_FPS + 1e-6) + 1) / UNITREE_FPS
    qpos = trajectory["qpos"]
    columns = [*robot.root[[0, 1, 2, 4, 5, 6, 3]], *robot.joints]
    table = np.column_stack([np.interp(times, trajectory.time, qpos[:, column]) for column in columns])
    table[:, 3:7] /= np.linalg.norm(table[:, 3:7], axis=1, keepdims=True)
    with replacing(path) as partial:
        np.savetxt(partial, table, "%.6f", ",")
