"""Iterative LQR on linear models that are fitted around a run.

The models may come from quicker physics. Each step is played on the model as given, under its gains, and kept only if
it is better there. So it also makes up for what the two differ in.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import mujoco
import numpy as np

from cbo_envs.backends.blocks import on_threads
from cbo_envs.closed_loop.feedback import LinearFeedback
from cbo_envs.core.task import State
from cbo_envs.support import mujoco_log
from cbo_plan.feedback.fitting import ModelFitter
from cbo_plan.feedback.lqr import LinearModels, Quadratic, backward_pass, lqr_gains

STEP_SIZES, DAMPING_FACTORS = (1.0, 0.5, 0.2, 0.05), (0.5, 1, 2, 3)


class Run(NamedTuple):
    """The state at the start of each command and at the end, and the commands. A run that blew up holds NaN."""

    qpos: np.ndarray
    qvel: np.ndarray
    act: np.ndarray
    qacc_warmstart: np.ndarray  # with a solver that is cut short, it is a part of the state
    commands: np.ndarray

    @classmethod
    def sampled(cls, motion: LinearFeedback, hold: int) -> "Run":
        """Of every `hold` steps of a motion, with their mean control."""
        rows = np.arange(0, motion.steps + 1, hold)
        commands = motion.ctrl[: rows[-1]].reshape(len(rows) - 1, hold, -1).mean(axis=1)
        return cls(motion.qpos[rows], motion.qvel[rows], motion.act[rows], 0 * motion.qvel[rows], commands)

    def state(self, row: int) -> State:
        return {field: values[row] for field, values in zip(self._fields[:-1], self, strict=False)}

    def first(self, commands: int) -> "Run":
        return Run(*(part[: commands + 1] for part in self[:-1]), self.commands[:commands])  # type: ignore[call-arg]


class Player(NamedTuple):
    """Plays commands by plain `mj_step`, each for `hold` steps and within its `bounds`."""

    model: mujoco.MjModel
    start: State
    hold: int
    bounds: tuple[np.ndarray, np.ndarray]

    def play(self, commands: np.ndarray, around: Run | None = None, gains: np.ndarray | None = None) -> Run:
        """With `gains`, each command is corrected by the error from the run `around`."""
        model, data, nv = self.model, mujoco.MjData(self.model), self.model.nv
        for field, value in self.start.items():
            if hasattr(data, field):
                setattr(data, field, value)
        states = [np.full((len(commands) + 1, size), np.nan) for size in (model.nq, nv, model.na, nv)]
        commands, error = commands.copy(), np.zeros(2 * nv + model.na)
        low, high, _ = np.broadcast_arrays(*self.bounds, commands)
        for row in range(len(commands) + 1):
            for field, values in zip(Run._fields, states, strict=False):
                values[row] = getattr(data, field)
            if row == len(commands):
                break
            if around is not None and gains is not None:
                mujoco.mj_differentiatePos(model, error[:nv], 1, around.qpos[row], data.qpos)
                error[nv : 2 * nv], error[2 * nv :] = data.qvel - around.qvel[row], data.act - around.act[row]
                commands[row] -= gains[row] @ error
            data.ctrl = commands[row] = np.minimum(np.maximum(commands[row], low[row]), high[row])
            mujoco.mj_step(model, data, self.hold)
            if data.warning.number.any():
                break
        return Run(*states, commands)  # type: ignore[call-arg]

    def at_every_step(self, run: Run) -> LinearFeedback:
        """The same run, with a row for each physics step and no gains."""
        rows = np.minimum(np.arange(len(run.commands) * self.hold + 1) // self.hold, len(run.commands) - 1)
        low, high = (np.broadcast_to(side, run.commands.shape)[rows] for side in self.bounds)
        fine = Player(self.model, self.start, 1, (low[:-1], high[:-1])).play(run.commands[rows[:-1]])
        return LinearFeedback.along(self.model, fine._asdict(), fine.commands, low, high)


class Objective(Protocol):
    def cost(self, run: Run) -> float: ...

    def quadratics(self, run: Run, models: LinearModels) -> Iterator[Quadratic]:
        """The cost to second order: that of the last state, and then that of each command from the last back."""


class Settings(NamedTuple):
    """A change of a command costs `damping`, or at least `least_damping`, for each square of its scale."""

    iterations: float
    stalled: float  # it ends when three iterations leave this share of the cost
    damping: float
    least_damping: float


class Improved(NamedTuple):
    run: Run
    cost: float
    gains: np.ndarray  # that keep the model on the run
    models: LinearModels


def improve(
    player: Player, fitter: ModelFitter, objective: Objective, run: Run, settings: Settings
) -> Improved:
    """`run` need not be one of the player's model."""
    hold = round(player.hold * player.model.opt.timestep / fitter.model.opt.timestep)
    weights = fitter.weights(effort=1.0, interval=hold * fitter.model.opt.timestep)

    def fit(gains: np.ndarray | None) -> tuple[LinearModels, np.ndarray]:
        controls = np.broadcast_to(run.commands[:, None], (len(run.commands), hold, run.commands.shape[1]))
        models = fitter.fit(run._asdict(), controls, player.bounds, gains)
        return models, lqr_gains(models.by_state, models.by_control, weights)

    costs, damping, (models, gains) = list[float](), settings.damping, fit(None)
    while len(costs) < settings.iterations and not (
        len(costs) > 3 and costs[-1] >= settings.stalled * costs[-4]
    ):
        models, gains = fit(gains)
        quadratics = objective.quadratics(run, models)
        final = next(quadratics)
        damped = Quadratic.diagonal(0 * weights.final, damping * weights.effort).hessian
        running = (Quadratic(hessian + damped, gradient) for hessian, gradient in quadratics)
        changes, own_gains = backward_pass(models.by_state, models.by_control, final, running)
        tries = [(run.commands + size * changes, own_gains) for size in STEP_SIZES]
        if not costs:
            tries[-1] = run.commands, gains
        runs = _play_all(player, run, tries)
        fitter.rollouts += len(runs)
        found = [np.inf if np.isnan(one.qpos).any() else objective.cost(one) for one in runs]
        best = int(np.argmin(found))
        if not costs and np.isinf(found[best]):
            return Improved(runs[-1], np.inf, gains, models)
        is_better = not costs or found[best] < costs[-1]
        damping = max(settings.least_damping, damping * DAMPING_FACTORS[best if is_better else -1])
        run = runs[best] if is_better else run
        costs.append(found[best] if is_better else costs[-1])
    models, gains = fit(gains)
    return Improved(run, costs[-1], gains, models)


def _play_all(player: Player, around: Run, tries: list[tuple[np.ndarray, np.ndarray]]) -> list[Run]:
    runs = [around] * len(tries)

    def work(indices: Iterator[int]) -> None:
        for index in indices:
            runs[index] = player.play(tries[index][0], around, tries[index][1])

    with mujoco_log.quiet():
        on_threads(work, list(range(len(tries))))
    return runs
