"""When each row of a file is, from all that the file says of time."""

import dataclasses
import itertools
import re

import numpy as np

from cbo_common import checks
from cbo_track.clips.clip import LONGEST, SHORTEST

UNITREE_FPS = 30.0
SAME_RATE, SAME_BY_VELOCITIES = 0.03, 0.2  # relative differences
JITTER = 0.45  # of a frame. Times that are nearer than this to an even grid are on it
LONGEST_STEP = 0.25  # seconds. Times with no unit and longer steps are in a finer one
SECONDS = {
    "s": 1.0,
    "sec": 1.0,
    "secs": 1.0,
    "second": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "ns": 1e-9,
}
_NUMBER = r"(\d+(?:\.\d+)?)"
_RATE_AFTER = re.compile(rf"(?i){_NUMBER}[ _-]?(?:hz|fps|frames? (?:a|per) second)(?![a-z])")
_RATE_BEFORE = re.compile(rf"(?i)(?<![a-z])(?:fps|hz|(?:frame)?rate|frequency|freq)[\W_]{{0,4}}{_NUMBER}")
_STEP_BEFORE = re.compile(r"(?i)(?<![a-z])(?:dt|frame ?(?:time|duration))[\W_]{1,4}(0\.\d+)")


@dataclasses.dataclass
class Clock:
    """
    Attributes:
        times, time_unit: a column of times, and its unit in seconds if it has one.
        frames: a column of frame numbers.
        rates: the frames a second that the file states.
        usual_rate: that of its format, for a file that says nothing.
        starts: rows at which another motion begins.
        movement: positions and their velocities, which together show the rate.
    """

    times: np.ndarray | None = None
    time_unit: float | None = None
    frames: np.ndarray | None = None
    rates: list[float] = dataclasses.field(default_factory=list)
    usual_rate: float | None = None
    starts: list[int] = dataclasses.field(default_factory=list)
    movement: tuple[np.ndarray, np.ndarray] | None = None


def rates_in(text: str) -> list[float]:
    """Those that a name or a comment states, as in `walk_60hz` or `fps: 60`."""
    stated = _RATE_AFTER.findall(text) or _RATE_BEFORE.findall(text)
    return [*map(float, stated), *(1 / float(step) for step in _STEP_BEFORE.findall(text) if float(step))]


def rows_of_motion(clock: Clock, count: int, motion: int | None) -> slice:
    """Another motion also begins wherever the time goes far back."""
    starts = {0, count, *(start for start in clock.starts if 0 < start < count)}
    for column in (clock.times, clock.frames):
        if column is not None and len(column) > 1:
            steps = np.diff(column)
            starts |= set(np.flatnonzero(steps < -2 * abs(np.median(steps))) + 1)
    motions = list(itertools.pairwise(sorted(map(int, starts))))
    if motion is None and len(motions) > 1:
        raise ValueError(
            f"it holds {len(motions)} motions, and the second begins in frame {motions[1][0]}. Choose one with "
            f"--motion, from 1 to {len(motions)}."
        )
    return slice(*motions[checks.whole("motion", 1 if motion is None else motion, 1, len(motions)) - 1])


