"""From the fields of MjData that a cost reads to the probes that compute them."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import mujoco
import numpy as np

from cbo_sim.lanes import records
from cbo_sim.memory import probes as kinds
from cbo_sim.memory.constraints import SCALAR
from cbo_sim.memory.probes import Probe
from cbo_sim.model.allow_list import UnsupportedError, is_disabled
from cbo_sim.model.fields import element_name
from cbo_sim.model.frames import quat_product
from cbo_sim.model.tables import Tables
from cbo_sim.model.tree import UNLIMITED

Values = dict[str, Any]  # some fields of a Probe

_OBJECTS = mujoco.mjtObj
_FRAME_FIELDS = {
    "xpos": (_OBJECTS.mjOBJ_XBODY, kinds.POSITION),
    "xquat": (_OBJECTS.mjOBJ_XBODY, kinds.QUATERNION),
    "xmat": (_OBJECTS.mjOBJ_XBODY, kinds.LOCAL_DIRECTION),
    "xipos": (_OBJECTS.mjOBJ_BODY, kinds.POSITION),
    "site_xpos": (_OBJECTS.mjOBJ_SITE, kinds.POSITION),
    "site_xmat": (_OBJECTS.mjOBJ_SITE, kinds.LOCAL_DIRECTION),
    "geom_xpos": (_OBJECTS.mjOBJ_GEOM, kinds.POSITION),
    "geom_xmat": (_OBJECTS.mjOBJ_GEOM, kinds.LOCAL_DIRECTION),
}
_ACTUATOR_FIELDS = {
    "actuator_force": "ACTUATORFRC",
    "actuator_length": "ACTUATORPOS",
    "actuator_velocity": "ACTUATORVEL",
}
_FRAME_SENSORS: dict[str, Values] = {
    "FRAMEPOS": {"kind": kinds.POSITION},
    "FRAMEQUAT": {"kind": kinds.QUATERNION},
    "FRAMEXAXIS": {"kind": kinds.AXIS, "direction": (1, 0, 0)},
    "FRAMEYAXIS": {"kind": kinds.AXIS, "direction": (0, 1, 0)},
    "FRAMEZAXIS": {"kind": kinds.AXIS, "direction": (0, 0, 1)},
    "FRAMELINVEL": {"kind": kinds.LINEAR_VELOCITY},
    "FRAMEANGVEL": {"kind": kinds.ANGULAR_VELOCITY},
    "FRAMELINACC": {"kind": kinds.LINEAR_ACCELERATION},
    "FRAMEANGACC": {"kind": kinds.ANGULAR_ACCELERATION},
    "VELOCIMETER": {"kind": kinds.LINEAR_VELOCITY, "is_local": 1},
    "GYRO": {"kind": kinds.ANGULAR_VELOCITY, "is_local": 1},
    "ACCELEROMETER": {"kind": kinds.LINEAR_ACCELERATION, "is_local": 1},
}
_SUBTREE_SENSORS = {
    "SUBTREECOM": kinds.SUBTREE_COM,
    "SUBTREELINVEL": kinds.SUBTREE_VELOCITY,
    "SUBTREEANGMOM": kinds.SUBTREE_MOMENTUM,
}
_NO_FRAMES = {"body": -1, "reference": -1, "reference_body": -1}
_CONTACT_KINDS = (kinds.TOUCH, kinds.FORCE, kinds.TORQUE, kinds.CONTACT_FORCE)
_FORCE_KINDS = (
    *_CONTACT_KINDS,
    kinds.ACTUATOR_FORCE,
    kinds.JOINT_DRIVE,
    kinds.LINEAR_ACCELERATION,
    kinds.ANGULAR_ACCELERATION,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Readings:
    """What to record. Every field has all its rows in the buffer, and those that nobody asked for stay 0."""

    tables: Tables  # that the probes point into
    probes: np.ndarray
    shapes: dict[str, tuple[int, ...]]

    @functools.cached_property
    def rows(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    @functools.cached_property
    def needs(self) -> int:
        if np.isin(self.probes["kind"], _FORCE_KINDS).any():
            return kinds.NEEDS_FORCES
        return kinds.NEEDS_KINEMATICS if (self.probes["kind"] > kinds.TIME).any() else kinds.NEEDS_STATE

    @functools.cached_property
    def needs_quats(self) -> bool:
        return bool((self.probes["kind"] == kinds.QUATERNION).any())

    @functools.cached_property
    def needs_contacts(self) -> bool:
        return bool(np.isin(self.probes["kind"], _CONTACT_KINDS).any())


def make_readings(tables: Tables, wanted: Mapping[str, Any]) -> Readings:
    """`wanted` has, for each field of MjData, a mask of the numbers that are read, or True for all.

    It may also have vectors in the world's axes that MjData lacks: "linvel/B", "angvel/B" and "subtree_linvel/B"
    of body B, and "contact_force/G/H/I/J" on the geoms in `range(G, H)` from those in `range(I, J)`.
    """
    found, shapes, first_row = [], {}, 0
    for field, mask in wanted.items():
        shapes[field] = shape = (3,) if "/" in field else np.shape(getattr(tables.frames.data, field))
        for row, values in _field_probes(tables, field, np.broadcast_to(mask, shape)):
            found.append({"row": first_row + row, "scale": 1, "cutoff": UNLIMITED} | _NO_FRAMES | values)
        first_row += math.prod(shape)
    probes = records.blank(Probe, len(found))
    for probe, values in zip(probes, found, strict=True):
        for name, value in values.items():
            probe[name] = value
    records.check_indices(Probe, probes, tables.sizes)
    return Readings(tables, probes, shapes)


def _field_probes(tables: Tables, field: str, mask: np.ndarray) -> Iterator[tuple[int, Values]]:
    """Each probe, after its first row within the field."""
    model, numbers = tables.frames.model, np.flatnonzero(mask).tolist()
    if field == "time":
        yield 0, {"kind": kinds.TIME}
    elif "/" in field:
        yield 0, _vector(tables, field)
    elif field in tables.state_sizes:
        yield from ((number, _state(tables, field, number)) for number in numbers)
    elif field in _ACTUATOR_FIELDS:
        for number in numbers:
            yield number, _scalar_sensor(tables, _ACTUATOR_FIELDS[field], number) or {}
    elif field == "qfrc_actuator":  # a free joint's rotation comes in the world's axes
        for dof in numbers:
            yield dof, {"kind": kinds.JOINT_DRIVE, "index": tables.frames.first_dof + dof}
    elif field == "subtree_com":
        for body in sorted({number // 3 for number in numbers}):
            yield 3 * body, _subtree(tables, kinds.SUBTREE_COM, body)
    elif field == "sensordata":
        for sensor in np.unique(np.searchsorted(model.sensor_adr, numbers, side="right") - 1).tolist():
            yield model.sensor_adr[sensor], _sensor(tables, sensor)
    elif field in _FRAME_FIELDS:
        owner, kind = _FRAME_FIELDS[field]
        size = 4 if kind == kinds.QUATERNION else 3
        for row in sorted({number - number % size for number in numbers}):
            values = {"kind": kind} | _frame(tables, owner, row // mask.shape[1])
            # A row of the matrix is an axis of the world, seen from the frame.
            if kind == kinds.LOCAL_DIRECTION:
                values |= {"direction": np.eye(3)[row % 9 // 3], "is_local": 1}
            yield row, values
    else:
        raise UnsupportedError([f"a cost that reads {field}"])


def _vector(tables: Tables, field: str) -> Values:
    name, *texts = field.split("/")
    match name, [int(text) for text in texts]:
        case "linvel" | "angvel", [body]:
            return _FRAME_SENSORS[f"FRAME{name.upper()}"] | _frame(tables, _OBJECTS.mjOBJ_XBODY, body)
        case "subtree_linvel", [body]:
            return _subtree(tables, kinds.SUBTREE_VELOCITY, body)
        case "contact_force", [first, end, first_other, end_other]:
            geoms = {"first_geom": first, "end_geom": end, "first_other": first_other, "end_other": end_other}
            return {"kind": kinds.CONTACT_FORCE} | geoms
    raise UnsupportedError([f"a cost that reads {field}"])


def _state(tables: Tables, part: str, number: int) -> Values:
    before = list(tables.state_sizes)[: list(tables.state_sizes).index(part)]
    return {"kind": kinds.STATE, "index": sum(tables.state_sizes[name] for name in before) + number}


def _frame(tables: Tables, owner: mujoco.mjtObj, index: int) -> Values:
    frames = tables.frames
    model, data = frames.model, frames.data
    if owner == _OBJECTS.mjOBJ_XBODY:
        body, pos, turn = index, np.zeros(3), np.array([1.0, 0, 0, 0])
    elif owner == _OBJECTS.mjOBJ_BODY:
        body, pos, turn = index, model.body_ipos[index], model.body_iquat[index]
    elif owner in (_OBJECTS.mjOBJ_SITE, _OBJECTS.mjOBJ_GEOM):
        prefix = "site" if owner == _OBJECTS.mjOBJ_SITE else "geom"
        body, pos, turn = (getattr(model, f"{prefix}_{name}")[index] for name in ("bodyid", "pos", "quat"))
    else:
        raise UnsupportedError([f"a cost that reads a sensor on a {owner.name[6:].lower()}"])
    link, rot = frames.link_of_body[body], np.empty(9)
    quat = frames.local_quat(link, quat_product(data.xquat[body], turn))
    mujoco.mju_quat2Mat(rot, quat)
    pos = frames.local_pos(link, data.xpos[body] + data.xmat[body].reshape(3, 3) @ pos)
    center_of = index if owner == _OBJECTS.mjOBJ_BODY else -1
    return {"link": link, "body": center_of, "pos": pos, "rot": rot.reshape(3, 3), "quat": quat}


def _bodies(model: mujoco.MjModel, first: int, end: int) -> Values:
    first_geom, end_geom = np.searchsorted(model.geom_bodyid, [first, end])
    return {"first_body": first, "end_body": end, "first_geom": first_geom, "end_geom": end_geom}


def _subtree(tables: Tables, kind: int, body: int) -> Values:
    """Bodies are numbered depth first, so a subtree is a range."""
    model, end = tables.frames.model, body + 1
    while end < model.nbody and model.body_parentid[end] >= body:
        end += 1
    return {"kind": kind} | _frame(tables, _OBJECTS.mjOBJ_BODY, body) | _bodies(model, body, end)


def _sensor(tables: Tables, sensor: int) -> Values:
    model = tables.frames.model
    kind = mujoco.mjtSensor(model.sensor_type[sensor]).name.removeprefix("mjSENS_")
    what = f"a cost that reads a {kind.lower()} sensor{element_name(model, 'sensor', sensor)}"
    if is_disabled(model, "SENSOR"):
        raise UnsupportedError([f"{what}, while sensors are disabled"])
    if model.sensor_history[sensor, 0] or model.sensor_delay[sensor] or model.sensor_interval[sensor].any():
        raise UnsupportedError([f"{what} with a delay or an interval"])
    if kind in ("FORCE", "TORQUE") and (tables.values["equalities"]["kind"] != SCALAR).any():
        raise UnsupportedError([f"{what}, in a model with a connect or a weld"])
    if kind in ("FORCE", "TORQUE") and (len(tables.values["spans"]) or tables.constants["has_fluid"]):
        raise UnsupportedError([f"{what}, in a model with a spatial tendon or a fluid"])
    values = _frame_sensor(tables, sensor, kind) or _scalar_sensor(tables, kind, model.sensor_objid[sensor])
    if values is None:
        raise UnsupportedError([what])
    has_cutoff = model.sensor_datatype[sensor] <= int(mujoco.mjtDataType.mjDATATYPE_POSITIVE)
    if has_cutoff and model.sensor_cutoff[sensor] > 0:
        return values | {"cutoff": model.sensor_cutoff[sensor]}
    return values


def _frame_sensor(tables: Tables, sensor: int, kind: str) -> Values | None:
    model = tables.frames.model
    owner, index = _OBJECTS(model.sensor_objtype[sensor]), model.sensor_objid[sensor]
    if kind in _SUBTREE_SENSORS:
        return _subtree(tables, _SUBTREE_SENSORS[kind], index)
    if kind in _FRAME_SENSORS:
        values = _FRAME_SENSORS[kind] | _frame(tables, owner, index)
        if model.sensor_refid[sensor] >= 0 and not kind.endswith("ACC"):
            reference = _frame(tables, _OBJECTS(model.sensor_reftype[sensor]), model.sensor_refid[sensor])
            values |= {"reference": reference.pop("link")} | {
                f"reference_{k}": v for k, v in reference.items()
            }
        return values
    if kind not in ("MAGNETOMETER", "FORCE", "TORQUE", "TOUCH"):
        return None
    site, body = _frame(tables, owner, index) | {"is_local": 1}, model.site_bodyid[index]
    if kind == "MAGNETOMETER":
        return site | {"kind": kinds.LOCAL_DIRECTION, "direction": model.opt.magnetic}
    if site["link"] < tables.frames.first_dof or model.site_type[index] == int(mujoco.mjtGeom.mjGEOM_MESH):
        return None
    if kind == "TOUCH":
        zone = {"zone_type": model.site_type[index], "zone_size": model.site_size[index]}
        return site | {"kind": kinds.TOUCH} | _bodies(model, body, body + 1) | zone
    return _subtree(tables, kinds.FORCE if kind == "FORCE" else kinds.TORQUE, body) | site


def _scalar_sensor(tables: Tables, kind: str, index: int) -> Values | None:
    model = tables.frames.model
    match kind:
        case "CLOCK":
            return {"kind": kinds.TIME}
        case "JOINTPOS":
            return _state(tables, "qpos", model.jnt_qposadr[index])
        case "JOINTVEL":
            return _state(tables, "qvel", model.jnt_dofadr[index])
        case "JOINTACTFRC":
            return {"kind": kinds.JOINT_DRIVE, "index": tables.frames.link_of_joint[index]}
        case "TENDONPOS":
            return {"kind": kinds.TENDON_LENGTH, "index": index}
        case "TENDONVEL":
            return {"kind": kinds.TENDON_VELOCITY, "index": index}
        case "ACTUATORFRC":
            return {"kind": kinds.ACTUATOR_FORCE, "index": index}
        case "ACTUATORPOS" | "ACTUATORVEL":
            if (tendon := tables.values["actuators"]["tendon"][index]) >= model.ntendon:  # on a ball joint
                return _scalar_sensor(tables, kind.replace("ACTUATOR", "TENDON"), tendon)
            target = "TENDON" if tables.values["actuators"]["tendon"][index] >= 0 else "JOINT"
            values = _scalar_sensor(tables, kind.replace("ACTUATOR", target), model.actuator_trnid[index, 0])
            return values and values | {"scale": model.actuator_gear[index, 0]}
    return None
