"""A clip to try things on, for any robot that stands on feet: a walk with the faults of a retargeted one."""

import mujoco
import numpy as np

from cbo_envs.models.model_files import ModelSource
from cbo_track.clips import floor
from cbo_track.clips.clip import Clip
from cbo_track.robots.robot import Robot

FPS, PERIOD, SWING = 30, 0.9, 0.4
SPEED, STEP_HEIGHT, CROUCH = 0.7, 0.1, 0.04  # over the base's height
SLIDE = 0.25  # of the speed, for a foot that should stand
ARM_SWING = 0.35  # radians


def example_clip(robot: Robot | ModelSource, seconds: float = 4.0) -> Clip:
    """It speeds up along x. The base glides with no sway, and the feet slide, so it cannot be played as it is."""
    robot = robot if isinstance(robot, Robot) else Robot(robot)
    model, data = robot.model, mujoco.MjData(robot.model)
    home = (model.key_qpos[0] if model.nkey else model.qpos0).copy()
    home[robot.root[2]] -= floor.clearance(robot, home)
    touching = np.unique(model.geom_bodyid[robot.floor_pairs()[:, 0]])
    feet = [body for body in touching if floor.clearance(robot, home, np.array([body])) < 0.01]
    data.qpos = home
    mujoco.mj_kinematics(model, data)
    mujoco.mj_comPos(model, data)
    height, places, turns = home[robot.root[2]], data.xpos[feet], data.xquat[feet]
    sides = places[:, :2] - places[:, :2].mean(axis=0)
    lift_offs = 0.5 * ((sides[:, 1] > 0) ^ (sides[:, 0] > 0.02))
    swings, qpos = _arm_swings(robot, data, feet), home.copy()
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
        for _ in range(5 if frames else 50):
            _reach(robot, data, qpos, feet, targets, turns)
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


def _reach(
    robot: Robot,
    data: mujoco.MjData,
    qpos: np.ndarray,
    feet: list[int],
    places: np.ndarray,
    turns: np.ndarray,
) -> None:
    """A damped step of inverse kinematics on the joints in `qpos`. Only a biped minds how its feet are turned."""
    model, data.qpos = robot.model, qpos
    mujoco.mj_kinematics(model, data)
    mujoco.mj_comPos(model, data)
    jacobians, misses = np.zeros((len(feet), 6, model.nv)), np.zeros((len(feet), 6))
    for foot, jacobian, miss, place, turn in zip(feet, jacobians, misses, places, turns, strict=True):
        mujoco.mj_jacBody(model, data, jacobian[:3], jacobian[3:], foot)
        mujoco.mju_subQuat(miss[3:], turn, data.xquat[foot])
        miss[:3], miss[3:] = place - data.xpos[foot], data.xmat[foot].reshape(3, 3) @ miss[3:]
    weights = np.repeat([1, 0.2 * (len(feet) == 2)], 3)
    flat = (weights[:, None] * jacobians[..., robot.dofs]).reshape(-1, len(robot.dofs))
    change = np.linalg.solve(
        flat.T @ flat + 1e-3 * np.eye(len(robot.dofs)), (weights * misses).ravel() @ flat
    )
    qpos[robot.joints] = (qpos[robot.joints] + change).clip(*robot.joint_limits.T)
