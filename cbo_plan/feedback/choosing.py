"""Candidate gains for a motion, and the choice among them on perturbed plants."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from cbo_envs.closed_loop.feedback import MOTION_FIELDS, LinearFeedback, errors_from
from cbo_envs.closed_loop.plants import Plants, Runs
from cbo_plan.evaluation.trial import Trial
from cbo_plan.feedback.fitting import ModelFitter, error_weights
from cbo_plan.feedback.lqr import LinearModels, output_gains

EFFORTS = (10.0, 2.0, 0.3)  # the gentlest first
# On a cloud's noise. A plant's errors last, so they are far larger than one interval's noise, and worth believing.
DISTURBANCE = 30.0
BLUR_SECONDS = 0.02
GOOD_ENOUGH = 0.75  # of the plants. With that share, nothing dearer is tried
NEARLY = 1.2  # gentler gains are kept if their squared error is within this factor of the least
COMPARED_STATES = 50
ARRIVAL = 0.5  # of a success, for a plant that falls only after the motion's end


class Entry(NamedTuple):
    method: str
    feedback: LinearFeedback
    share: float  # of the plants that succeed
    error: float


def design_gains(
    models: LinearModels, fitter: ModelFitter, plants: Plants, interval: float
) -> dict[str, np.ndarray]:
    """For each interval, by their description."""
    noise, lag = plants.noise / np.sqrt(3), plants.mean_latency / interval  # the noise is uniform
    designs = {}
    for effort in EFFORTS:
        gains = output_gains(models, fitter.weights(effort, interval), lag, DISTURBANCE * fitter.noise, noise)
        if lag and not fitter.is_exact:  # late commands never meet a touchdown just on time
            gains = gaussian_filter1d(gains, BLUR_SECONDS / interval, axis=0, mode="nearest")
        designs[f"effort {effort:g}"] = gains
    return designs


def with_gains(motion: LinearFeedback, gains: np.ndarray, edges: np.ndarray) -> LinearFeedback:
    """Each of the `gains` holds from one of the steps `edges` to the next."""
    return dataclasses.replace(
        motion, gain=np.concatenate([gains.repeat(np.diff(edges), axis=0), motion.gain[-1:]])
    )


def race(candidates: dict[str, LinearFeedback], trials: Iterable[Trial]) -> Entry:
    """The best on all plants of the `trials`."""
    feedbacks, passes, errors = list(candidates.values()), [], []
    for trial in trials:
        for runs in trial.play(feedbacks):
            failures = trial.failures(runs, trial.scores(runs, with_costs=False))
            marks = [1.0 if one is None else ARRIVAL * (one.time > trial.task.horizon) for one in failures]
            passes.append(np.reshape(marks, (len(feedbacks), -1)))
            errors.append(mean_square_errors(trial.plants, runs, feedbacks, 0, trial.task.horizon))
    return best_of(entries(candidates, np.hstack(passes), np.hstack(errors)))


def mean_square_errors(
    plants: Plants, runs: Runs, feedbacks: list[LinearFeedback], begin: float, end: float
) -> np.ndarray:
    """`(feedbacks, plants)`: of each run from the motion that its feedback follows, between two times."""
    model, count = plants.task.model, len(runs.plants) // len(feedbacks)
    steps = (np.linspace(begin, end, COMPARED_STATES) / plants.task.timestep).astype(int)
    weights, squares = error_weights(model), np.zeros(len(runs.plants))
    for run in range(len(squares)):
        feedback = feedbacks[run // count]
        wanted = {
            field: getattr(feedback, field)[np.minimum(steps, feedback.steps)] for field in MOTION_FIELDS
        }
        reached = {
            field: getattr(runs, field)[run, steps * plants.spread.substeps] for field in MOTION_FIELDS
        }
        squares[run] = np.mean(errors_from(model, wanted, reached) ** 2 @ weights)
    return squares.reshape(len(feedbacks), count)


def entries(candidates: dict[str, LinearFeedback], passes: np.ndarray, errors: np.ndarray) -> list[Entry]:
    """From arrays `(candidates, plants)`. The errors' mean is geometric, so that no one plant decides it."""
    means = np.exp(np.log(np.nan_to_num(errors, nan=np.inf).clip(1e-12, 1e12)).mean(axis=1))
    figures = zip(candidates.items(), passes.mean(axis=1).tolist(), means.tolist(), strict=True)
    return [Entry(method, feedback, share, error) for (method, feedback), share, error in figures]


def best_of(entries: list[Entry]) -> Entry:
    """Of those that succeed most often, the first that follows its motion nearly as well as any."""
    most = max(entry.share for entry in entries)
    least = min(entry.error for entry in entries if entry.share == most)
    return next(entry for entry in entries if entry.share == most and entry.error <= NEARLY * least)
