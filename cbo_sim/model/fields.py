"""Finds the fields of an MjModel that a simulator does not know, and that differ from their defaults.

A list of features that are known not to work goes stale with each release of MuJoCo, and the physics is then
silently wrong. A list of known fields goes stale the safe way.
"""

import fnmatch
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import mujoco
import numpy as np

# Fields that never change how a model moves: looks, names, custom data, and tables that MuJoCo derives from others.
INERT_FIELDS = """
    *_user nuser_* *_rgba *_matid *_group geom_castshadow site_* cam_* light_* tex_* mat_* skin_* tendon_width
    ncam nlight ntex ntexdata nmat nskin* nsite name_* names* nnames* paths npaths signature vis stat
    numeric_* text_* tuple_* key_* nnumeric* ntext* ntuple* nkey nuserdata
    sensor_* nsensor nsensordata
    bvh_* oct_* nbvh* noct body_bvh* body_simple *_sameframe body_margin body_contype body_conaffinity
    B_* D_* M_* map* nB nC nD nM nJmom nJten ten_J_* nbuffer nemax npolygonmax nmeshdegmax
    dof_Madr dof_simplenum dof_M0 dof_length *_treeid tendon_treenum tree_* ntree
    actuator_acc0 actuator_length0 actuator_lengthrange
    opt.jacobian opt.sleep_tolerance opt.noslip_tolerance opt.sdf_* opt.magnetic opt.o_*
"""

# One of each element, with nothing set.
_PLAIN_MODEL = """
<mujoco>
  <worldbody>
    <geom name="a" size="1"/>
    <body><joint name="j"/><geom name="b" size="1"/><site/></body>
  </worldbody>
  <contact><pair geom1="a" geom2="b"/></contact>
  <tendon><fixed><joint joint="j" coef="1"/></fixed></tendon>
  <equality><joint joint1="j"/></equality>
  <actuator><general joint="j"/></actuator>
</mujoco>
"""
_KINDS = {"jnt": "joint", "eq": "equality"}


def values_of(model: mujoco.MjModel) -> Iterator[tuple[str, Any]]:
    """Every field and its value. Those of the options start with "opt."."""
    for prefix, owner in (("", model), ("opt.", model.opt)):
        for name in dir(owner):
            if not name.startswith("_") and name != "opt" and not callable(value := getattr(owner, name)):
                yield prefix + name, value


@functools.cache
def _defaults() -> dict[str, Any]:
    return dict(values_of(mujoco.MjModel.from_xml_string(_PLAIN_MODEL)))


@functools.cache
def _unlisted(known: str) -> frozenset[str]:
    names = set(_defaults())
    for pattern in (INERT_FIELDS + known).split():
        names -= set(fnmatch.filter(names, pattern))
    return frozenset(names)


def unknown_fields(model: mujoco.MjModel, known: str) -> list[str]:
    """Descriptions of the fields that are set, and are neither inert nor among the patterns in `known`."""
    found = []
    for name in sorted(_unlisted(known)):
        is_option = name.startswith("opt.")
        value = np.asarray(getattr(model.opt, name[4:]) if is_option else getattr(model, name))
        default = np.asarray(_defaults()[name])
        if is_option or value.ndim == 0:
            if not np.array_equal(value, default):
                found.append(f"{name} = {value}")
        elif value.size:
            is_comparable = default.size and default.shape[1:] == value.shape[1:]
            differs = (value != default[-1]) if is_comparable else np.ones(len(value), bool)
            if differs.any():
                found.append(name + element_name(model, name, int(np.argwhere(differs)[0, 0])))
    return found


def unknown_values(
    model: mujoco.MjModel, values: Mapping[str, tuple[Any, str]], flags: Mapping[str, tuple[Any, str]]
) -> Iterator[str]:
    """Descriptions of the values and flags that are not known. Each field maps to its enum and the known names."""
    for field, (enum, known) in values.items():
        found = getattr(model.opt, field[4:]) if field.startswith("opt.") else getattr(model, field)
        for value, index in zip(*np.unique(found, return_index=True), strict=True):
            if (name := short_name(enum(value))) not in known.split():
                yield f"{field} {name.lower()}{element_name(model, field, int(index))}"
    for field, (enum, known) in flags.items():
        bits = getattr(model.opt, field)
        for bit in (1 << place for place in range(bits.bit_length())):
            if bits & bit and (name := short_name(enum(bit))) not in known.split():
                yield f'the flag {name.lower()}="{field.removesuffix("flags")}"'


def short_name(member: Any) -> str:
    return member.name.split("_", 1)[-1]


def name_first(model: mujoco.MjModel, field: str, is_meant: np.ndarray, what: str) -> list[str]:
    """`what`, with the name of the first row of a field that is meant. Empty if none is."""
    return [what + element_name(model, field, int(np.argmax(is_meant)))] if is_meant.any() else []


def element_name(model: mujoco.MjModel, field: str, index: int) -> str:
    """Such as " (joint 'knee')", for a row of a field."""
    prefix = field.split("_")[0]
    if prefix == "dof":
        prefix, index = "jnt", model.dof_jntid[index]
    kind = _KINDS.get(prefix, prefix)
    if kind not in ("body", "joint", "geom", "tendon", "actuator", "equality", "pair", "sensor"):
        return ""
    name = mujoco.mj_id2name(model, getattr(mujoco.mjtObj, f"mjOBJ_{kind.upper()}"), index)
    return f" ({kind} {name!r})" if name else f" ({kind} {index})"
