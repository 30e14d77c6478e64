"""What each column of a table holds, by its name."""

import collections
import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from cbo_track.clips import names, recording, timing
from cbo_track.clips.recording import Poses, Recording
from cbo_track.clips.timing import Clock
from cbo_track.robots.robot import Robot

_TIME = {"t", "time", "times", "timestamp", "stamp", "elapsed", "seconds", "sec", "secs"}
_FRAME = {"frame", "frames", "index", "idx", "row", "step", "unnamed", "sample", "tick"}
_MOTION = {"motion", "clip", "episode", "trajectory", "traj", "take", "trial", "sequence"}
_RATE = {"fps", "hz", "frequency", "framerate", "rate"}
_BESIDE = {"id", "no", "nr", "num", "number", "name", "frame", "index", "idx", "sim", "0", *timing.SECONDS}
_POSE = names.POSITION | {"p", "t", "trans", "translate", "translation", "quat", "quaternion", "w"}
_POSE |= {"rot", "rotate", "rotation", "ori", "orientation", "pose", "world", "body"}
_BASE = {"root", "base", "floating", "free", "robot"}
_OBJECT = {"object", "obj", "box", "item"}

Vector = dict[str, int]  # a column for each axis or number


@dataclasses.dataclass(frozen=True)
class Table:
    """`notes` is any other text of the file. `faults` says what is wrong with a column, should it be needed."""

    values: np.ndarray
    header: list[str] | None
    notes: str = ""
    faults: dict[int, str] = dataclasses.field(default_factory=dict)

    def take(self, columns: Sequence[int]) -> np.ndarray:
        """In metres and radians."""
        if faults := [self.faults[column] for column in columns if column in self.faults]:
            raise ValueError(faults[0])
        units = [names.unit_of(self.header[column]) if self.header else 1.0 for column in columns]
        return self.values[:, list(columns)] * units


def from_columns(robot: Robot, table: Table, joint_names: Sequence[str] | None) -> Recording:
    """`joint_names` take the place of the table's own."""
    clock = Clock(rates=timing.rates_in(table.notes), usual_rate=timing.UNITREE_FPS)
    if table.header is None:
        return _without_names(robot, table.take(range(table.values.shape[1])), joint_names, clock)
    unused = {
        column: name for column, name in enumerate(table.header) if not _tells_time(table, column, clock)
    }
    families = names.families(robot.joint_names, table.header)
    named = {
        column
        for family in families.values()
        if len(family) > len(robot.joints) / 4
        for column in family.values()
    }
    vectors = _vectors({column: name for column, name in unused.items() if column not in named})

    # Columns that are only numbered, as in dof_0, dof_1, hold the joints or the whole of qpos.
    count, numbered = len(joint_names or robot.joints), []
    for _, vector in vectors:
        if len(vector) >= count and "x" not in vector and not named:
            numbered = list(vector.values())
    if len(numbered) >= count + 7:
        return _without_names(robot, table.take(numbered), joint_names, clock)

    vectors = [(stem, one) for stem, one in vectors if len(one) in (3, 4) and list(one.values()) != numbered]
    of_poses = {column for _, vector in vectors for column in vector.values()}
    poses = _poses(robot, table, vectors)
    if poses is None:  # the first seven columns that are no joints, whatever their names
        first = sorted(unused.keys() - named)[:7]
        if len(first) < 7:
            raise ValueError("its header names no position and quaternion of the base.")
        poses = {"anchor": recording.split_poses(table.take(first)), "quaternion": "xyzw"}
        of_poses = set(first)
    unused = {column: name for column, name in unused.items() if column not in of_poses}
    if joint_names or numbered:
        others = [column for column, name in unused.items() if not names.NO_POSITION & set(names.words(name))]
        joints = recording.named_joints(robot, table.take(numbered or others), joint_names)
        return Recording(joints, bool(joint_names), clock=clock, **poses)

    header = [unused.get(column, "") for column in range(len(table.header))]
    columns = names.joint_columns(robot, header, all_are_joints=False)
    positions = table.take(list(columns.values()))
    for words, family in families.items():
        are_velocities = words & names.VELOCITY and words <= names.VELOCITY | {"dof", "s"}
        if are_velocities and family.keys() >= columns.keys():
            clock.movement = positions, table.take([family[joint] for joint in columns])
    return Recording(recording.in_robots_order(robot, positions, list(columns)), True, clock=clock, **poses)


def _without_names(
    robot: Robot, table: np.ndarray, joint_names: Sequence[str] | None, clock: Clock
) -> Recording:
    """One column too many is the time or the frame, if it is the first and rises."""
    count, first = len(joint_names or robot.joints), table[:, 0]
    if table.shape[1] in (8 + count, 15 + count) and (np.diff(first) > 0).all():
        setattr(clock, "frames" if np.median(np.diff(first)) == 1 else "times", first)
        table = table[:, 1:]
    return recording.from_table(robot, table, joint_names, "xyzw", clock)


