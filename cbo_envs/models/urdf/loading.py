"""A URDF file as an `MjSpec` that a task can use."""

import itertools
import os
import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any, Literal
from xml.etree.ElementTree import Element

import mujoco

from cbo_common import checks
from cbo_envs.models.mujoco_names import SPEED_LIMIT
from cbo_envs.models.urdf import document, inertia, joints, scene, vocabulary
from cbo_envs.models.urdf.meshes import Meshes, take_meshes
from cbo_envs.support import mujoco_log

MOST_NAMED = 6  # in one message
MOST_UNREAD = 1000  # parts that are looked at for one


def load_urdf(
    path: str | os.PathLike[str],
    *,
    actuators: Literal["servos", "motors"] | None = "servos",
    floating_base: bool = False,
    floor: bool = False,
    pose: Mapping[str, float] | None = None,
    passive: Iterable[str] = (),
    kp: float | None = None,
    kv: float | None = None,
    armature: float | None = None,
    self_collision: bool = True,
    packages: Mapping[str, str | os.PathLike[str]] | None = None,
    skip_bad_meshes: bool = False,
) -> mujoco.MjSpec:
    """A URDF as a model for `MujocoTask`. Every link is a body and every actuator has its joint's name.

    Args:
        path: the URDF file.
        actuators: "servos" take target positions, and "motors" forces. Both keep to the URDF's limits.
        floating_base: give the root link a free joint.
        floor: add a plane. A floating robot starts standing on it.
        pose: joint positions to start from. Others start as near to 0 as their limits allow.
        passive: joints that get no actuator. Those that mimic another never do.
        kp, kv: the gains of all servos. By default each has its own, from its effort limit and inertia.
        armature: the rotor inertia of every joint. By default none, but for what keeps a servo steady.
        self_collision: whether links collide. Neighbours, and those that overlap at the start, never do.
        packages: the folders of `package://` names that are not found around the file.
        skip_bad_meshes: leave out collision meshes that are missing or unreadable, with a warning.
    """
    if actuators is not None:
        checks.choice("kind of actuators", actuators, ("servos", "motors"))
    if actuators != "servos" and (kp, kv) != (None, None):
        raise ValueError(f"kp and kv are the gains of servos, but actuators is {actuators!r}.")
    kp = None if kp is None else checks.positive("kp", kp)
    kv = None if kv is None else checks.non_negative("kv", kv)
    armature = None if armature is None else checks.non_negative("armature", armature)
    switches = {
        "floating_base": floating_base,
        "floor": floor,
        "self_collision": self_collision,
        "skip_bad_meshes": skip_bad_meshes,
    }
    for name, value in switches.items():
        if not (value is None or (isinstance(value, Real) and value in (0, 1))):
            checks.flag(name, value)
    pose = _table("pose", pose, "{'joint': position}")
    folders = {}
    for name, folder in _table("packages", packages, "{'package': 'its/folder'}").items():
        if not isinstance(folder, str | os.PathLike):
            raise ValueError(f"packages[{name!r}] must be a folder's path, got {checks.shown(folder)}.")
        folders[name] = Path(folder).expanduser().absolute()
    path = os.path.expanduser(path)
    if not Path(path).is_file():
        raise FileNotFoundError(f"No URDF file at {path}.")

    unread: list[str] = []
    try:
        with mujoco_log.quiet():
            robot = document.read_robot(Path(path))
            unread = _about_unread(robot)
            document.keep_what_mujoco_reads(robot)
            meshes = take_meshes(robot, Path(os.path.abspath(path)), folders)
            if meshes.dropped["collision"] and not skip_bad_meshes:
                raise ValueError(
                    f"{_about_meshes(meshes, 'collision')}\nMend these, or pass skip_bad_meshes=True to do without."
                )
            movable, mended = joints.take_joints(robot), inertia.mend_inertias(robot)
            driven = _driven(movable, passive)
            spec = _parse(robot, meshes, floating_base)
            joints.set_up(spec, movable, joints.rest_pose(movable, pose), armature or 0)
            if floating_base:
                scene.free_the_base(spec)
            guessed = inertia.weigh_massless_parts(spec)

            model = spec.copy().compile()
            if actuators == "servos":
                joints.add_servos(spec, model, driven, kp, kv, steady=armature is None)
            elif actuators == "motors":
                joints.add_motors(spec, driven)
            if self_collision:
                scene.exclude_overlaps(spec, model)
            else:
                scene.switch_off_self_collision(spec)
            if floor:
                scene.add_floor(spec, model)
            scene.add_light(spec)
            for joint, speed in urdf_speed_limits(path).items():
                spec.add_numeric(name=SPEED_LIMIT + joint, data=[speed], size=1)
    except (ValueError, mujoco.FatalError) as error:
        raise ValueError("\nAlso, ".join([f"Cannot load {path}: {str(error).strip()}", *unread])) from None
    for note in unread + _notes(meshes, mended, guessed):
        warnings.warn(f"{Path(path).name}: {note}", stacklevel=2)
    return spec


