"""The fields of a MuJoCo task's state, and those that backends compute from it for costs.

Besides MjData's own fields, a cost can read *vectors* in the world's axes, which are named after what they are of:

    linvel/B, angvel/B       the velocity of body B's frame
    subtree_linvel/B         the velocity of the centre of mass of B and all below it
    contact_force/G/H/I/J    the force on the geoms in range(G, H) from those in range(I, J)
"""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np

# What a step changes, on any backend.
STEPPED_FIELDS = ("time", "qpos", "qvel", "act", "ctrl", "qacc_warmstart")
APPLIED_FORCES = ("qfrc_applied", "xfrc_applied")
# A state has these only where the model has any.
SPARSE_FIELDS = ("eq_active", "userdata", "plastic")
# All that the next step depends on: MuJoCo's mjSTATE_INTEGRATION. A state is a dict of these fields of MjData.
STATE_FIELDS = (
    *STEPPED_FIELDS,
    "history",
    "plugin_state",
    "mocap_pos",
    "mocap_quat",
    *APPLIED_FORCES,
    *SPARSE_FIELDS,
)
# What MuJoCo computes from a state.
DERIVED_FIELDS = (
    "sensordata",
    "xpos",
    "xquat",
    "xmat",
    "site_xpos",
    "site_xmat",
    "geom_xpos",
    "geom_xmat",
    "subtree_com",
    "actuator_force",
)
# What `torques.py` reads besides.
ACTUATION_FIELDS = ("actuator_length", "actuator_velocity", "qfrc_actuator")
# The fields of MjData behind each kind of velocity.
_SOURCES = {
    "linvel": ("cvel", "xpos", "subtree_com"),
    "angvel": ("cvel",),
    "subtree_linvel": ("cvel", "cinert"),
}


def vector_field(kind: str, *numbers: int) -> str:
    return "/".join([kind, *map(str, numbers)])


def parse(field: str) -> tuple[str, list[int]]:
    """A vector's kind and numbers. Any other field is its own kind."""
    kind, *numbers = field.split("/")
    return kind, [int(number) for number in numbers]


def is_contact_force(field: str) -> bool:
    return field.startswith("contact_force/")


def needs_forces(field: str) -> bool:
    return field in ("sensordata", "actuator_force", *ACTUATION_FIELDS) or is_contact_force(field)


def sources(fields: Iterable[str]) -> tuple[str, ...]:
    """The fields, with each velocity replaced by the fields of MjData that `read` takes it from."""
    return tuple(sorted({source for field in fields for source in _SOURCES.get(parse(field)[0], (field,))}))


def read(model: mujoco.MjModel, field: str, source: Callable[[str], Any]) -> Any:
    """A field, from its `sources`. MuJoCo's `cvel` and `cinert` are about the centre of mass of a body's tree."""
    kind, numbers = parse(field)
    if kind not in _SOURCES:
        return source(field)
    body = numbers[0]
    if kind == "subtree_linvel":
        bodies = slice(body, subtree_end(model, body))
        velocity, inertia = source("cvel")[bodies], source("cinert")[bodies]
        momentum = inertia[:, 9:] * velocity[:, 3:] + jnp.cross(velocity[:, :3], inertia[:, 6:9])
        return momentum.sum(axis=0) / jnp.maximum(inertia[:, 9].sum(), mujoco.mjMINVAL)
    angular, linear = source("cvel")[body, :3], source("cvel")[body, 3:]
    if kind == "angvel":
        return angular
    return linear + jnp.cross(angular, source("xpos")[body] - source("subtree_com")[model.body_rootid[body]])


def subtree_end(model: mujoco.MjModel, body: int) -> int:
    """Bodies are numbered depth first, so a subtree is a range."""
    end = body + 1
    while end < model.nbody and model.body_parentid[end] >= body:
        end += 1
    return end


def state_of(data: mujoco.MjData) -> dict[str, np.ndarray]:
    state = {field: np.array(getattr(data, field)) for field in STATE_FIELDS}
    return {field: value for field, value in state.items() if value.size or field not in SPARSE_FIELDS}


def data_at(model: mujoco.MjModel, state: dict[str, Any], data: mujoco.MjData | None = None) -> mujoco.MjData:
    data = mujoco.MjData(model) if data is None else data
    for field in STATE_FIELDS:
        if field in state:
            setattr(data, field, state[field])
    return data


def model_of(nominal: mujoco.MjModel, state: dict[str, Any]) -> mujoco.MjModel:
    """The model of a robust problem's world, if `state` carries one."""
    if "model" not in state:
        return nominal
    model = copy.copy(nominal)
    for name, value in state["model"].items():
        getattr(model, name)[...] = value
    return model
