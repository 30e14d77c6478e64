"""The backward pass of LQR, and gains for commands that come late from noisy sensors."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

SWEEPS = 2


class LinearModels(NamedTuple):
    """`error' = by_state @ error + by_control @ change of control + offset`, for each of some intervals."""

    by_state: np.ndarray
    by_control: np.ndarray
    offset: np.ndarray


class Quadratic(NamedTuple):
    """The cost `z @ hessian @ z + 2 gradient @ z`, where `z` is an error and then any change of control."""

    hessian: np.ndarray
    gradient: np.ndarray

    @classmethod
    def diagonal(cls, *weights: np.ndarray) -> "Quadratic":
        diagonal = np.concatenate(weights)
        return cls(np.diag(diagonal), np.zeros(len(diagonal)))


class Weights(NamedTuple):
    """The diagonals of Q, R and F in `Σ (e' Q e + u' R u) + e' F e`."""

    running: np.ndarray
    effort: np.ndarray
    final: np.ndarray


def backward_pass(
    by_state: np.ndarray,
    by_control: np.ndarray,
    final: Quadratic,
    running: Iterable[Quadratic],
    estimators: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The changes and gains of the best `u = change - gain @ error`. `running` goes from the last interval back.

    With `estimators`, the gains act on `estimator @ error`. If the recursion overflows, as for a fast instability
    that no control reaches, the earlier gains are 0.
    """
    count, size, nu = by_control.shape
    changes, gains, (value, slope) = np.zeros((count, nu)), np.zeros((count, nu, size)), final
    with np.errstate(over="ignore", invalid="ignore"):
        for row, cost in zip(reversed(range(count)), running, strict=False):
            step = np.hstack([by_state[row], by_control[row]])
            hessian, gradient = cost.hessian + step.T @ value @ step, cost.gradient + slope @ step
            try:
                solved = np.linalg.solve(
                    hessian[size:, size:], np.column_stack([hessian[size:, :size], gradient[size:]])
                )
            except np.linalg.LinAlgError:
                break
            if not np.isfinite(solved).all():
                break
            changes[row] = -solved[:, -1]
            gains[row] = solved[:, :-1] if estimators is None else solved[:, :-1] @ estimators[row]
            closed = hessian[:, :size] - hessian[:, size:] @ gains[row]
            value = closed[:size] - gains[row].T @ closed[size:]  # this form stays positive for any gain
            value, slope = (value + value.T) / 2, gradient[:size] - gradient[size:] @ gains[row]
    return changes, gains


def lqr_gains(
    by_state: np.ndarray, by_control: np.ndarray, weights: Weights, estimators: np.ndarray | None = None
) -> np.ndarray:
    """The best gains `(intervals, nu, n)` for `u = -K e`."""
    running = itertools.repeat(Quadratic.diagonal(weights.running, weights.effort))
    return backward_pass(by_state, by_control, Quadratic.diagonal(weights.final), running, estimators)[1]


def output_gains(
    models: LinearModels, weights: Weights, lag: float, disturbance: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The same for commands that act `lag` intervals after their error was measured, with `noise`.

    The best command would depend on the true error and on the commands that are still on their way, but gains have
    no memory. So both are estimated from the one measurement, by their covariance with it under the gains so far
    and a `disturbance` in each interval. This is Levine and Athans' output feedback. Both are standard deviations.
    """
    a, b = _with_waiting_commands(models, lag)
    size, waiting = len(noise), a.shape[1] - len(noise)
    weights = Weights(
        np.pad(weights.running, (0, waiting)), weights.effort, np.pad(weights.final, (0, waiting))
    )
    gains = lqr_gains(a, b, weights)
    for _ in range(SWEEPS if lag or noise.any() else 0):
        gains = lqr_gains(a, b, weights, _estimators(a, b, gains, np.pad(disturbance, (0, waiting)), noise))
    return gains[:, :, :size]


def _with_waiting_commands(models: LinearModels, lag: float) -> tuple[np.ndarray, np.ndarray]:
    """The state is the error and then the waiting commands, newest first. Two commands share an interval."""
    if not lag:
        return models.by_state, models.by_control
    count, size, nu = models.by_control.shape
    waiting = math.ceil(lag - 1e-9) * nu
    a, b = np.zeros((count, size + waiting, size + waiting)), np.zeros((count, size + waiting, nu))
    older = lag - (waiting // nu - 1)
    a[:, :size, :size], a[:, :size, -nu:] = models.by_state, older * models.by_control
    newer = a[:, :size, -2 * nu : -nu] if waiting > nu else b[:, :size]
    newer += (1 - older) * models.by_control
    b[:, size : size + nu] = np.eye(nu)
    a[:, size + nu :, size:-nu] = np.eye(waiting - nu)
    return a, b


def _estimators(
    a: np.ndarray, b: np.ndarray, gains: np.ndarray, disturbance: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """For each interval, the matrix that gives the likeliest whole state from a measurement of its first numbers."""
    seen, estimators = len(noise), np.zeros_like(a)
    covariance, pushes, errors = np.diag(disturbance**2), np.diag(disturbance**2), np.diag(noise**2)
    for row, estimator in enumerate(estimators):
        estimator[:, :seen] = np.linalg.solve(covariance[:seen, :seen] + errors, covariance[:seen]).T
        feedback = b[row] @ gains[row]
        closed, shaken = a[row] - feedback, feedback[:, :seen] * noise
        covariance = closed @ covariance @ closed.T + shaken @ shaken.T
        # An error that no gain contains must not drown the others.
        covariance *= min(1, 1e6 * (disturbance @ disturbance) / max(np.trace(covariance), 1e-300))
        covariance += pushes
    return estimators
