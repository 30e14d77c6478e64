"""Gains for linear models, for commands that act at once or late."""

import math
from typing import NamedTuple

import numpy as np

from cbo_plan.feedback.linear import Models

SWEEPS = 3


class Prices(NamedTuple):
    """The diagonals of Q, R and F in `Σ (e' Q e + u' R u) + e' F e`."""

    running: np.ndarray
    effort: np.ndarray
    final: np.ndarray


def lqr_gains(by_state: np.ndarray, by_control: np.ndarray, prices: Prices) -> np.ndarray:
    """The best gains `(steps, nu, n)` for `u = -K e`."""
    return _sweep_back(by_state, by_control, prices)[0]


def late_gains(models: Models, prices: Prices, lag: float, noise: np.ndarray) -> np.ndarray:
    """The same for commands that act `lag` steps after their error was measured. `noise` disturbs each step.

    The best command would depend on those that are still on their way, but a law has no memory. So they are
    estimated from the error, by their covariance with it under the gains so far. Each sweep lowers the cost.
    """
    if not lag:
        return lqr_gains(models.by_state, models.by_control, prices)
    steps, size, controls = models.by_control.shape
    waiting = math.ceil(lag - 1e-9) * controls
    # The state is the error and then the waiting commands, newest first. Two commands share a step.
    a, b = np.zeros((steps, size + waiting, size + waiting)), np.zeros((steps, size + waiting, controls))
    older = lag - (waiting // controls - 1)
    a[:, :size, :size], a[:, :size, -controls:] = models.by_state, older * models.by_control
    newer = a[:, :size, -2 * controls : -controls] if waiting > controls else b[:, :size]
    newer += (1 - older) * models.by_control
    b[:, size : size + controls] = np.eye(controls)
    a[:, size + controls :, size:-controls] = np.eye(waiting - controls)
    prices = Prices(np.pad(prices.running, (0, waiting)), prices.effort, np.pad(prices.final, (0, waiting)))
    gains = lqr_gains(a, b, prices)
    for _ in range(SWEEPS):
        gains = _sweep_back(a, b, prices, _estimators(a - b @ gains, np.pad(noise, (0, waiting)), size))[0]
    return gains[:, :, :size]


def _estimators(closed: np.ndarray, noise: np.ndarray, seen: int) -> np.ndarray:
    """For each step, the matrix that gives the likeliest whole state from its first `seen` numbers."""
    estimators, covariance = np.zeros_like(closed), np.diag(noise**2)
    for estimator, step in zip(estimators, closed, strict=True):
        estimator[:, :seen] = np.linalg.solve(covariance[:seen, :seen], covariance[:seen]).T
        covariance = step @ covariance @ step.T
        # An error that no gain contains must not drown the others.
        covariance *= min(1, 1e6 * (noise @ noise) / max(np.trace(covariance), 1e-300))
        covariance += np.diag(noise**2)
    return estimators


def cost_to_go(by_state: np.ndarray, by_control: np.ndarray, prices: Prices) -> np.ndarray:
    """The matrix P for which an error `e` at the first step costs `e' P e` under the best gains."""
    return _sweep_back(by_state, by_control, prices)[1]


def _sweep_back(
    by_state: np.ndarray, by_control: np.ndarray, prices: Prices, estimators: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """If the recursion overflows, as for a fast instability that no control reaches, the earlier gains are 0."""
    gains = np.zeros(by_control.swapaxes(1, 2).shape)
    q, r, value = map(np.diag, prices)
    with np.errstate(over="ignore", invalid="ignore"):
        for step in reversed(range(len(gains))):
            a, b = by_state[step], by_control[step]
            weighted = b.T @ value
            try:
                gain = np.linalg.solve(r + weighted @ b, weighted @ a)
            except np.linalg.LinAlgError:
                break
            if not np.isfinite(gain).all():
                break
            gains[step] = gain = gain if estimators is None else gain @ estimators[step]
            closed = a - b @ gain
            value = q + gain.T @ r @ gain + closed.T @ value @ closed  # this form stays positive
    return gains, value
