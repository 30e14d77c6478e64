"""Iterative LQR on a plan's own knots, for any cost. Sampling finds the contacts, and this removes its noise.

A cloud of rollouts is carried along the plan. For each knot, linear models are fitted to where the cloud goes, to each
cost term, and to each number of a constraint. So no cost needs a derivative. Its curvature is Gauss and Newton's, as
if each term were a square. A constraint is to hold by a margin of its spread in the cloud, and its excess is measured
in that spread, so it needs no weight.

Steps are played under feedback, so an early change does not wreck the rest, and the knots that were played are the new
plan. A sampled plan grazes many contacts, where any step may cost more. So one is taken if it costs less than the
cloud does.
"""

import math
from typing import NamedTuple

import numpy as np

from cbo_common.blas import one_blas_thread
from cbo_envs import MujocoTask
from cbo_envs.backends.simulator import batch_of
from cbo_envs.closed_loop.feedback import displaced
from cbo_plan.feedback import fitting, ilqr
from cbo_plan.feedback.lqr import LinearModels, Quadratic, Weights, backward_pass
from cbo_plan.search.knot_runs import KnotPlayer, KnotRun, Scored
from cbo_plan.search.state import Search

MEMBERS_PER_UNKNOWN, LEAST_ITERATIONS = 3, 5
MOST_NUMBERS = 30_000_000  # in the linear models
SETTINGS = ilqr.Settings(iterations=0, stalled=0.99, damping=1.0, least_damping=0.003, most_damping=3.0)
WIDTH, INFEASIBLE_WIDTH = 0.15, 0.7  # factors on the noise of `fitting.py`. A wide cloud sees past a contact
KNOT_NOISE, RIDGE = 0.01, 0.1
EFFORT, LEAST_REACH = 0.05, 0.09  # of the gains; of a large change of a command
# In a constraint's spreads: its margin, and the most that a step tries to mend. And what the square of one costs.
MARGIN, REACH, STIFFNESS = 2.0, 20.0, 10.0
PASSES = 8  # that find which constraints a step meets
# How far the cost alone would move the commands, in their noise: while the run meets the constraints, and otherwise.
STRIDE, INFEASIBLE_STRIDE = 1.0, 0.02


class _Fit(NamedTuple):
    """Of an interval's error and change of command, or of the last error."""

    cost: Quadratic
    slopes: np.ndarray  # of the constraints
    excesses: np.ndarray  # with the margin


def plans_for_an_iteration(search: Search) -> float:
    """`inf` for a problem that cannot be cleaned."""
    problem, task = search.problem, search.problem.task
    if not isinstance(task, MujocoTask) or task.interpolation == "cubic" or task.model.nhistory:
        return math.inf
    unknowns = 2 * task.model.nv + task.model.na + 2 * task.nu
    is_plain = problem.rollouts_per_plan == 1 and "disturbances" not in problem.start
    if not is_plain or task.num_knots * unknowns**2 > MOST_NUMBERS:
        return math.inf
    return 32 * math.ceil(MEMBERS_PER_UNKNOWN * unknowns / 32) + len(ilqr.STEP_SIZES) + 1


def is_affordable(search: Search, plans: float) -> bool:
    return plans >= (LEAST_ITERATIONS + 2) * plans_for_an_iteration(search)


def clean(search: Search, plans: float) -> None:
    """From the search's best plan. It ends early if it stalls, unless there are constraints."""
    if not is_affordable(search, plans):
        return
    exact = "simd" if search.fine_backend == "simd" else search.problem.backend  # which equals C MuJoCo
    search.stage, player = "iLQR", KnotPlayer(search, exact)
    search.pay_for(1)
    ((run, cost),) = player.play(player.knots_of(search.best_x)[None])
    settings = SETTINGS._replace(iterations=int(plans / plans_for_an_iteration(search)) - 2)
    if search.problem.task.constraint_names:
        settings = settings._replace(stalled=math.inf)
    if math.isfinite(cost):
        with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
            ilqr.improve(
                _System(search, player, WIDTH if run.is_feasible else INFEASIBLE_WIDTH), run, settings
            )
    if search.candidate is not None:
        search.judge(search.candidate)


