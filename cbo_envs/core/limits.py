"""What a machine can bear, as constraints of a task."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.core import torques
from cbo_envs.core.mujoco_fields import vector_field
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.models import disturbances, mujoco_names
from cbo_envs.models.model_tables import is_hinge_or_slide, is_translation
from cbo_envs.models.mujoco_names import SPEED_LIMIT

SWEEP_SECONDS = 0.15  # the least in which a command may cross its useful range
REST_SECONDS = 0.2  # a robot that is off balance cannot be still for this long
REST_SPEED, REST_TURN = 0.05, 0.25  # m/s and rad/s
GRAZE = 0.01  # a force between links that counts as none, as a share of the robot's weight
AT_A_STOP = 0.02  # a joint that starts this near its limit may lean on it, as a share of its range


@dataclasses.dataclass(frozen=True)
class Limits:
    """`MujocoTask(..., limits=Limits())` keeps a motion within what the machine can do.

    Joints also stay within their ranges, and links out of each other. The first command is the one in force, and no
    command changes abruptly.

    Args:
        torque: the share of each of the model's limits that may be asked for.
        speed: for all driven hinges and slides, or a dict by joint. By default those of a URDF, or else none.
        at_rest: end still and balanced.
        rest_time: from this `state.time` on. By default from 0.2 s before the end.
    """

    torque: float = 1.0
    speed: float | Mapping[str, float] | None = None
    at_rest: bool = False
    rest_time: float | None = None

    def __post_init__(self) -> None:
        checks.number("torque", self.torque, high=1, above=True)
        checks.flag("at_rest", self.at_rest)
        if isinstance(self.speed, Mapping):
            object.__setattr__(self, "speed", dict(self.speed))
        elif self.speed is not None:
            checks.positive("speed", self.speed)
        if self.rest_time is not None:
            checks.finite("rest_time", self.rest_time)

    def __hash__(self) -> int:
        return hash((self.torque, self.at_rest, self.rest_time))


def as_limits(value: Any) -> Limits:
    if isinstance(value, Mapping):
        names = [field.name for field in dataclasses.fields(Limits)]
        return Limits(**{checks.choice("limit", name, names): one for name, one in value.items()})
    if not isinstance(value, Limits):
        raise ValueError(f"limits must be a cbo_envs.Limits, got {checks.shown(value)}.")
    return value


class Limit(NamedTuple):
    """One constraint, and what each of its numbers is about."""

    excess: Callable[[MujocoState], Any]
    parts: list[str]
    unit: str


def constraints_of(
    limits: Limits, model: mujoco.MjModel, start: mujoco.MjData, largest_changes: np.ndarray
) -> dict[str, Limit]:
    """Those that apply to this model. `largest_changes` are those of each command from one knot to the next."""
    commands = [mujoco_names.label(model, "actuator", actuator) for actuator in range(model.nactuator)]
    found = {
        "torque": _torque(model, limits.torque),
        "speed": _speed(model, limits.speed),
        "range": _range(model, start),
        "self-collision": _self_collision(model, start),
        "command step": Limit(
            lambda state: jnp.abs(state.control_change) - largest_changes,
            np.repeat(commands, model.actuator_ctrlnum).tolist(),
            "",
        ),
        "rest": _rest(model, limits.rest_time) if limits.at_rest and limits.rest_time is not None else None,
    }
    return {f"{name} limit": limit for name, limit in found.items() if limit and limit.parts}


def _joints_of(model: mujoco.MjModel, dofs: Any) -> list[str]:
    return [mujoco_names.label(model, "joint", joint) for joint in model.dof_jntid[dofs]]


def _torque(model: mujoco.MjModel, share: float) -> Limit:
    return Limit(lambda state: state.torque_excess(share=share), torques.limited_parts(model), "N·m or N")


def _speed(model: mujoco.MjModel, given: float | Mapping[str, float] | None) -> Limit | None:
    if given is None or isinstance(given, Mapping):
        joints = {SPEED_LIMIT + name: name for name in mujoco_names.ids_by_name(model, "joint")}
        numerics = [model.numeric(index) for index in range(model.nnumeric)]
        stated = {joints[one.name]: one.data[0] for one in numerics if one.name in joints}
        speeds: Any = stated | dict(given or {})
    else:
        driven = model.dof_jntid[disturbances.actuated_dofs(model)]
        speeds = dict.fromkeys(driven[is_hinge_or_slide(model)[driven]].tolist(), given)
    if not speeds:
        return None
    dofs = mujoco_names.limits_by_dof(model, speeds)[0]
    return Limit(lambda state: state.speed_excess(speeds), _joints_of(model, dofs), "rad/s or m/s")


def _range(model: mujoco.MjModel, start: mujoco.MjData) -> Limit:
    joints = np.flatnonzero(model.jnt_limited & is_hinge_or_slide(model))
    places, (low, high) = model.jnt_qposadr[joints], model.jnt_range[joints].T
    room = AT_A_STOP * (high - low)
    low, high = np.minimum(low, start.qpos[places] - room), np.maximum(high, start.qpos[places] + room)
    return Limit(
        lambda state: jnp.abs(state.qpos[places] - (low + high) / 2) - (high - low) / 2,
        _joints_of(model, model.jnt_dofadr[joints]),
        "rad or m",
    )


def _self_collision(model: mujoco.MjModel, start: mujoco.MjData) -> Limit:
    """The force on each link, less that from the surroundings and from the links that it touches at the start."""
    solid = np.unique(model.geom_bodyid[mujoco_names.can_collide(model)])
    is_link = np.isin(
        model.body_rootid[solid], model.body_rootid[model.dof_bodyid[disturbances.actuated_dofs(model)]]
    )
    links, surroundings = solid[is_link].tolist(), solid[~is_link].tolist()
    data = mujoco.MjData(model)
    data.qpos = start.qpos
    mujoco.mj_fwdPosition(model, data)
    touching = {frozenset(pair) for pair in model.geom_bodyid[data.contact.geom].tolist()}
    graze = GRAZE * 9.81 * model.body_mass[links].sum()

    def geoms(body: int) -> tuple[int, int]:
        return int(model.body_geomadr[body]), int(model.body_geomadr[body] + model.body_geomnum[body])

    def from_other_links(state: MujocoState, link: int) -> Any:
        allowed = surroundings + [other for other in links if frozenset((link, other)) in touching]
        total, *others = (
            state._read(vector_field("contact_force", *geoms(link), *source))
            for source in [(0, model.ngeom), *map(geoms, allowed)]
        )
        return jnp.linalg.norm(total - sum(others))

    return Limit(
        lambda state: jnp.stack([from_other_links(state, link) for link in links]) - graze,
        [mujoco_names.label(model, "body", link) for link in links] if len(links) > 1 else [],
        "N",
    )


def _rest(model: mujoco.MjModel, time: float) -> Limit:
    most = np.where(is_translation(model), REST_SPEED, REST_TURN)
    return Limit(
        lambda state: jnp.abs(state.qvel) * (state.time > time - model.opt.timestep / 2) - most,
        _joints_of(model, slice(None)),
        "rad/s or m/s",
    )
