"""A tracked motion as our export, in mjlab's layout and as Unitree's CSV."""

from pathlib import Path

import mujoco
import numpy as np

from cbo_common.files import replacing
from cbo_envs import Trajectory
from cbo_envs.closed_loop.law import Law
from cbo_envs.export import channels
from cbo_envs.export.derived import GROUPS, derived_channels
from cbo_envs.export.feedback import law_channels
from cbo_track.clips.clip import Clip
from cbo_track.clips.csv_files import UNITREE_FPS, UNITREE_ORDER
from cbo_track.method.playing import Run, limits
from cbo_track.robots.robot import RATE, Robot

MOTION_FORMAT = 1


def as_trajectory(clip: Clip, run: Run, gains: np.ndarray) -> Trajectory:
    """The commands, played once more by `mj_step`, with a row for each physics step."""
    robot, model, data = clip.robot, clip.robot.model, mujoco.MjData(clip.robot.model)
    rows = np.minimum(np.arange(len(run.commands) * robot.hold + 1) // robot.hold, len(run.commands) - 1)
    ctrl, qpos, qvel = run.commands[rows], np.empty((len(rows), model.nq)), np.empty((len(rows), model.nv))
    drift, time = np.zeros((len(rows), 2 * model.nv)), np.arange(len(rows)) * model.opt.timestep
    data.qpos, data.qvel = qpos[0], qvel[0] = run.qpos[0], run.qvel[0]
    for step, control in enumerate(ctrl[:-1]):
        data.ctrl = control
        mujoco.mj_step(model, data)
        qpos[step + 1], qvel[step + 1] = data.qpos, data.qvel
        mujoco.mj_differentiatePos(model, drift[step, : model.nv], 1, qpos[step], data.qpos)
    drift[:-1, model.nv :] = np.diff(qvel, axis=0)
    low, high = (np.broadcast_to(side, ctrl.shape) for side in limits(model))
    values, names = law_channels(model, Law(qpos, qvel, qvel[:, :0], drift, ctrl, gains[rows], low, high))

    own = {"qpos": qpos, "qvel": qvel, "ctrl": ctrl}
    names |= {field: channels.mujoco_names(model, field, array.shape[1]) for field, array in own.items()}
    more, more_names = derived_channels(model, own, ["torques"])
    wanted = clip.at(time)
    misses = np.sum((robot.places(qpos) - robot.places(wanted)) ** 2, axis=2).mean(axis=1, keepdims=True)
    values = own | {"cost": model.opt.timestep * misses, "clip_qpos": wanted} | more | values
    names |= more_names | {"cost": ["bodies"], "clip_qpos": names["qpos"]}
    extras = {"step_ctrl": ctrl[:-1], "plan": run.commands, "task": np.array(clip.name)}
    extras |= {"terminated": np.array(False), "command_rate": np.array(RATE)}
    if robot.servos:
        kp, kd = np.transpose(list(robot.servos.values()))
        extras |= {"servo_joints": np.array(list(robot.servos)), "servo_kp": kp, "servo_kd": kd}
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
        np.savez(partial, allow_pickle=False, **arrays)


def save_for_unitree(path: Path, robot: Robot, trajectory: Trajectory) -> None:
    """At 30 frames a second, with no header and no object."""
    times, qpos = (
        np.arange(int(trajectory.time[-1] * UNITREE_FPS + 1e-6) + 1) / UNITREE_FPS,
        trajectory["qpos"],
    )
    columns = [*robot.root[np.argsort(UNITREE_ORDER)], *robot.joints]
    table = np.column_stack([np.interp(times, trajectory.time, qpos[:, column]) for column in columns])
    table[:, 3:7] /= np.linalg.norm(table[:, 3:7], axis=1, keepdims=True)
    with replacing(path) as partial:
        np.savetxt(partial, table, "%.6f", ",")
