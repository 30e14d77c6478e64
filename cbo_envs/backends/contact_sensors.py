"""Gives a compiled model a contact sensor for each contact force that a cost reads.

A batch of C simulations hands out no contacts, but it does hand out sensors. A compiled model has no spec to add
them to, so they are added to its binary form: a header, the sizes, the options, and then every array in turn.
"""

import functools
import itertools
from typing import Any

import mujoco
import numpy as np

from cbo_envs.core.mujoco_fields import parse

_HEADER_BYTES, _ALIGNMENT = 20, 64
_SLOTS_FOR_A_NAME = 2  # in the hash table of names
_TEMPLATE = """<mujoco><worldbody><geom name="a" size="1"/></worldbody>
<sensor><contact geom1="a" data="force" reduce="netforce"/></sensor></mujoco>"""


def with_contact_sensors(model: mujoco.MjModel, fields: list[str]) -> mujoco.MjModel:
    """A copy whose `sensordata` ends with three numbers for each field. Nothing in it can be found by name."""
    size_names, array_names = _layout()
    sizes = {name: getattr(model, name) for name in size_names}
    arrays = {name: _as_array(getattr(model, name)) for name in array_names}
    saved = np.empty(mujoco.mj_sizeModel(model), np.uint8)
    mujoco.mj_saveModel(model, None, saved)
    head, tail = _bytes(list(sizes.values())), _bytes(*arrays.values())
    content = saved.tobytes()
    is_known = content.startswith(head, _HEADER_BYTES) and content.endswith(tail)
    if not is_known or _buffer_size(arrays) != model.nbuffer:
        raise ValueError(
            f"The mujoco backend cannot read contact forces by name with MuJoCo {mujoco.__version__}. Add a "
            '<contact data="force" reduce="netforce"> sensor to the model, and read that.'
        )
    options = content[_HEADER_BYTES + len(head) : len(content) - len(tail)]

    for number, field in enumerate(fields):
        for name, row in _sensor(model, field, model.nsensordata + 3 * number).items():
            arrays[name] = np.append(arrays[name], np.asarray(row, arrays[name].dtype))
    arrays["names_map"] = np.full(model.nnames_map + _SLOTS_FOR_A_NAME * len(fields), -1, np.int32)
    sizes["nsensor"] += len(fields)
    sizes["nsensordata"] += 3 * len(fields)
    sizes["nnames_map"], sizes["nbuffer"] = len(arrays["names_map"]), _buffer_size(arrays)

    content = content[:_HEADER_BYTES] + _bytes(list(sizes.values())) + options + _bytes(*arrays.values())
    extended = mujoco.MjModel.from_binary_path("model.mjb", {"model.mjb": content})
    extended.opt.disableflags &= ~int(mujoco.mjtDisableBit.mjDSBL_SENSOR)
    return extended


def read_sensors(model: mujoco.MjModel, fields: list[str], field: str, sensordata: Any) -> Any:
    """One of those `fields`, or the "sensordata" of `model` itself, from the `sensordata` of the copy."""
    if field in fields:
        first = model.nsensordata + 3 * fields.index(field)
        return sensordata[first : first + 3]
    is_off = model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_SENSOR)
    return sensordata[: model.nsensordata] * (not is_off)


def _sensor(model: mujoco.MjModel, field: str, address: int) -> dict[str, Any]:
    """A row for each array. The sensor gives the force of its first object on its second."""
    template = mujoco.MjModel.from_xml_string(_TEMPLATE)
    rows = {name: getattr(template, name)[0] for name in _layout()[1] if name.startswith("sensor_")}
    first, end, first_other, end_other = parse(field)[1]
    rows["sensor_objtype"], rows["sensor_objid"] = _object(model, first_other, end_other)
    rows["sensor_reftype"], rows["sensor_refid"] = _object(model, first, end)
    return rows | {"sensor_adr": address, "sensor_user": np.zeros(model.nuser_sensor), "name_sensoradr": 0}


def _object(model: mujoco.MjModel, first: int, end: int) -> tuple[int, int]:
    """A range of geoms is one geom, a body's, or all."""
    if end - first == 1:
        return int(mujoco.mjtObj.mjOBJ_GEOM), first
    if model.geom_bodyid[first] == model.geom_bodyid[end - 1]:
        return int(mujoco.mjtObj.mjOBJ_BODY), model.geom_bodyid[first]
    return int(mujoco.mjtObj.mjOBJ_UNKNOWN), -1


@functools.cache
def _layout() -> tuple[list[str], list[str]]:
    """The names of a model's sizes and of its arrays, in the order in which they are saved."""
    from mujoco.introspect import structs  # slow to import, and seldom needed

    fields = structs.STRUCTS["mjModel"].fields
    sizes = itertools.takewhile(lambda name: name != "nbuffer", (field.name for field in fields))
    return [*sizes, "nbuffer"], [field.name for field in fields if field.array_extent]


def _as_array(value: Any) -> np.ndarray:
    return np.frombuffer(value, np.uint8) if isinstance(value, bytes) else value


def _bytes(*arrays: Any) -> bytes:
    return b"".join(np.asarray(array).tobytes() for array in arrays)


def _buffer_size(arrays: dict[str, np.ndarray]) -> int:
    size = 0
    for array in arrays.values():
        size += -size % _ALIGNMENT + array.nbytes
    return size + _ALIGNMENT - 1  # room to align the first
