"""Finds a model's elements by name."""

from collections.abc import Iterable, Mapping
from typing import Any

import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.models.model_tables import is_hinge_or_slide

SPEED_LIMIT = "speed limit of "  # and a joint's name: the `<numeric>` in which a model may state that
_COUNTS = {
    "body": "nbody",
    "site": "nsite",
    "geom": "ngeom",
    "joint": "njnt",
    "sensor": "nsensor",
    "actuator": "nactuator",
}


def ids_by_name(model: mujoco.MjModel, kind: str) -> dict[str, int]:
    object_type = getattr(mujoco.mjtObj, f"mjOBJ_{kind.upper()}")
    names = (mujoco.mj_id2name(model, object_type, index) for index in range(getattr(model, _COUNTS[kind])))
    return {name: index for index, name in enumerate(names) if name}


def label(model: mujoco.MjModel, kind: str, index: int) -> str:
    """For messages, such as "the joint 'knee'" or "joint 3"."""
    name = mujoco.mj_id2name(model, getattr(mujoco.mjtObj, f"mjOBJ_{kind.upper()}"), index)
    return f"the {kind} {name!r}" if name else f"{kind} {index}"


def find(model: mujoco.MjModel, kind: str, name: str) -> int:
    ids = ids_by_name(model, kind)
    if isinstance(name, str) and name not in ids:
        for other in _COUNTS:
            if name in ids_by_name(model, other):
                raise ValueError(f"{name!r} is a {other}. {checks.unknown(kind, name, ids)}")
    return ids[checks.choice(kind, name, ids)]


def matches(model: mujoco.MjModel, name: str | None, **by_kind: str | None) -> dict[str, int]:
    """The id of each kind of element that is meant, by a `name` of any of the kinds or by one of `by_kind`."""
    given = {kind: value for kind, value in by_kind.items() if value is not None}
    if len(given) + (name is not None) != 1:
        raise ValueError(f"give one name: on its own, or as {_keywords(by_kind)}.")
    if name is None:
        return {kind: find(model, kind, value) for kind, value in given.items()}
    ids = {kind: ids_by_name(model, kind) for kind in by_kind}
    checks.choice(" or ".join(by_kind), name, {known: None for own in ids.values() for known in own})
    return {kind: own[name] for kind, own in ids.items() if name in own}


def frame(model: mujoco.MjModel, name: str | None, **by_kind: str | None) -> tuple[str, int]:
    """The kind and id of a body, site or geom. Geoms often have their body's name, and then the body is meant."""
    found = matches(model, name, **by_kind)
    if "body" in found:
        found.pop("geom", None)
    if len(found) > 1:
        raise ValueError(f"{name!r} is both a {' and a '.join(found)}. Pass it as {_keywords(found)}.")
    return found.popitem()


def can_collide(model: mujoco.MjModel) -> np.ndarray:
    """For each geom, by its masks or in an explicit pair."""
    collides = (model.geom_contype | model.geom_conaffinity) != 0
    collides[model.pair_geom1] = collides[model.pair_geom2] = True
    return collides


def geom_range(
    model: mujoco.MjModel, name: str | None, body: str | None, geom: str | None, prefix: str = ""
) -> tuple[int, int]:
    """The first geom and the end of those that are meant: one geom, or a body's own."""
    found = matches(model, name, body=body, geom=geom)
    collides = can_collide(model)
    ranges = {}  # by the geoms in them that can collide
    for kind, index in found.items():
        first, count = (
            (index, 1) if kind == "geom" else (model.body_geomadr[index], model.body_geomnum[index])
        )
        if colliding := tuple(first + np.flatnonzero(collides[first : first + count])):
            ranges[colliding] = int(first), int(first + count)
    if not ranges:
        raise ValueError(
            f"{name or body or geom!r} has no geom that collides, so no contact force acts on it. A body's force "
            "is that on its own geoms, not on those of the bodies below it."
        )
    if len(ranges) > 1:
        raise ValueError(f"{name!r} is both a body and a geom. Pass it as {prefix}body= or {prefix}geom=.")
    return ranges.popitem()[1]


def solid_geoms(model: mujoco.MjModel, name: str) -> list[int]:
    """A geom, or those of a body's own that collide. If none does, all of them."""
    kind, index = frame(model, name, body=None, geom=None)
    geoms = [index] if kind == "geom" else np.flatnonzero(model.geom_bodyid == index).tolist()
    if not geoms:
        raise ValueError(f"the body {name!r} has no geom of its own.")
    return np.compress(can_collide(model)[geoms], geoms).tolist() or geoms


def limits_by_dof(
    model: mujoco.MjModel, limits: float | Mapping[Any, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The places in `qvel` of some hinges and slides, and a limit for each. Joints are given by name or index."""
    plain = np.flatnonzero(is_hinge_or_slide(model)).tolist()
    given = limits if isinstance(limits, Mapping) else dict.fromkeys(plain, limits)
    joints = [find(model, "joint", joint) if isinstance(joint, str) else joint for joint in given]
    if not joints or not set(joints) <= set(plain):
        raise ValueError("limits must be for one or more hinges or slides.")
    return model.jnt_dofadr[joints], np.array([checks.positive("a limit", limit) for limit in given.values()])


def robot_root(model: mujoco.MjModel) -> int:
    """The top body of all that moves, if there is just one."""
    roots = np.unique(model.body_rootid[model.dof_bodyid]).tolist()
    if len(roots) != 1:
        names = ", ".join(
            model.body(root).name or f"body {root}" for root in roots[: checks.MOST_NAMES_SHOWN]
        )
        raise ValueError(
            f"the model has {len(roots)} things that move, so name the top body of one: {names}."
        )
    return roots[0]


def joint_slices(model: mujoco.MjModel, name: str) -> tuple[slice, slice]:
    """A joint's parts of `qpos` and of `qvel`."""
    joint = model.joint(find(model, "joint", name))
    position, velocity = int(joint.qposadr[0]), int(joint.dofadr[0])
    return slice(position, position + len(joint.qpos0)), slice(velocity, velocity + len(joint.armature))


def mocap_index(model: mujoco.MjModel, name: str) -> int:
    movable = {model.body(i).name: model.body_mocapid[i] for i in np.flatnonzero(model.body_mocapid >= 0)}
    return movable[checks.choice("mocap body", name, movable)]


def _keywords(kinds: Iterable[str]) -> str:
    return " or ".join(f"{kind}=" for kind in kinds)
