"""The noise of a search, learned from the runs that are made anyway.

Its size. Noise has a price, what a typical sample costs above the optimizer's mean, which grows with the square of
the spread. And it has a gain, what a run saves over its start, which grows at most in proportion. So their ratio
rises with the spread on every task and in any unit of cost, and the scale is steered to keep it at a `balance`.

Its shape. If the samples that move one actuator most are the worse ones, that actuator gets less of the noise.
"""

import dataclasses
import math

import numpy as np

from cbo_envs import splines

FIRST_SCALE, LEAST_SCALE, MOST_SCALE = 0.12, 1e-4, 10.0  # in units of sigma0
BALANCE, BOLDER = 0.35, 1.6
RATE, LARGEST_CHANGE = 0.35, 1.6  # of the scale in one update: the power of the ratio, and a limit
SHAPE_RATE, LARGEST_SHARE = 0.1, 3.0
# A run narrows its noise by this factor for each sample that it has for a variable, within limits.
NARROWING, LEAST_NARROWING, MOST_NARROWING = 0.6, 3, 100
AMPLE = 65  # samples for each variable, with which a run can afford to begin at sigma0 itself
LASTING = {0.04: 0.85, 0.3: 0.15}  # the parts of the noise: seconds for which each lasts, and its variance
MOST_ROWS = 100  # of variables. Between them, corrections are linear


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What a run of an optimizer says about its noise."""

    price: float
    gain: float
    blame: np.ndarray  # as from `blame`, summed over the batches

    @property
    def ratio(self) -> float:
        """Of price to gain. NaN if failed rollouts hide both."""
        if self.price <= 0:
            return 0.0
        return self.price / self.gain if self.gain else math.inf


@dataclasses.dataclass
class Spread:
    """Factors on `sigma0`: a `scale` for all actuators, and `shares` whose geometric mean is 1."""

    scale: float
    shares: np.ndarray
    adapts: bool
    balance: float
    widest: float

    def scales(self, iterations: int, samples_per_variable: float) -> np.ndarray:
        """For each iteration of a run. They fall through `scale`, or from it if it is fixed."""
        span = np.clip(NARROWING * samples_per_variable, LEAST_NARROWING, MOST_NARROWING)
        if not self.adapts:
            return np.geomspace(1, 1 / span, iterations)
        first = max(self.scale * span**0.5, min(1, samples_per_variable / AMPLE) ** 2)
        return np.geomspace(min(first, 2 * self.widest), self.scale / span**0.5, iterations)

    def learn(self, evidence: Evidence, haste: float = 1.0) -> None:
        if not self.adapts or math.isnan(evidence.ratio):
            return
        change = np.clip(
            (self.balance / max(evidence.ratio, 1e-9)) ** RATE, 1 / LARGEST_CHANGE, LARGEST_CHANGE
        )
        self.scale = float(np.clip(self.scale * change**haste, LEAST_SCALE, self.widest))
        logs = np.log(self.shares) - SHAPE_RATE * evidence.blame
        self.shares = np.exp(logs - logs.mean()).clip(1 / LARGEST_SHARE, LARGEST_SHARE)

    def embolden(self) -> None:
        """After a failure, which shows that small steps are not enough here."""
        if self.adapts:
            self.scale, self.balance = min(BOLDER * self.scale, self.widest), BOLDER * BALANCE


def mixing(knots: int, interval: float, rows: int = MOST_ROWS) -> np.ndarray:
    """`(knots, rows)`: from white noise to noise that lasts. As a change of variables, it serves every optimizer."""
    rows = min(rows, knots)
    times = np.linspace(0, (knots - 1) * interval, rows)
    lags = np.abs(times[:, None] - times)
    root = np.linalg.cholesky(sum(part * np.exp(-lags / lasts) for lasts, part in LASTING.items()))
    return splines.weights(rows, np.linspace(0, rows - 1, knots), "linear") @ root


def blame(noise: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """`(batches, nu)`: how an actuator's part of the noise `(batches, N, rows, nu)` correlates with the cost's rank."""
    energy = np.einsum("bnra,bnra->bna", noise, noise)
    parts = energy / np.maximum(energy.sum(axis=2, keepdims=True), 1e-300)
    ranks = np.array([np.searchsorted(np.sort(batch), batch) for batch in costs])  # equal costs share a rank
    parts = parts - parts.mean(axis=1, keepdims=True)
    ranks = (ranks - ranks.mean(axis=1, keepdims=True))[..., None]
    sizes = np.linalg.norm(ranks, axis=1) * np.linalg.norm(parts, axis=1)
    return (ranks * parts).sum(axis=1) / np.maximum(sizes, 1e-9)
