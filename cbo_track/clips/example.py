"""A clip to try things on, for any robot that stands on feet: a walk with the faults of a retargeted one."""

import mujoco
import numpy as np

from cbo_envs.models.model_files import ModelSource
from cbo_track.clips.clip import Clip
from cbo_track.robots import floor
from cbo_track.robots.robot import Robot

FPS, PERIOD, SWING = 30, 0.9, 0.4
SPEED, STEP_HEIGHT, CROUCH = 0.7, 0.1, 0.04  # over the base's height
SLIDE = 0.25  # of the speed, for a foot that should stand
ARM_SWING = 0.35  # radians


def example_clip(robot: Robot | ModelSource, seconds: float = 4.0) -> Clip:
    """It speeds up along x. The base glides with no sway, and the feet slide, so it cannot be played as it is."""
    import mink  # slow to import, and seldom needed

    robot = robot if isinstance(robot, Robot) else Robot(robot)
    model = robot.model
    home = (model.key_qpos[0] if model.nkey else model.qpos0).copy()
    home[robot.root[2]] -= floor.clearance(robot, home)
    touching = np.unique(model.geom_bodyid[robot.floor_pairs()[:, 0]])
    feet = [body for body in touching if floor.clearance(robot, home, np.array([body])) < 0.01]
    pose = mink.Configuration(model, home)
    height, places, turns = home[robot.root[2]], pose.data.xpos[feet], pose.data.xquat[feet]
    sides = places[:, :2] - places[:, :2].mean(axis=0)
    lift_offs = 0.5 * ((sides[:, 1] > 0) ^ (sides[:, 0] > 0.02))
    swings, qpos = _arm_swings(robot, pose.data, feet), home.copy()
    is_biped = len(feet) == 2  # only a biped minds how its feet are turned
    tasks = [mink.FrameTask(int(foot), "body", 1.0, 0.2 * is_biped) for foot in feet]
    base = mink.DofFreezingTask(model, robot.root_dofs.tolist())
    frames: list[np.ndarray] = []

    def way(time: np.ndarray) -> np.ndarray:
        return SPEED * height * np.where(time < 1, np.maximum(time, 0) ** 2 / 2, time - 0.5)

    for time in np.arange(round(seconds * FPS) + 1) / FPS:
        cycles, phases = np.divmod(time / PERIOD - lift_offs, 1)
        shares = np.minimum(phases / SWING, 1)
        last, coming = (way(PERIOD * (cycles + lift_offs + (1 + SWING) / 2 + more)) for more in (-1, 0))
        targets = places.copy()
        targets[:, 0] += (1 - SLIDE) * (
            last + (coming - last) * np.sin(np.pi / 2 * shares) ** 2
        ) + SLIDE * way(time)
        targets[:, 2] += min(time, 1) * STEP_HEIGHT * height * np.sin(np.pi * shares) ** 2
        qpos[robot.root[:3]] = home[robot.root[:3]] + [way(time), 0, -CROUCH * height]
        arms = home[robot.joints] + min(time, 1) * swings * np.cos(2 * np.pi * time / PERIOD)
        qpos[robot.joints] = np.where(swings != 0, arms, qpos[robot.joints])
        pose.update(qpos)
        for _ in range(5 if frames else 50):
            # mink's error of position depends on that of orientation, so a foot that may turn is given none.
            wanted = np.hstack([turns if is_biped else pose.data.xquat[feet], targets])
            for task, target in zip(tasks, wanted, strict=True):
                task.set_target(mink.SE3(target))
            pose.integrate_inplace(mink.solve_ik(pose, tasks, 1.0, "daqp", 1e-3, constraints=[base]), 1.0)
        qpos[robot.joints] = pose.q[robot.joints]
        frames.append(qpos.copy())
    return Clip(robot, np.array(frames), FPS, "example")


def _arm_swings(robot: Robot, data: mujoco.MjData, feet: list[int]) -> np.ndarray:
    """For each joint: an angle, if it pitches, is off the middle and moves no foot."""
    jacobian, moves_a_foot = np.zeros((3, robot.model.nv)), np.zeros(robot.model.nv, bool)
    for foot in feet:
        mujoco.mj_jacBody(robot.model, data, None, jacobian, foot)
        moves_a_foot |= jacobian.any(axis=0)
    pitch, side = data.xaxis[robot.joint_ids, 1], data.xanchor[robot.joint_ids, 1] - data.qpos[robot.root[1]]
    is_arm = (np.abs(pitch) > 0.8) & (np.abs(side) > 0.05) & ~moves_a_foot[robot.dofs]
    return ARM_SWING * is_arm * np.sign(pitch * side)