def _tells_time(table: Table, column: int, clock: Clock) -> bool:
    """Enter the column in `clock`, if it belongs there."""
    assert table.header is not None
    name = table.header[column]
    words = set(names.words(name))

    def means(kind: set[str]) -> bool:
        return bool(words & kind) and words <= kind | _BESIDE

    if means(_RATE):
        clock.rates += np.unique(table.take([column])).tolist()
    elif means(_MOTION) and not words & {"frame"}:
        clock.starts += (np.flatnonzero(np.diff(table.values[:, column])) + 1).tolist()
    elif means(_TIME):
        times = table.take([column])[:, 0]
        if words == {"t"} and np.median(np.diff(times)) == 1:
            clock.frames = times
        elif clock.times is None:
            clock.times = times
            clock.time_unit = next((timing.SECONDS[word] for word in words if word in timing.SECONDS), None)
    elif means(_FRAME) or (not column and not name):
        if clock.frames is None or "frame" in words:
            clock.frames = table.take([column])[:, 0]
    else:
        return False
    return True


def _vectors(header: dict[int, str]) -> list[tuple[tuple[str, ...], Vector]]:
    """Columns whose names differ only in an axis or a number at their end, with their other words."""
    found: dict[tuple[str, ...], list[Vector]] = collections.defaultdict(lambda: [{}])
    for column, name in header.items():
        words = [word for word in names.words(name) if word not in names.UNITS]
        if words and re.fullmatch("[qptrvw][xyzw]", words[-1]):
            words[-1:] = ["omega" if words[-1][0] == "w" else words[-1][0].replace("r", "rot"), words[-1][1]]
        if words and re.fullmatch(r"[xyzw]|\d+", words[-1]) and not names.NO_POSITION & set(words):
            of_stem = found[tuple(words[:-1])]
            if words[-1] in of_stem[-1] or (words[-1].isdigit() and "x" in of_stem[-1]):
                of_stem.append({})
            of_stem[-1][words[-1]] = column
    return [
        (stem, one if "x" in one else dict(sorted(one.items(), key=lambda item: item[0].zfill(9))))
        for stem, vectors in found.items()
        for one in vectors
    ]


def _poses(robot: Robot, table: Table, parts: list[tuple[tuple[str, ...], Vector]]) -> dict | None:
    """The fields of a `Recording` for the base, an object and other bodies. None if the names do not show them."""
    places: dict[str, np.ndarray] = {}
    turns: dict[str, Vector] = {}
    for stem, vector in parts:
        owner = " ".join(word for word in stem if word not in _POSE | _BASE)
        if len(vector) == 4:
            turns.setdefault(owner, vector)
        elif set(stem) & {"rot", "rotate", "rotation", "euler", "rpy", "ori", "orientation"}:
            continue
        elif owner not in places:
            places[owner] = table.take([vector[axis] for axis in sorted(vector)])
    owners = list(places)
    rows = names.body_rows(robot, owners)
    bodies = {owners[row]: body for body, row in sorted(rows.items())}
    whole = [owner for owner in owners if owner in turns]
    items = [owner for owner in whole if _OBJECT & set(owner.split())]
    unknown = [owner for owner in whole if owner not in [*bodies, *items] and "clip" not in owner.split()]
    anchors = [""] if "" in unknown else [owner for owner in bodies if owner in turns][:1] or unknown[:1]
    if not anchors:
        return None
    order = "".join(turns[anchors[0]])
    is_stated = sorted(order) == sorted("xyzw")

    def poses_of(owner: str) -> Poses:
        vector = turns[owner]
        return Poses(
            places[owner], table.take([vector[key] for key in (order if {*order} == {*vector} else vector)])
        )

    items += [
        owner for owner in unknown if owner not in anchors and owner.replace(" ", "") in _item_names(robot)
    ]
    return {
        "anchor": poses_of(anchors[0]),
        "anchor_body": bodies.get(anchors[0], 0),
        "quaternion": order if is_stated else "xyzw",
        "states_quaternion": is_stated,
        "item": poses_of(items[0]) if items else None,
        "bodies": np.stack(list(places.values()), axis=1) if rows else None,
        "body_rows": rows or None,
    }


def _item_names(robot: Robot) -> list[str]:
    if robot.item_body is None:
        return []
    body = robot.model.body(robot.item_body)
    return ["".join(names.words(name)) for name in (body.name, robot.model.joint(body.jntadr[0]).name)]