def frames_and_rate(clock: Clock, rows: slice, name: str, fps: float | None) -> tuple[np.ndarray, float]:
    """The frame of each row, which skips where frames were dropped, and the frames a second."""
    frames, rates, stride = np.arange(rows.stop - rows.start, dtype=float), list(clock.rates), 1.0
    if len(frames) < 2:
        raise ValueError("it has only one frame.")
    if clock.frames is not None and np.ptp(clock.frames[rows]):
        frames, stride = _on_a_grid(clock.frames[rows])
    usual = clock.usual_rate
    if clock.times is not None:
        frames, step = _on_a_grid(clock.times[rows])
        if clock.time_unit is None and step in (1, 2, 3):  # frames, or milliseconds
            stride, usual = step, None
        else:
            rate = 1 / (step * (clock.time_unit or _unit_for(step)))
            rates.append(_rounded(rate, frames, clock.times[rows] / step))
            stride = 1.0
    if fps is not None:
        return frames, checks.positive("fps", fps)
    # A converter keeps a file's name, so that counts only where the file itself is silent.
    rates = [
        checks.positive("its fps", rate) for rate in rates or rates_in(name) or ([usual] if usual else [])
    ]
    if not rates:
        raise ValueError("it does not say its frames a second. Give --fps.")
    if max(rates) > (1 + SAME_RATE) * min(rates):
        raise ValueError(f"it gives both {min(rates):.4g} and {max(rates):.4g} frames a second. Give --fps.")
    if stride != 1:
        raise ValueError(
            f"its frame numbers go in steps of {stride:g}, so it may have {rates[0] / stride:.4g} or {rates[0]:.4g} "
            "rows a second. Give --fps."
        )
    if clock.movement is not None:
        _check_velocities(clock.movement[0][rows], clock.movement[1][rows], frames, rates[0])
    return frames, rates[0]


def rows_between(times: np.ndarray, start: float | None, end: float | None) -> np.ndarray:
    """The rows to keep."""
    first = 0.0 if start is None else checks.non_negative("start", start)
    last = np.inf if end is None else checks.positive("end", end)
    if first and first >= times[-1]:
        raise ValueError(f"start is {first:g} s, and the clip lasts {times[-1]:.4g} s.")
    if last <= first:
        raise ValueError(f"end must be after start, got {first:g} and {last:g} s.")
    rows = np.flatnonzero((times > first - 1e-8) & (times < last + 1e-8))
    seconds = np.ptp(times[rows]) if len(rows) else 0.0
    if not SHORTEST - 1e-8 <= seconds <= LONGEST:
        raise ValueError(
            f"{len(rows):,} frames last {seconds:.4g} s. A clip must last from {SHORTEST:g} to {LONGEST:g} s."
        )
    return rows


def _on_a_grid(times: np.ndarray) -> tuple[np.ndarray, float]:
    """Times in units of their usual step, and that step. Jitter and rounding are taken out, and gaps kept."""
    times, steps = times - times[0], np.diff(times)
    if not (usual := float(np.median(steps))) > 0:
        raise ValueError("its times do not rise.")
    rounding = steps[steps > 0].min() / 2 if steps.min() == 0 else 0
    for counts in (np.ones(len(steps)), np.maximum(1, np.round(steps / usual))):
        frames = np.append(0, np.cumsum(counts))
        step, first = np.polyfit(frames, times, 1)
        if np.abs(first + step * frames - times).max() < max(JITTER * step, 1.1 * rounding):
            return frames, float(f"{step:.12g}")
    if steps.min() <= 0:
        raise ValueError(f"its time does not rise after frame {steps.argmin()}.")
    return times / usual, usual


def _unit_for(step: float) -> float:
    return next((unit for unit in (1.0, 1e-3, 1e-6) if step * unit <= LONGEST_STEP), 1e-9)


def _rounded(rate: float, frames: np.ndarray, measured: np.ndarray) -> float:
    """A whole number of frames a second, if the `measured` frames are too rough to tell it from `rate`."""
    drift = abs(round(rate) / rate - 1) * frames[-1]
    return float(round(rate)) if drift <= np.ptp(measured - frames) + 1e-6 else rate


def _check_velocities(positions: np.ndarray, velocities: np.ndarray, frames: np.ndarray, rate: float) -> None:
    """Velocities that do not follow the positions at all, such as zeros, say nothing."""
    changes = np.gradient(positions, frames, axis=0)
    product, squares = np.sum(changes * velocities), np.sum(changes**2)
    follows = product > 0.95 * np.sqrt(squares * np.sum(velocities**2))
    if follows and abs(np.log(product / squares / rate)) > SAME_BY_VELOCITIES:
        raise ValueError(
            f"its velocities are those of about {product / squares:.0f} frames a second, not {rate:.4g}. Give --fps."
        )
