"""A clip is tracked a stretch at a time, so time and memory grow with its length alone, and work can be resumed."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from cbo_common.progress import Stage
from cbo_envs.core.task import State
from cbo_plan.feedback.ilqr import Improved, Run
from cbo_track.checkpoints import Checkpoints
from cbo_track.method import nearness
from cbo_track.method.execution import choose_gains, player_of
from cbo_track.method.polish import polish
from cbo_track.method.search import COMMANDS_A_KNOT, quick_fitter, search, tracking_problem
from cbo_track.method.target import Target
from cbo_track.robots.robot import RATE

SECONDS, OVERLAP = 5.2, 0.6  # of a stretch at most, and of the look into the next
ROLLOUTS = 4000  # of the first search
EFFORTS = (1, 3, 6)  # of the searches, for as long as the stretch is in doubt
LOST, IN_DOUBT, HOPELESS = 1.0, 0.7, 2.0  # for `farthest`
_STORED = {"qpos": "qpos", "qvel": "qvel", "warm_starts": "qacc_warmstart", "commands": "commands"}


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
    whole: Target, first: int, end: int, start: State, effort: float, seed: int, backend: str, shown: Stage
) -> Stretch:
    """It ends early if the simulation blows up."""

    def report(share: float, work: str) -> None:
        shown.done = max(shown.done, first + round(share * (end - first)))
        shown.status = f"{work} {first / RATE:.1f} to {end / RATE:.1f} s"

    target = whole.part(first, min(end + round(OVERLAP * RATE), whole.commands) - first)
    problem, spent = tracking_problem(target, start, backend), 0
    best: Improved | None = None
    for attempt, factor in enumerate(EFFORTS):
        own_seed = int(np.random.SeedSequence([seed, first, attempt]).generate_state(1)[0])
        report(0, "searching again" if attempt else "searching")
        steadier = problem.with_weights({"capture point": factor})
        found, rollouts = search(steadier, target, round(ROLLOUTS * effort * factor), own_seed)
        spent += rollouts
        if farthest(target, found, nearness.BASE_PLACE) > HOPELESS and (best or factor != EFFORTS[-1]):
            continue
        report(0.4, "polishing")
        fitter = quick_fitter(problem, own_seed)
        polished = polish(target, player_of(target.robot, start), fitter, found, effort)
        spent += fitter.rollouts
        best = min(best or polished, polished, key=lambda one: (farthest(target, one.run) > LOST, one.cost))
        if farthest(target, best.run) < (LOST if attempt else IN_DOUBT):
            break
    assert best is not None
    rows = min(end - first, int(np.isfinite(best.run.qpos).all(axis=1).sum()) - 1)
    gains = best.gains
    if farthest(target, best.run) <= LOST:
        report(0.9, "choosing gains")
        gains = choose_gains(target, start, best, fitter, seed)
    return Stretch(best.run.first(rows), gains[:rows].astype(np.float32), spent)


def farthest(target: Target, run: Run, only: str | None = None) -> float:
    """The largest error over its limit."""
    wanted = target.qpos[: len(run.qpos)]
    misses = nearness.misses(target.robot, run.qpos, wanted, RATE, has_object=target.has_object)
    return float(np.max(misses[only] if only else list(misses.values())))


def save(stretch: Stretch, kept: Checkpoints, number: int) -> None:
    arrays = {key: getattr(stretch.run, field) for key, field in _STORED.items()}
    kept.save(f"stretch-{number}", arrays | {"gains": stretch.gains, "rollouts": stretch.rollouts})


def load(kept: Checkpoints, number: int) -> Stretch | None:
    """None unless it is whole, and of the same clip, robot and settings."""
    try:
        stored = kept.load(f"stretch-{number}") or {}
        qpos, qvel, warm_starts, commands = (stored[key] for key in _STORED)
        run = Run(qpos, qvel, qvel[:, :0], warm_starts, commands)
        return Stretch(run, stored["gains"], int(stored["rollouts"]))
    except (OSError, ValueError, KeyError):
        return None
