"""The tracking error as a cost for iterative LQR, which removes the noise that sampling leaves in every joint."""

from collections.abc import Iterator

import mujoco
import numpy as np

from cbo_envs.closed_loop.turns import position_change
from cbo_plan.feedback import ilqr
from cbo_plan.feedback.fitting import ModelFitter
from cbo_plan.feedback.ilqr import Run
from cbo_plan.feedback.lqr import LinearModels, Quadratic
from cbo_track.method import weights
from cbo_track.method.target import Target

JERK = 0.01  # on the error in a joint's change of speed during one command
FINAL_ROWS = 10
SETTINGS = ilqr.Settings(iterations=12, stalled=0.94, damping=3.0, least_damping=0.5)


def polish(
    target: Target, player: ilqr.Player, fitter: ModelFitter, run: Run, effort: float
) -> ilqr.Improved:
    settings = SETTINGS._replace(iterations=effort * SETTINGS.iterations)
    return ilqr.improve(ilqr.HeldCommands(player, fitter, TrackingCost(target)), run, settings)


class TrackingCost:
    def __init__(self, target: Target) -> None:
        self._target, self._robot, self._places = target, target.robot, target.robot.places(target.qpos)
        self._on_state = np.concatenate([weights.on_positions(target), weights.on_velocities(target)])

    def _errors(self, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """Of the state in each row, and of the joints' changes of speed between rows."""
        moves = position_change(self._robot.model, self._target.qpos, run.qpos)
        speeds = run.qvel - self._target.qvel
        return np.hstack([moves, speeds]), np.diff(speeds[:, self._robot.dofs], axis=0)

    def cost(self, run: Run) -> float:
        errors, jerks = self._errors(run)
        misses = np.sum((self._robot.places(run.qpos) - self._places) ** 2, axis=2).mean(axis=1)
        rows = weights.BODIES * misses + errors**2 @ self._on_state
        return float(rows.sum() + (FINAL_ROWS - 1) * rows[-1] + JERK * np.sum(jerks**2))

    def quadratics(self, run: Run, models: LinearModels) -> Iterator[Quadratic]:
        """By Gauss and Newton."""
        (errors, jerks), (rows, size, nu) = self._errors(run), models.by_control.shape
        data, speeds = mujoco.MjData(self._robot.model), self._robot.model.nv + self._robot.dofs
        yield Quadratic(*(FINAL_ROWS * part for part in self._of_state(data, run, errors, rows)))
        for row in reversed(range(rows)):
            jerk = (
                np.hstack([models.by_state[row], models.by_control[row]])[speeds]
                - np.eye(size, size + nu)[speeds]
            )
            hessian, gradient = JERK * jerk.T @ jerk, JERK * jerks[row] @ jerk
            of_state = self._of_state(data, run, errors, row)
            hessian[:size, :size] += of_state.hessian
            gradient[:size] += of_state.gradient
            yield Quadratic(hessian, gradient)

    def _of_state(self, data: mujoco.MjData, run: Run, errors: np.ndarray, row: int) -> Quadratic:
        model, bodies, nv = self._robot.model, self._robot.bodies, self._robot.model.nv
        data.qpos, jacobians = run.qpos[row], np.zeros((len(bodies), 3, nv))
        mujoco.mj_kinematics(model, data)
        mujoco.mj_comPos(model, data)
        for body, jacobian in zip(bodies.tolist(), jacobians, strict=True):
            mujoco.mj_jacBody(model, data, jacobian, None, body)
        flat, factor = jacobians.reshape(-1, nv), weights.BODIES / len(bodies)
        hessian, gradient = np.diag(self._on_state), self._on_state * errors[row]
        hessian[:nv, :nv] += factor * flat.T @ flat
        gradient[:nv] += factor * (data.xpos[bodies] - self._places[row]).ravel() @ flat
        return Quadratic(hessian, gradient)
