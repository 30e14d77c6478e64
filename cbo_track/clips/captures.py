"""A person's motion capture as a clip of a humanoid."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbo_common import checks
from cbo_common.files import printable
from cbo_track.clips import plausibility, timing
from cbo_track.clips.clip import Clip
from cbo_track.retargeting.bvh import FPS, read_bvh
from cbo_track.retargeting.humanoid import Humanoid
from cbo_track.retargeting.person import AXES, Person, find_person
from cbo_track.retargeting.retarget import limb_error, retarget
from cbo_track.robots.robot import Robot

POOR = np.radians(10)  # of the limbs, on average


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
    if (error := limb_error(person, humanoid, qpos)) > POOR:
        warnings.warn(
            f"The robot's limbs are {np.degrees(error):.0f}° from those of {name}, on average. See with "
            "`cbo retarget` whether the right joints were found.",
            stacklevel=3,
        )
    if not person.planted.any():
        warnings.warn(
            f"No foot is ever planted in {name}, as on a treadmill, so the feet slide.", stacklevel=3
        )
    return Retargeted(Clip(robot, qpos, FPS, name), person, humanoid, error)


def _names(given: str | Sequence[str] | None) -> list[str] | None:
    if given is None:
        return None
    return [name.strip() for name in (given.split(",") if isinstance(given, str) else given)]
