"""Finds a robot's joints and bodies among a file's names, however a tool spells them."""

import collections
import re
import warnings
from collections.abc import Sequence

from cbo_track.robots.robot import Robot

UNITS = {"rad": 1.0, "radians": 1.0, "m": 1.0, "cm": 0.01, "mm": 0.001}
UNITS |= dict.fromkeys(("deg", "degree", "degrees"), 0.017453292519943295)
POSITION = {"pos", "position", "positions", "q", "qpos", "dof", "angle"}
VELOCITY = {"vel", "velocity", "velocities", "speed", "qvel", "dq", "qd", "qdot", "dot", "v", "omega", "gyro"}
# Words of a column that holds something else than where the robot is.
NO_POSITION = VELOCITY | {
    *("acc", "accel", "acceleration", "qacc", "ddq", "linvel", "angvel", "torque", "tau", "effort", "force"),
    *(
        "contact",
        "ctrl",
        "cmd",
        "command",
        "action",
        "act",
        "feedback",
        "cost",
        "violation",
        "mocap",
        "servo",
    ),
}
_SYNONYMS = {"l": "left", "r": "right"}
_SIDES = {"left", "right"}
_WORD_STARTS = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")

Family = dict[int, int]  # the index of a file's name, by that of ours


def words(name: str) -> list[str]:
    """In lower case, and without those that tools add or drop at will."""
    found = re.findall(r"[^\W\d_]+|\d+", _WORD_STARTS.sub(" ", name.replace("°", " deg")).lower())
    return [_SYNONYMS.get(word, word) for word in found if word not in ("joint", "link")]


def unit_of(name: str) -> float:
    """The factor to metres or radians."""
    return next((UNITS[word] for word in words(name)[:0:-1] if word in UNITS), 1.0)


def families(own: Sequence[str], given: Sequence[str]) -> dict[frozenset[str], Family]:
    """The `given` names that hold one of our `own`, by their other words: `q_knee` and `q_hip` are one family."""
    found: dict[frozenset[str], Family] = collections.defaultdict(dict)
    spellings = [(index, words(one)) for index, name in enumerate(own) for one in {name, name.lower()}]
    for column, name in enumerate(given):
        matches = [
            (len(ours), " ".join(ours) in " ".join(theirs), index, frozenset(theirs) - {*ours, *UNITS})
            for theirs in (words(name), words(name.lower()))
            for index, ours in spellings
            if ours and set(ours) <= set(theirs)
        ]
        if matches:
            *_, index, others = max(matches, key=lambda match: match[:2])
            if index in found[others] and not others & NO_POSITION:
                raise ValueError(f"it names {own[index]} twice.")
            found[others][index] = column
    return found


def joint_columns(robot: Robot, names: Sequence[str], *, all_are_joints: bool) -> Family:
    """Where the positions of the robot's joints are among `names`. Only joints that bear no weight may be missing."""
    found = {key: one for key, one in families(robot.joint_names, names).items() if not key & NO_POSITION}
    ranks = {key: (len(family), key <= POSITION) for key, family in found.items()}
    best = [found[key] for key in found if ranks[key] == max(ranks.values())] or [{}]
    if len(best) > 1:
        first, second = (names[min(family.values())] for family in best[:2])
        raise ValueError(f"both {first!r:.60} and {second!r:.60} may be a joint's position. Remove one kind.")
    columns = best[0]
    missing = [name for joint, name in enumerate(robot.joint_names) if joint not in columns]
    whole = {column for family in found.values() if len(family) == len(columns) for column in family.values()}
    others = [name for at, name in enumerate(names) if at not in whole and not set(words(name)) & NO_POSITION]
    missing_words = {word for name in missing for word in words(name)} - _SIDES
    unknown = [
        name
        for name in others
        if all_are_joints or "joint" in name.lower() or missing_words & set(words(name))
    ]
    if missing and (unknown or any(joint not in columns for joint in robot.leg_joints)):
        instead = f" It has {', '.join(unknown):.200}, which the robot lacks." if unknown else ""
        raise ValueError(
            f"it lacks {len(missing)} of the robot's joints: {', '.join(missing):.200}.{instead} If it is for this "
            "robot, say which joints its columns are with --joint-order."
        )
    if missing:
        warnings.warn(
            f"The clip lacks these joints, which stay at rest: {', '.join(missing):.300}.", stacklevel=2
        )
    elif unknown:
        warnings.warn(f"The robot lacks these joints of the clip: {', '.join(unknown):.300}.", stacklevel=2)
    return columns


def body_rows(robot: Robot, names: Sequence[str]) -> Family:
    """Where the robot's bodies are among `names`, by their places in `robot.bodies`."""
    found = families([robot.model.body(body).name for body in robot.bodies], names)
    return max(found.values(), key=len, default={})


def joint_orders(robot: Robot) -> dict[str, list[int]]:
    """The orders in which tools list joints. Isaac sorts a body's children by name, and Isaac Lab goes by depth."""
    model = robot.model
    depths, paths = {0: 0}, {0: tuple[str, ...]()}
    for body in range(1, model.nbody):
        depths[body] = depths[model.body_parentid[body]] + model.body_jntnum[body]
        paths[body] = (*paths[model.body_parentid[body]], model.body(body).name)
    bodies = model.jnt_bodyid[robot.joint_ids].tolist()
    own = list(range(len(bodies)))
    by_name = sorted(own, key=lambda joint: paths[bodies[joint]])
    return {
        "mujoco": own,
        "isaac": sorted(by_name, key=lambda joint: depths[bodies[joint]]),
        "isaac-gym": by_name,
        "breadth-first": sorted(own, key=lambda joint: depths[bodies[joint]]),
    }