class _System:
    """An `ilqr.System`."""

    def __init__(self, search: Search, exact: KnotPlayer, width: float) -> None:
        self._search, self._width, self._rng = search, width, np.random.default_rng(search.new_seed())
        self._exact, self._quick = exact, KnotPlayer(search, search.backend)
        task = self._exact.task
        model, scales = task.model, fitting.effort_scales(task)
        self._on_errors = fitting.error_weights(model)
        running = np.append(self._on_errors, np.zeros(task.nu))
        self.weights = Weights(
            running, EFFORT / scales**2, running * fitting.FINAL_SECONDS / task.knot_interval
        )
        of_state = np.repeat(
            [fitting.POSITION_NOISE, fitting.VELOCITY_NOISE], [model.nv, model.nv + model.na]
        )
        # Stiff servos get little noise, or they would saturate. But they may move far, together with their joints.
        reaches = np.maximum(scales, LEAST_REACH * fitting.control_scales(task))
        self._softness = float(np.median(scales / reaches))
        of_state *= self._softness * math.sqrt(task.knot_interval / fitting.SECONDS)
        self._noise = width * np.concatenate([of_state, KNOT_NOISE * scales, fitting.CONTROL_NOISE * scales])
        # What a step costs.
        self._proximity = (
            np.diag(np.append(running / EFFORT, 1 / reaches**2)) / (width * fitting.CONTROL_NOISE) ** 2
        )
        self._members = int(plans_for_an_iteration(search)) - len(ilqr.STEP_SIZES) - 1
        self._fitted: tuple[KnotRun, list[_Fit]] | None = None
        self.good_enough, self._least_cost = -math.inf, search.best_cost

    def play(
        self, around: KnotRun, tries: list[tuple[np.ndarray, np.ndarray]]
    ) -> list[tuple[KnotRun, float]]:
        self._search.pay_for(len(tries))
        knots = np.array([np.vstack([around.knots[:1], commands]) for commands, _ in tries])
        played = self._exact.play(knots, around, tries[0][1])
        run, cost = min(played, key=lambda one: one[1])
        if self._exact.backend == self._search.problem.backend:
            self._search.judge(self._exact.plan_of(run))
        elif cost < self._least_cost:  # C MuJoCo is slow, and judges only the last of these
            self._search.candidate, self._least_cost = self._exact.plan_of(run), cost
        self._search.report()
        return played

    def fit(self, run: KnotRun, gains: np.ndarray | None) -> LinearModels:
        self._search.pay_for(self._members)
        player, size, (low, high) = self._quick, len(self.weights.running), self._quick.bounds
        errors, matrices, fits, cost = np.zeros((self._members, size)), [], [], 0.0
        for row in range(len(run.commands) + 1):
            inputs, states = self._cloud(run, row, errors)
            if row == len(run.commands):
                inputs, scored = inputs[:, :size], player.end(states)
            else:
                if gains is not None:
                    inputs[:, size:] -= inputs[:, :size] @ gains[row].T
                knots = run.knots[row] + inputs[:, len(self._on_errors) : size]
                commands = (run.commands[row] + inputs[:, size:]).clip(low[row], high[row])
                after, scored = player.advance(
                    row, player.remembering(states, knots, commands), knots, commands
                )
                errors = player.errors(run, row + 1, after, commands)
            if not (is_sound := np.isfinite(scored.costs)).any():
                inputs, scored, is_sound = 0 * inputs, Scored(*map(np.zeros_like, scored)), ~is_sound
                errors = np.zeros_like(errors)
            # The cloud stays centred on the run, or it would not see the contacts that the run grazes.
            errors = np.where(is_sound[:, None], errors - errors[is_sound].mean(axis=0), 0)
            solver = self._regression(inputs[is_sound])
            matrices.append((solver @ errors[is_sound]).T)
            fits.append(self._fit(run, row, solver, Scored(*(part[is_sound] for part in scored))))
            cost += scored.costs[is_sound].mean()
        self._fitted, self.good_enough, both = (run, fits), cost, np.array(matrices[:-1])
        return LinearModels(both[..., :size], both[..., size:], np.zeros((len(both), size)))

    def _cloud(self, run: KnotRun, row: int, errors: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """With new noise: the members' errors and changes of command, and their states."""
        model, of_robot = self._exact.task.model, len(self._on_errors)
        inputs = self._noise * self._rng.normal(size=(self._members, len(self._noise)))
        pull = fitting.pulling_in(errors[:, :of_robot], self._on_errors, model.nv, self._width)
        inputs[:, : errors.shape[1]] += pull * errors
        states = batch_of([run.states[row]], np.zeros(self._members, int))
        return inputs, states | displaced(model, run.states[row], inputs[:, :of_robot])

    def _regression(self, inputs: np.ndarray) -> np.ndarray:
        """The matrix that turns a column of outputs into its slopes."""
        units = self._noise[: inputs.shape[1]]
        scaled = (inputs - inputs.mean(axis=0)) / units
        return np.linalg.solve(scaled.T @ scaled + RIDGE * np.eye(len(units)), scaled.T) / units[:, None]

    def _fit(self, run: KnotRun, row: int, solver: np.ndarray, scored: Scored) -> _Fit:
        slopes, sizes = solver @ scored.terms, np.abs(scored.terms).mean(axis=0)
        cost = Quadratic(slopes / np.maximum(4 * sizes, 1e-300) @ slopes.T, slopes.sum(axis=1) / 2)
        is_seen = np.ptp(scored.peaks, axis=0) > 0
        spreads = np.where(is_seen, scored.peaks.std(axis=0), np.inf)
        slopes = (solver @ (scored.peaks / spreads)).T
        excesses = np.maximum(run.peaks[row], scored.peaks.mean(axis=0)) / spreads + MARGIN
        excesses[~is_seen] = -np.inf
        if self._fitted is not None:  # a contact that the cloud has left is still there
            earlier, fit = self._fitted[0], self._fitted[1][row]
            state = batch_of([run.states[row]], np.zeros(1, int))
            error = self._exact.errors(earlier, row, state, run.knots[None, row])
            move = np.append(error, (run.commands - earlier.commands)[row : row + 1])
            slopes[~is_seen] = fit.slopes[~is_seen]
            excesses[~is_seen] = (fit.excesses + fit.slopes @ move)[~is_seen]
        return _Fit(cost, slopes, excesses)

    def step(
        self, run: KnotRun, models: LinearModels, gains: np.ndarray, damping: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """It is played under the `gains`, as those of its own would be wild near a constraint."""
        assert self._fitted is not None
        fits, size = self._fitted[1], len(self.weights.running)
        descent = self._best_path(
            models, [Quadratic(0 * fit.cost.hessian, fit.cost.gradient) for fit in fits]
        )
        length = np.sqrt(np.mean((np.array(descent[:-1])[:, size:] / self._noise[size:]) ** 2))
        stride = STRIDE if run.is_feasible else INFEASIBLE_STRIDE
        factor = stride / length / damping if length > 0 else 0.0
        path, active = [0 * point for point in descent], [np.zeros(len(fit.excesses), bool) for fit in fits]
        for turn in range(PASSES if any(map(len, active)) else 1):
            quadratics = []
            for fit, point, rows in zip(fits, path, active, strict=True):
                excesses = np.minimum(fit.excesses, REACH / self._softness)
                still_active = rows & (2 * turn > PASSES)  # so that it settles
                rows[:] = (excesses + fit.slopes @ point > 0) | still_active
                stiff = STIFFNESS * self._softness**2 / damping * fit.slopes[rows].T
                hessian, gradient = (factor * part for part in fit.cost)
                quadratics.append(
                    Quadratic(hessian + stiff @ fit.slopes[rows], gradient + stiff @ excesses[rows])
                )
            path = self._best_path(models, quadratics)
        errors, changes = np.split(np.array(path[:-1]), [size], axis=1)
        return changes + np.einsum("kue,ke->ku", gains, errors), gains

    def _best_path(self, models: LinearModels, costs: list[Quadratic]) -> list[np.ndarray]:
        """The error and the change of command of each interval, and the last error."""
        costs = [
            cost._replace(hessian=cost.hessian + self._proximity[tuple(map(slice, cost.hessian.shape))])
            for cost in costs
        ]
        changes, gains = backward_pass(models.by_state, models.by_control, costs[-1], costs[-2::-1])
        path, error = [], np.zeros(len(self.weights.running))
        for by_state, by_control, change, gain in zip(*models[:2], changes, gains, strict=True):
            path.append(np.append(error, change - gain @ error))
            error = by_state @ error + by_control @ path[-1][len(error) :]
        return [*path, error]
