"""The parts of a task's state as named channels."""

from collections.abc import Iterable
from typing import Any

import jax
import mujoco
import numpy as np

from cbo_envs.core.mujoco_fields import STATE_FIELDS
from cbo_envs.core.task import State
from cbo_envs.models import actuators

_POINT, _ROTATION = ("x", "y", "z"), ("qw", "qx", "qy", "qz")
_LINEAR, _ANGULAR = ("vx", "vy", "vz"), ("wx", "wy", "wz")
_FREE, _BALL = mujoco.mjtJoint.mjJNT_FREE.value, mujoco.mjtJoint.mjJNT_BALL.value
# Left out while they are zero at the start, as in a new MjData.
_RARELY_SET = ("qacc_warmstart", "qfrc_applied", "xfrc_applied", "userdata")


def mujoco_fields(start: State) -> list[str]:
    """The fields of `MjData`, beside `time` and `ctrl`, that a replay from `start` needs."""
    fields = [
        field for field in STATE_FIELDS if field not in ("time", "ctrl") and np.size(start.get(field, []))
    ]
    return [field for field in fields if field not in _RARELY_SET or np.any(start[field])]


def mujoco_names(model: mujoco.MjModel, field: str, size: int) -> list[str]:
    """The model's name for each number of a field. What has no name gets its kind and index, as in `joint3`."""
    names: Iterable[str] = map(str, range(size))
    if field == "qpos":
        names = _of_joints(model, {_FREE: _POINT + _ROTATION, _BALL: _ROTATION})
    elif field in ("qvel", "qacc_warmstart", "qfrc_applied"):
        names = _of_joints(model, {_FREE: _LINEAR + _ANGULAR, _BALL: _ANGULAR})
    elif field == "ctrl":
        names = _of_actuators(model, [actuators.inputs_of(model, i) for i in range(model.nactuator)])
    elif field == "act":
        names = _of_actuators(model, [range(count) for count in model.actuator_actnum])
    elif field in ("mocap_pos", "mocap_quat"):
        bodies = [model.body(i).name or f"body{i}" for i in np.flatnonzero(model.body_mocapid >= 0)]
        names = [
            name for body in bodies for name in _parts(body, _POINT if field == "mocap_pos" else _ROTATION)
        ]
    elif field == "eq_active":
        names = [model.equality(i).name or f"equality{i}" for i in range(model.neq)]
    return _distinct(names)


def _of_joints(model: mujoco.MjModel, parts: dict[int, tuple[str, ...]]) -> list[str]:
    names = []
    for index, kind in enumerate(model.jnt_type):
        name = model.joint(index).name
        if not name and kind == _FREE:
            name = model.body(model.jnt_bodyid[index]).name
        names += _parts(name or f"joint{index}", parts.get(kind, [""]))
    return names


def _of_actuators(model: mujoco.MjModel, parts: list[Any]) -> list[str]:
    names = []
    for index, own in enumerate(parts):
        name = mujoco.mj_id2name(model, mujoco.mjtObj.mjOBJ_ACTUATOR, index)
        names += _parts(name or f"actuator{index}", own)
    return names


def _parts(name: str, parts: Any) -> list[str]:
    return [name] if len(parts) == 1 else [f"{name}.{part}" for part in parts]


def _distinct(names: Iterable[str]) -> list[str]:
    seen: dict[str, None] = {}
    for name in names:
        while name in seen:
            name += "_"
        seen[name] = None
    return list(seen)


def tree_names(state: State) -> list[str]:
    """A name for each number in a pytree: the keys and indices that lead to it, joined by dots."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(state):
        keys = [jax.tree_util.keystr(path, simple=True, separator=".")] if path else []
        names += [".".join([*keys, *map(str, index)]) or "0" for index in np.ndindex(np.shape(leaf))]
    return _distinct(names)
