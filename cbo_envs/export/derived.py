"""Channels that follow from the state: body poses and velocities, torques and contact forces."""

from collections.abc import Iterable, Mapping

import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.core.mujoco_fields import STATE_FIELDS
from cbo_envs.export import channels

GROUPS = {
    "bodies": ("body_pos", "body_quat", "body_lin_vel", "body_ang_vel"),
    "torques": ("torque",),
    "contacts": ("contact_force",),
}


def checked_groups(include: str | Iterable[str]) -> list[str]:
    groups = [include] if isinstance(include, str) else include
    return [checks.choice("group of channels", group, GROUPS) for group in groups]


def derived_channels(
    model: mujoco.MjModel, states: Mapping[str, np.ndarray], groups: list[str]
) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """For rows of `MjData` fields. All is in the world's axes, and the world is not among the bodies."""
    data, wanted = mujoco.MjData(model), [channel for group in groups for channel in GROUPS[group]]
    rows: dict[str, list[np.ndarray]] = {channel: [] for channel in wanted}
    for row in range(len(states["qpos"]) if wanted else 0):
        for field in states.keys() & set(STATE_FIELDS):
            setattr(data, field, states[field][row])
        mujoco.mj_forward(model, data)
        for channel, value in _of_one_state(model, data).items():
            if channel in rows:
                rows[channel].append(value.copy())
    bodies = [model.body(body).name or f"body{body}" for body in range(1, model.nbody)]
    names = {
        channel: [
            f"{body}.{part}" for body in bodies for part in ("wxyz" if channel == "body_quat" else "xyz")
        ]
        for channel in wanted
    }
    if "torque" in names:
        names["torque"] = channels.mujoco_names(model, "qvel", model.nv)
    return {channel: np.array(values) for channel, values in rows.items()}, names


def _of_one_state(model: mujoco.MjModel, data: mujoco.MjData) -> dict[str, np.ndarray]:
    forces, wrench = np.zeros((model.nbody, 3)), np.zeros(6)
    for index, contact in enumerate(data.contact):
        mujoco.mj_contactForce(model, data, index, wrench)
        for geom, sign in zip(contact.geom, (-1, 1), strict=True):
            if geom >= 0:  # a flex has none
                forces[model.geom_bodyid[geom]] += sign * wrench[:3] @ contact.frame.reshape(3, 3)
    spins, arms = data.cvel[:, :3], data.xpos - data.subtree_com[model.body_rootid]
    return {
        "body_pos": data.xpos[1:],
        "body_quat": data.xquat[1:],
        "body_lin_vel": (data.cvel[:, 3:] + np.cross(spins, arms))[1:],
        "body_ang_vel": spins[1:],
        "torque": data.qfrc_actuator,
        "contact_force": forces[1:],
    }
