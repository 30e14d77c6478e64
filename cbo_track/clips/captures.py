"""A person's motion capture as a clip of a humanoid."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from cbo_common import checks
from cbo_common.files import printable
from cbo_track.clips import plausibility, timing
from cbo_track.clips.clip import Clip
from cbo_track.retargeting.bvh import FPS, read_bvh
from cbo_track.retargeting.humanoid import Humanoid
from cbo_track.retargeting.person import AXES, Person, find_person
from cbo_track.retargeting.retarget import limb_error, retarget
from cbo_track.robots.robot import Robot

POOR = 10.0  # degrees of the limbs, on average
LONGEST_FLIGHT, ALOFT = 1.2, 0.2  # seconds, for which all limbs may be so many metres above the floor


class Retargeted(NamedTuple):
    clip: Clip
    person: Person
    humanoid: Humanoid
    limb_error: float


def load_capture(
    file: Path,
    robot: Robot,
    *,
    fps: float | None = None,
    start: float | None = None,
    end: float | None = None,
    up: str | None = None,
    limbs: str | Sequence[str] | None = None,
    robot_limbs: str | Sequence[str] | None = None,
) -> Retargeted:
    """Retarget a BVH file. The options are those of `load_clip`."""
    name, up = printable(file.stem), up and checks.any_case("up axis", up, AXES)
    try:
        humanoid = Humanoid(robot, _names(robot_limbs))
    except ValueError as error:
        raise ValueError(f"{robot.name or 'The robot'}: {error}") from None
    try:
        skeleton = read_bvh(file, None if fps is None else checks.positive("fps", fps))
        kept = timing.rows_between(np.arange(len(skeleton.places)) / FPS, start, end)
        person = find_person(skeleton, _names(limbs), up).during(kept)
        qpos = retarget(person, humanoid)
        plausibility.check_motion(robot, qpos, kept / FPS, kept[0])
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    result = Retargeted(Clip(robot, qpos, FPS, name), person, humanoid, limb_error(person, humanoid, qpos))
    for doubt in _doubts(result):
        warnings.warn(f"{name}: {doubt}", stacklevel=3)
    return result


def _doubts(result: Retargeted) -> Iterator[str]:
    person, degrees = result.person, np.degrees(result.limb_error)
    for up in person.other_ups:
        yield f"it hardly shows which axis is up, and is read with {person.found['up']}. If not, give --up {up}."
    if degrees > POOR:
        yield f"the robot's limbs are {degrees:.0f}° from the person's, on average. Watch it with `cbo retarget`."
    if not person.planted.any():
        yield "no foot is ever planted, as on a treadmill, so the feet slide."
    lowest = person.places[:, person.anatomy.limbs.ravel(), 2].min(axis=1)
    if minimum_filter1d(lowest, round(LONGEST_FLIGHT * FPS), mode="constant").max() > ALOFT:
        yield "the person stays above the floor for a while, as on stairs, so the robot floats there."


def _names(given: str | Sequence[str] | None) -> list[str] | None:
    if given is None:
        return None
    return [name.strip() for name in (given.split(",") if isinstance(given, str) else given)]
