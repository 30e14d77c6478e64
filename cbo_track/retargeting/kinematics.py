"""Inverse kinematics through a clip with mink: each frame starts from the one before, within a step of it."""

from typing import NamedTuple

import mink
import mujoco
import numpy as np

from cbo_track.retargeting.collisions import RECOVERY, Collisions
from cbo_track.robots.robot import Robot

FRAME_STEP, ITERATION_STEP = 0.45, 0.3  # the most radians that a joint moves
ITERATIONS, FIRST_ITERATIONS, SETTLED = 6, 50, 0.02  # for a frame; radians in the last of them
REST_COST, MOVE_COST, DAMPING = 0.04, 0.1, 0.005


class Goal(NamedTuple):
    """A vector in a body's frame that should be at a target in the world. Each may have a row for every frame."""

    body: int
    vector: np.ndarray
    target: np.ndarray
    weight: float | np.ndarray
    is_point: bool = False  # or else a direction


class _Goals(mink.Task):
    """All goals as one task, which takes a fraction of the time of a task for each. The error is `R v + p − target`."""

    def __init__(self, goals: list[Goal], frames: int) -> None:
        super().__init__(np.zeros(3 * len(goals)))
        self.bodies, self.is_point = (
            [goal.body for goal in goals],
            np.array([[goal.is_point] for goal in goals]),
        )
        self.vectors = np.stack([np.broadcast_to(goal.vector, (frames, 3)) for goal in goals], axis=1)
        self.targets = np.stack([goal.target for goal in goals], axis=1)
        self.weights = np.column_stack([np.broadcast_to(goal.weight, frames) for goal in goals])

    def set_frame(self, frame: int) -> None:
        self.frame, self.cost = frame, self.weights[frame].repeat(3)

    def _in_world(self, data: mujoco.MjData) -> np.ndarray:
        turned = np.vecdot(data.xmat[self.bodies].reshape(-1, 3, 3), self.vectors[self.frame, :, None])
        return turned + self.is_point * data.xpos[self.bodies]

    def compute_error(self, configuration: mink.Configuration) -> np.ndarray:
        return (self._in_world(configuration.data) - self.targets[self.frame]).ravel()

    def compute_jacobian(self, configuration: mink.Configuration) -> np.ndarray:
        model, data = configuration.model, configuration.data
        of_points, of_axes = np.empty((2, len(self.bodies), 3, model.nv))
        for body, vector, point, axis in zip(
            self.bodies, self._in_world(data), of_points, of_axes, strict=True
        ):
            mujoco.mj_jacPointAxis(model, data, point, axis, vector, vector, body)
        return np.where(self.is_point[..., None], of_points, of_axes).reshape(-1, model.nv)


class _Range(mink.Limit):
    """The joints' ranges, narrowed to a step from the frame before."""

    def __init__(self, robot: Robot) -> None:
        self.robot, rows = robot, np.eye(robot.model.nv)[robot.dofs]
        self.rows, (self.low, self.high) = np.vstack([rows, -rows]), robot.joint_limits.T

    def set_previous(self, qpos: np.ndarray) -> None:
        joints, limits = qpos[self.robot.joints], self.robot.joint_limits.T
        self.low, self.high = (joints - FRAME_STEP).clip(*limits), (joints + FRAME_STEP).clip(*limits)

    def compute_qp_inequalities(self, configuration: mink.Configuration, dt: float) -> mink.Constraint:
        joints = configuration.data.qpos[self.robot.joints]
        return mink.Constraint(
            self.rows, np.append(self.high - joints, joints - self.low).clip(0, ITERATION_STEP)
        )


def follow(
    robot: Robot, goals: list[Goal], start: np.ndarray, collisions: Collisions | None = None
) -> np.ndarray:
    """`qpos` for each frame of the goals."""
    model, frames = collisions.model if collisions else robot.model, len(goals[0].target)
    qpos = np.tile(start, (frames, 1))
    qpos[:, robot.joints] = start[robot.joints].clip(*robot.joint_limits.T)
    configuration, task, bounds = mink.Configuration(model, qpos[0]), _Goals(goals, frames), _Range(robot)
    rest, previous = mink.PostureTask(model, REST_COST), mink.PostureTask(model, MOVE_COST)
    rest.set_target(model.qpos0)
    tasks, limits = [task, rest], [bounds, collisions] if collisions else [bounds]
    for frame in range(frames):
        task.set_frame(frame)
        for _ in range(ITERATIONS if frame else FIRST_ITERATIONS):
            step = _step(configuration, [*tasks, previous] if frame else tasks, limits, collisions)
            configuration.integrate_inplace(step, 1.0)
            if frame and np.abs(step).max() < SETTLED:
                break
        qpos[frame] = configuration.q
        previous.set_target(qpos[frame])
        bounds.set_previous(qpos[frame])
    return qpos


def _step(
    configuration: mink.Configuration,
    tasks: list[mink.Task],
    limits: list[mink.Limit],
    collisions: Collisions | None,
) -> np.ndarray:
    """Where the joints cannot undo the overlaps in one step, they undo less. Standing still is always possible."""
    for recovery in (RECOVERY, RECOVERY / 8, 0.0):
        if collisions:
            collisions.recovery = recovery
        try:
            return mink.solve_ik(configuration, tasks, 1.0, "daqp", DAMPING, limits=limits)
        except mink.NoSolutionFound:
            continue
    return np.zeros(configuration.nv)
