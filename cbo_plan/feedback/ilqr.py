"""Iterative LQR on linear models that are fitted around a run.

The models may come from quicker physics. Each step is played on the model as given, under its gains, and kept only if
it is better there. So it also makes up for what the two differ in.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import mujoco
import numpy as np

from cbo_envs.backends.blocks import on_threads
from cbo_envs.closed_loop.feedback import LinearFeedback
from cbo_envs.core.task import State
from cbo_envs.support import mujoco_log
from cbo_plan.feedback.fitting import ModelFitter
from cbo_plan.feedback.lqr import LinearModels, Quadratic, Weights, backward_pass, lqr_gains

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
    """A change of a command costs `damping`, within its limits, for each square of its scale."""

    iterations: float
    stalled: float  # it ends when three iterations leave this share of the cost
    damping: float
    least_damping: float
    most_damping: float = np.inf


class System(Protocol):
    """What is improved. Its runs have `commands`, and its `weights` are those of gains that keep to a run."""

    weights: Weights
    good_enough: float  # the longest step that costs less is taken, even if the run before was cheaper

    def fit(self, run: Any, gains: np.ndarray | None) -> LinearModels: ...

    def step(
        self, run: Any, models: LinearModels, gains: np.ndarray, damping: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the commands and their gains. The `models` and `gains` are those of `run`."""

    def play(self, around: Any, tries: list[tuple[np.ndarray, np.ndarray]]) -> list[tuple[Any, float]]:
        """The run and the cost of each of some commands and gains."""


class HeldCommands:
    """A `System` whose commands are held, for an objective that knows its own curvature."""

    good_enough = -np.inf

    def __init__(self, player: Player, fitter: ModelFitter, objective: Objective) -> None:
        self._player, self._fitter, self._objective = player, fitter, objective
        self._hold = round(player.hold * player.model.opt.timestep / fitter.model.opt.timestep)
        self.weights = fitter.weights(effort=1.0, interval=self._hold * fitter.model.opt.timestep)

    def fit(self, run: Run, gains: np.ndarray | None) -> LinearModels:
        count, nu = run.commands.shape
        controls = np.broadcast_to(run.commands[:, None], (count, self._hold, nu))
        return self._fitter.fit(run._asdict(), controls, self._player.bounds, gains)

    def step(
        self, run: Run, models: LinearModels, gains: np.ndarray, damping: float
    ) -> tuple[np.ndarray, np.ndarray]:
        quadratics = self._objective.quadratics(run, models)
        final = next(quadratics)
        damped = Quadratic.diagonal(0 * self.weights.final, damping * self.weights.effort).hessian
        running = (Quadratic(hessian + damped, gradient) for hessian, gradient in quadratics)
        return backward_pass(models.by_state, models.by_control, final, running)

    def play(self, around: Run, tries: list[tuple[np.ndarray, np.ndarray]]) -> list[tuple[Run, float]]:
        runs = [around] * len(tries)

        def work(indices: Iterator[int]) -> None:
            for index in indices:
                runs[index] = self._player.play(tries[index][0], around, tries[index][1])

        with mujoco_log.quiet():
            on_threads(work, list(range(len(tries))))
        self._fitter.rollouts += len(runs)
        return [(run, np.inf if np.isnan(run.qpos).any() else self._objective.cost(run)) for run in runs]


class Improved(NamedTuple):
    run: Any
    cost: float
    gains: np.ndarray  # that keep the model on the run
    models: LinearModels


def improve(system: System, run: Any, settings: Settings) -> Improved:
    """`run` need not be one that the system played."""
    weights = system.weights

    def fit(gains: np.ndarray | None) -> tuple[LinearModels, np.ndarray]:
        models = system.fit(run, gains)
        return models, lqr_gains(models.by_state, models.by_control, weights)

    costs, damping, (models, gains) = list[float](), settings.damping, fit(None)
    while len(costs) < settings.iterations and not (
        len(costs) > 3 and costs[-4] - costs[-1] <= (1 - settings.stalled) * abs(costs[-4])
    ):
        models, gains = fit(gains)
        changes, own_gains = system.step(run, models, gains, damping)
        tries = [(run.commands + size * changes, own_gains) for size in STEP_SIZES]
        if not costs:
            tries[-1] = run.commands, gains
        runs, found = zip(*system.play(run, tries), strict=True)
        best = next(
            (index for index, cost in enumerate(found) if cost < system.good_enough), int(np.argmin(found))
        )
        if not costs and np.isinf(found[best]):
            return Improved(runs[-1], np.inf, gains, models)
        is_better = not costs or found[best] < max(costs[-1], system.good_enough)
        damping *= DAMPING_FACTORS[best if is_better else -1]
        damping = min(max(damping, settings.least_damping), settings.most_damping)
        run = runs[best] if is_better else run
        costs.append(found[best] if is_better else costs[-1])
    models, gains = fit(gains)
    return Improved(run, costs[-1], gains, models)
