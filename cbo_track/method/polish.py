"""Iterative LQR on the tracking error, with linear models that are fitted to a cloud on quick physics.

Sampling leaves noise in every joint, and knows only the quick model. Each step here is played on the model as given,
under the gains, and kept only if it is better there. So it also makes up for what the two models differ in.
"""

from collections.abc import Iterator
from typing import NamedTuple

import mujoco
import numpy as np

import cbo_envs
from cbo_envs.backends.blocks import on_threads
from cbo_envs.closed_loop.turns import position_change
from cbo_envs.core.mujoco_task import as_mujoco
from cbo_envs.support import mujoco_log
from cbo_plan.feedback.cloud import Cloud
from cbo_plan.feedback.linear import Models
from cbo_plan.feedback.lqr import Prices, lqr_gains
from cbo_track.method import weights
from cbo_track.method.playing import Run, as_law, play
from cbo_track.method.search import STEPS_A_COMMAND
from cbo_track.method.target import Target

STEP_SIZES, DAMPING_FACTORS = (1.0, 0.5, 0.2, 0.05), (0.5, 1, 2, 3)
JERK = 0.01  # on the error in a joint's change of speed during one command
DAMPING, LEAST_DAMPING = 3.0, 0.5  # what a change of a command costs, beside the errors
FINAL_ROWS = 10
ITERATIONS = 12
STALLED = 0.94  # it ends when three iterations leave this share of the cost
MEMBERS_PER_UNKNOWN = 3


class Polished(NamedTuple):
    run: Run
    gains: np.ndarray
    cost: float  # for each second


class Polish:
    def __init__(
        self, problem: cbo_envs.Problem, target: Target, start: dict[str, np.ndarray], seed: int
    ) -> None:
        task = as_mujoco(problem.task)
        self._target, self._start, self._robot, self._quick = target, start, target.robot, task.model
        self._places = target.robot.places(target.qpos)
        self._on_state = np.concatenate([weights.on_positions(target), weights.on_velocities(target)])
        scales = np.ones(self._quick.nu)
        self._cloud = Cloud(
            task, problem.start, scales, np.random.default_rng(seed), 1.0, MEMBERS_PER_UNKNOWN
        )
        self.rollouts = 0
        self._prices = Prices(self._cloud.weights, scales, FINAL_ROWS * self._cloud.weights)
        self._edges = STEPS_A_COMMAND * np.arange(target.commands + 1)

    def run(self, run: Run, effort: float) -> Polished:
        """From a motion that was found on the quick model."""
        _, gains = self._fit(run, None)
        costs, damping = list[float](), DAMPING
        while len(costs) < ITERATIONS * effort and not (len(costs) > 3 and costs[-1] >= STALLED * costs[-4]):
            models, gains = self._fit(run, gains)
            changes, own_gains = self._sweep_back(run, models, damping)
            tries = [(run.commands + size * changes, own_gains) for size in STEP_SIZES]
            if not costs:
                tries[-1] = run.commands, gains
            runs, found = self._play_all(run, tries)
            best = int(np.argmin(found))
            if not costs and np.isinf(found[best]):
                return Polished(runs[-1], gains, np.inf)
            is_better = not costs or found[best] < costs[-1]
            damping = max(LEAST_DAMPING, damping * DAMPING_FACTORS[best if is_better else -1])
            run = runs[best] if is_better else run
            costs.append(found[best] if is_better else costs[-1])
        return Polished(run, self._fit(run, gains)[1], costs[-1])

    def _fit(self, run: Run, gains: np.ndarray | None) -> tuple[Models, np.ndarray]:
        """The models along a run, and the gains that keep a plant on it."""
        models = self._cloud.fit(as_law(self._quick, run, STEPS_A_COMMAND), self._edges, gains)
        self.rollouts += self._cloud.members
        return models, lqr_gains(models.by_state, models.by_control, self._prices)

    def _play_all(
        self, around: Run, tries: list[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[list[Run], list[float]]:
        runs = [around] * len(tries)
        self.rollouts += len(tries)

        def work(indices: Iterator[int]) -> None:
            for index in indices:
                runs[index] = play(self._robot.model, self._start, tries[index][0], around, tries[index][1])

        with mujoco_log.quiet():
            on_threads(work, list(range(len(tries))))
        return runs, [self.cost(run) for run in runs]

    def _errors(self, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """Of the state in each row, and of the joints' changes of speed between rows."""
        model, target = self._robot.model, self._target
        moves = [
            position_change(model, wanted, qpos[None])[0]
            for wanted, qpos in zip(target.qpos, run.qpos, strict=True)
        ]
        speeds = run.qvel - target.qvel
        return np.hstack([moves, speeds]), np.diff(speeds[:, self._robot.dofs], axis=0)

    def cost(self, run: Run) -> float:
        if np.isnan(run.qpos).any():
            return np.inf
        errors, jerks = self._errors(run)
        misses = np.sum((self._robot.places(run.qpos) - self._places) ** 2, axis=2).mean(axis=1)
        rows = weights.BODIES * misses + errors**2 @ self._on_state
        return float(rows.sum() + (FINAL_ROWS - 1) * rows[-1] + JERK * np.sum(jerks**2)) / len(rows)

    def _quadratics(self, run: Run, errors: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Half the Hessian and the gradient of each row's cost, by Gauss and Newton, from the last row back."""
        model, bodies, data = self._robot.model, self._robot.bodies, mujoco.MjData(self._robot.model)
        jacobians, nv, factor = np.zeros((len(bodies), 3, model.nv)), model.nv, weights.BODIES / len(bodies)
        for row in reversed(range(len(errors))):
            data.qpos = run.qpos[row]
            mujoco.mj_kinematics(model, data)
            mujoco.mj_comPos(model, data)
            for body, jacobian in zip(bodies.tolist(), jacobians, strict=True):
                mujoco.mj_jacBody(model, data, jacobian, None, body)
            flat, hessian, gradient = (
                jacobians.reshape(-1, nv),
                np.diag(self._on_state),
                self._on_state * errors[row],
            )
            hessian[:nv, :nv] += factor * flat.T @ flat
            gradient[:nv] += factor * (data.xpos[bodies] - self._places[row]).ravel() @ flat
            yield hessian, gradient

    def _sweep_back(self, run: Run, models: Models, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """The best change of each command, and the gains that go with it."""
        errors, jerks = self._errors(run)
        quadratics, (rows, size, nu) = self._quadratics(run, errors), models.by_control.shape
        speeds = self._robot.model.nv + self._robot.dofs
        value, slope = (FINAL_ROWS * part for part in next(quadratics))
        changes, gains = np.zeros((rows, nu)), np.zeros((rows, nu, size))
        for row, (own_hessian, own_gradient) in zip(reversed(range(rows)), quadratics, strict=True):
            step = np.hstack([models.by_state[row], models.by_control[row]])
            jerk = step[speeds] - np.eye(size, size + nu)[speeds]
            hessian = step.T @ value @ step + JERK * jerk.T @ jerk
            gradient = slope @ step + JERK * jerks[row] @ jerk
            solved = np.linalg.solve(
                hessian[size:, size:] + damping * np.eye(nu),
                np.column_stack([hessian[size:, :size], gradient[size:]]),
            )
            gains[row], changes[row] = solved[:, :-1], -solved[:, -1]
            value = own_hessian + hessian[:size, :size] - hessian[:size, size:] @ gains[row]
            value = (value + value.T) / 2
            slope = own_gradient + gradient[:size] + hessian[:size, size:] @ changes[row]
        return changes, gains
