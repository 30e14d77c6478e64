"""Inverse kinematics through a clip with mink: each frame starts from the one before, within a step of it."""

import contextlib
from typing import NamedTuple

import mink
import mujoco
import numpy as np

from cbo_track.retargeting.collisions import RECOVERY, Collisions
from cbo_track.retargeting.vectors import length
from cbo_track.robots.robot import Robot

FRAME_STEP, ITERATION_STEP = 0.45, 0.3  # the most radians that a joint moves
SETTLED = 0.02  # radians in an iteration
FOLLOWING_DAMPINGS, GUESSING_DAMPINGS = np.geomspace(0.005, 50, 9), np.geomspace(0.0005, 5, 40)
REST_COST, MOVE_COST, EQUALITY_COST, ERROR_DAMPING = 0.04, 0.1, 30.0, 0.2
STUCK, PATIENCE = 0.1, 24  # a goal's error, and the frames for which it must last
CLEARLY = 0.6  # the share of the error that a restart may leave
FAR, GUIDE_COST = 1.0, 4.0  # radians; for each one beyond that


class Goal(NamedTuple):
    """A vector in a body's frame that should be at a target in the world. Each may have a row for every frame."""

    body: int
    vector: np.ndarray
    target: np.ndarray
    weight: float | np.ndarray
    is_point: bool = False  # or else a direction


class _Goals(mink.Task):
    """All goals as one task, which takes a fraction of the time of a task for each. The error is `R v + p − target`."""

    def __init__(self, goals: list[Goal]) -> None:
        super().__init__(np.zeros(3 * len(goals)), lm_damping=ERROR_DAMPING)
        frames = len(goals[0].target)
        self.bodies = [goal.body for goal in goals]
        self.is_point = np.array([[goal.is_point] for goal in goals])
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

    def __init__(self, robot: Robot, previous: np.ndarray | None) -> None:
        self.joints, rows = robot.joints, np.eye(robot.model.nv)[robot.dofs]
        self.rows, self.bounds = np.vstack([rows, -rows]), robot.joint_limits.T
        if previous is not None:
            self.bounds = np.add.outer([-FRAME_STEP, FRAME_STEP], previous[self.joints]).clip(*self.bounds)

    def compute_qp_inequalities(self, configuration: mink.Configuration, dt: float) -> mink.Constraint:
        low, high = self.bounds - configuration.data.qpos[self.joints]
        return mink.Constraint(self.rows, np.append(high, -low).clip(0, ITERATION_STEP))


class _Solver:
    def __init__(self, robot: Robot, goals: list[Goal], collisions: Collisions | None = None) -> None:
        model = collisions.model if collisions else robot.model
        self.robot, self.collisions, self.goals = robot, collisions, _Goals(goals)
        self.configuration = mink.Configuration(model)
        self.rest, self.stay = mink.PostureTask(model, REST_COST), mink.PostureTask(model, MOVE_COST)
        self.rest.set_target(model.qpos0)
        self.tasks = [self.goals, self.rest]
        if model.neq:
            self.tasks.append(mink.EqualityConstraintTask(model, EQUALITY_COST))

    def solve(self, frame: int, start: np.ndarray, *, follows: bool) -> np.ndarray:
        """If it `follows`, `start` is the frame before. Otherwise it is a guess."""
        self.goals.set_frame(frame)
        self.configuration.update(start)
        self.stay.set_target(start)
        tasks = [*self.tasks, self.stay] if follows else self.tasks
        bounds = _Range(self.robot, start if follows else None)
        # The damping rises, so that the last steps do little but undo overlaps.
        for damping in FOLLOWING_DAMPINGS if follows else GUESSING_DAMPINGS:
            step = self._step(tasks, [bounds, self.collisions] if self.collisions else [bounds], damping)
            self.configuration.integrate_inplace(step, 1.0)
            if np.abs(step).max() < SETTLED * (1 if follows else 0.1):
                break
        return self.configuration.q

    def errors(self) -> np.ndarray:
        """Of each goal in the last solution, with its weight."""
        return length((self.goals.cost * self.goals.compute_error(self.configuration)).reshape(-1, 3))

    def _step(self, tasks: list[mink.Task], limits: list[mink.Limit], damping: float) -> np.ndarray:
        """Where the joints cannot undo the overlaps in one step, they undo less."""
        for recovery in (RECOVERY, RECOVERY / 8, 0.0):
            if self.collisions:
                self.collisions.recovery = recovery
            with contextlib.suppress(mink.NoSolutionFound):
                return mink.solve_ik(self.configuration, tasks, 1.0, "daqp", damping, limits=limits)
        return np.zeros(self.configuration.nv)


def match(robot: Robot, goals: list[Goal], start: np.ndarray) -> np.ndarray:
    """`qpos` for each frame, with no regard to collisions. It jumps where a limb starts afresh."""
    solver, frames = _Solver(robot, goals), list[np.ndarray]()
    stuck_for = 0
    for frame in range(len(goals[0].target)):
        qpos = solver.solve(frame, frames[-1] if frames else start, follows=frame > 0)
        stuck_for = stuck_for + 1 if solver.errors().max() > STUCK else 0
        if stuck_for > (PATIENCE if frame else 0):
            qpos, stuck_for = _restarted(solver, frame, qpos, start), 0
        frames.append(qpos)
    return np.array(frames)


def _restarted(solver: _Solver, frame: int, qpos: np.ndarray, start: np.ndarray) -> np.ndarray:
    """An arm that circles winds its shoulder up to a limit. From other angles it may come much nearer to its goals."""
    robot, errors = solver.robot, solver.errors()
    jacobian = solver.goals.compute_jacobian(solver.configuration)
    is_stuck = np.count_nonzero(jacobian[(errors > STUCK).repeat(3)][:, robot.dofs], axis=0) > 0
    best, least = qpos, CLEARLY * length(errors)
    for angles in (start[robot.joints], robot.model.jnt_range[robot.joint_ids].mean(axis=1)):
        guess = qpos.copy()
        guess[robot.joints[is_stuck]] = angles[is_stuck]
        solution = solver.solve(frame, guess, follows=False)
        if (error := length(solver.errors())) < least:
            best, least = solution, error
    return best


def refine(robot: Robot, goals: list[Goal], guide: np.ndarray, collisions: Collisions) -> np.ndarray:
    """`qpos` for each frame, without overlaps or jumps. A joint that is far from the `guide` is drawn to it."""
    solver, frames = _Solver(robot, goals, collisions), [guide[0]]
    for frame, guiding in enumerate(guide):
        costs = np.full(robot.model.nv, REST_COST)
        costs[robot.dofs] += GUIDE_COST * np.maximum(np.abs(guiding - frames[-1])[robot.joints] - FAR, 0)
        solver.rest.set_cost(costs)
        solver.rest.set_target(guiding)
        frames.append(solver.solve(frame, frames[-1], follows=frame > 0))
    return np.array(frames[1:])
