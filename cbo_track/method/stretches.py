"""A clip is tracked a stretch at a time, so time and memory grow with its length alone, and work can be resumed."""

import itertools
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cbo_common.files import replacing
from cbo_track.method.playing import Run
from cbo_track.method.polish import Polish, Polished
from cbo_track.method.search import COMMANDS_A_KNOT, search, tracking_problem
from cbo_track.method.target import Target
from cbo_track.robots.robot import RATE

FORMAT = 1
SECONDS, OVERLAP = 5.2, 0.6  # of a stretch at most, and of the look into the next
ROLLOUTS = 4000  # of the first search
EFFORTS = (1, 3, 6)  # of the searches, for as long as the stretch is in doubt
LOST, IN_DOUBT = 0.25, 0.15  # metres between the base, or the object, and the clip's


class Stretch(NamedTuple):
    run: Run
    gains: np.ndarray
    rollouts: int


def edges(target: Target) -> list[tuple[int, int]]:
    """The first command of each stretch, and that after its last."""
    count = math.ceil(target.commands / (SECONDS * RATE))
    length = COMMANDS_A_KNOT * math.ceil(target.commands / count / COMMANDS_A_KNOT)
    return list(itertools.pairwise([*range(0, target.commands, length), target.commands]))


def track_stretch(
    whole: Target,
    first: int,
    end: int,
    start: dict[str, np.ndarray],
    effort: float,
    seed: int,
    backend: str,
    report: Callable[[float, str], None],
) -> Stretch:
    """It ends early if the simulation blows up. `report` gets the share that is done, and the present work."""
    target = whole.part(first, min(end + round(OVERLAP * RATE), whole.commands) - first)
    problem, spent = tracking_problem(target, start, backend), 0
    best: Polished | None = None
    for attempt, factor in enumerate(EFFORTS):
        own_seed = int(np.random.SeedSequence([seed, first, attempt]).generate_state(1)[0])
        report(0, "searching again" if attempt else "searching")
        found, rollouts = search(problem, target, round(ROLLOUTS * effort * factor), own_seed)
        spent += rollouts
        if farthest(target, found) > 2 * LOST and (best or factor != EFFORTS[-1]):
            continue
        report(0.4, "polishing")
        polish = Polish(problem, target, start, own_seed)
        polished = polish.run(found, effort)
        spent += polish.rollouts
        best = min(best or polished, polished, key=lambda one: (farthest(target, one.run) > LOST, one.cost))
        if farthest(target, best.run) < (LOST if attempt else IN_DOUBT):
            break
    assert best is not None
    rows = min(end - first, int(np.isfinite(best.run.qpos).all(axis=1).sum()) - 1)
    qpos, qvel, warm_starts = (part[: rows + 1] for part in best.run[:3])
    run = Run(qpos, qvel, warm_starts, best.run.commands[:rows])
    return Stretch(run, best.gains[:rows].astype(np.float32), spent)


def farthest(target: Target, run: Run) -> float:
    robot, rows = target.robot, len(run.qpos)
    places = [robot.root[:3], *([robot.item[:3]] if target.has_object else [])]
    distances = np.linalg.norm(run.qpos[:, places] - target.qpos[:rows, places], axis=2)
    return float(np.nan_to_num(distances, nan=np.inf, posinf=np.inf).max())


def save(stretch: Stretch, file: Path, fingerprint: str) -> None:
    arrays: dict[str, Any] = stretch.run._asdict() | {"gains": stretch.gains, "rollouts": stretch.rollouts}
    with replacing(file) as partial:
        np.savez(partial, format=FORMAT, fingerprint=fingerprint, **arrays)


def load(file: Path, fingerprint: str) -> Stretch | None:
    """None unless it is whole, and of the same clip, robot and settings."""
    try:
        with np.load(file) as stored:
            if stored["format"] != FORMAT or stored["fingerprint"] != fingerprint:
                return None
            return Stretch(
                Run(*(stored[field] for field in Run._fields)), stored["gains"], int(stored["rollouts"])
            )
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