def urdf_speed_limits(path: str | os.PathLike[str]) -> dict[str, float]:
    """The `velocity` of each moving joint that states one, as `MujocoState.speed_excess` takes them."""
    try:
        limits = {
            joint.get("name", ""): float(limit.get("velocity", 0))
            for joint in document.read_robot(Path(path).expanduser()).findall("joint")
            if joint.get("type", "").strip().lower() in ("revolute", "continuous", "prismatic")
            for limit in joint.findall("limit")
        }
    except ValueError as error:
        raise ValueError(f"Cannot read the speed limits of {path}: {error}") from None
    return {name: limit for name, limit in limits.items() if 0 < limit < float("inf")}


def _table(name: str, value: Any, example: str) -> Any:
    if hasattr(value, "items"):
        return value
    if value is None or (isinstance(value, list | tuple) and not value):
        return {}
    raise ValueError(f"{name} must be a dict such as {example}, got {checks.shown(value)}.")


def _driven(movable: dict[str, joints.Joint], passive: Iterable[str]) -> list[joints.Joint]:
    names = passive if isinstance(passive, Iterable) and not isinstance(passive, str) else [passive]
    left_out = {checks.choice("joint", name, movable) for name in names}
    return [joint for joint in movable.values() if joint.leader is None and joint.name not in left_out]


def _parse(robot: Element, meshes: Meshes, floating_base: bool) -> mujoco.MjSpec:
    """With a `<mujoco>` element's settings, but for those on which the rest depends."""
    scene.name_the_world(robot)
    if floating_base:
        scene.join_the_bases(robot)
    scene.drop_empty_shapes(robot)
    for compiler in robot.findall("mujoco/compiler"):
        for setting in ("meshdir", "assetdir", "strippath", "angle"):
            compiler.attrib.pop(setting, None)
    settings = _child(_child(robot, "mujoco"), "compiler")
    settings.attrib |= {"fusestatic": "false", "discardvisual": "false"}
    _child(_child(robot, "mujoco"), "option").attrib.setdefault("integrator", "implicitfast")
    spec = document.to_spec(robot)
    meshes.attach(spec)
    scene.hide_collision_shapes(spec, meshes.bare_links)
    return spec


def _child(parent: Element, tag: str) -> Element:
    child = parent.find(tag)
    if child is None:
        parent.append(child := Element(tag))
    return child


def _notes(meshes: Meshes, mended: list[str], guessed: list[str]) -> list[str]:
    notes = []
    if meshes.dropped["collision"]:
        notes.append(f"{_about_meshes(meshes, 'collision')}\nNothing collides with these.")
    if meshes.dropped["visual"]:
        notes.append(f"{_about_meshes(meshes, 'visual')}\nCollision shapes are drawn in their place.")
    if mended:
        notes.append(f"no body can have the inertia of {_some(mended, ', ')}. A near one is used.")
    if guessed:
        notes.append(f"there is no mass for {_some(guessed, ', ')}. Their shapes get the density of water.")
    return notes


def _about_unread(robot: Element) -> list[str]:
    lines: dict[str, str | None] = {}  # the first of each kind
    for element, part in itertools.islice(vocabulary.unread_parts(robot), MOST_UNREAD):
        lines.setdefault(part, element.get(document.LINE))
    listed = "".join(f"\n  line {line}: {part}" for part, line in lines.items())
    return [f"these parts are ignored:{listed}"] if lines else []


def _about_meshes(meshes: Meshes, kind: str) -> str:
    lines = [f"{name} {reason}." for name, reason in meshes.dropped[kind].items()]
    return f"some {kind} meshes cannot be used:\n  " + _some(lines, "\n  ")


def _some(items: list[str], separator: str) -> str:
    more = [f"and {len(items) - MOST_NAMED} more"] if len(items) > MOST_NAMED else []
    return separator.join([*items[:MOST_NAMED], *more])
