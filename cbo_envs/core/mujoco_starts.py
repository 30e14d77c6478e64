"""States that a MuJoCo task can start from: a user's own, checked and filled in, and noisy ones."""

import threading
from collections.abc import Mapping
from typing import Any

import jax
import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.core import extras
from cbo_envs.core.mujoco_fields import SPARSE_FIELDS, data_at, state_of
from cbo_envs.core.task import State
from cbo_envs.models.start_noise import allowed


def completed(state: State, like: State) -> State:
    given = state_of(state) if isinstance(state, mujoco.MjData) else state
    if not isinstance(given, Mapping) or not {"qpos", "qvel"} <= given.keys():
        found = (
            f"the keys {', '.join(map(str, given))}" if isinstance(given, Mapping) else type(given).__name__
        )
        raise ValueError(f"state must be an MjData, or a dict with at least qpos and qvel, got {found}.")
    whole = dict(like)
    for field, value in given.items():
        if field in like:
            whole[field] = _like(field, value, like[field])
        elif field in (*extras.FIELDS, "model", "disturbances"):
            continue  # from a task on the same model whose costs need it, or from a randomized plant
        elif field not in SPARSE_FIELDS or np.size(value):
            raise checks.unknown("state field", field, like)
    if "previous_control" in like and "previous_control" not in given:
        whole |= extras.control_memory(whole["ctrl"])
    return whole


def _like(field: str, value: Any, own: Any) -> Any:
    """A field of a state, in the shape and type of the task's own."""
    if isinstance(value, jax.core.Tracer | Mapping):
        return value
    array, own = np.asarray(value), np.asarray(own)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"state[{field!r}] must hold numbers, got {checks.shown(value)}.")
    first_axis = 1 if field == "reference" and array.ndim and array.size else 0  # it may have any length
    if array.shape[first_axis:] != own.shape[first_axis:]:
        raise ValueError(
            f"state must have the shapes of this task's: {field} {own.shape}, got {array.shape}."
        )
    return array.astype(own.dtype)


def perturbed(
    model: mujoco.MjModel,
    state: State,
    deviation: float,
    rng: np.random.Generator,
    workspace: threading.local,
) -> State:
    """`workspace` keeps an MjData for each thread, as making one takes longer than the rest."""
    move, push = rng.normal(size=model.nv), rng.normal(size=model.nv)
    if not deviation:
        qpos = state["qpos"].copy()
        mujoco.mj_integratePos(model, qpos, move, 0)  # it scales quaternions to unit length
        return state | {"qpos": qpos, "qvel": state["qvel"] + 0 * push}
    workspace.data = data_at(model, state, getattr(workspace, "data", None))
    qpos, qvel = allowed(model, workspace.data, move, push, deviation)
    return state | {"qpos": qpos, "qvel": qvel}
