"""The `warp` backend: MuJoCo Warp's physics for the traced simulator, through MJX. It is always in float32.

Warp drops contacts and constraints that do not fit its buffers. A rollout in which that may have happened is made
again on C MuJoCo, or counts as diverged inside a user's `jit`.
"""

import contextlib
import copy
import importlib.util
import io
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import cbo_sim
from cbo_envs.backends.accelerators import FILLING_BATCH
from cbo_envs.backends.contact_sensors import read_sensors, with_contact_sensors
from cbo_envs.backends.crowding import plain_steps
from cbo_envs.backends.mjx import allow_list
from cbo_envs.backends.mjx.dynamics import IMPL_FIELDS, changed_fields, view_of
from cbo_envs.backends.traced import blew_up
from cbo_envs.core import mujoco_fields
from cbo_envs.core.dynamics import Dynamics
from cbo_envs.core.mujoco_fields import STATE_FIELDS, STEPPED_FIELDS
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State
from cbo_envs.support.runtime import import_mjx

PROBES, MOST_STEPS = 4, 500
ROOM, LEAST_CONTACTS, LEAST_ROWS = 2, 16, 64  # buffers hold this many times what the probes needed
_OUTPUTS = (*mujoco_fields.DERIVED_FIELDS, *mujoco_fields.ACTUATION_FIELDS, "cvel", "cinert")
# Warp refuses these flags, and neither changes a rollout that stays sound.
_IDLE_FLAGS = int(mujoco.mjtDisableBit.mjDSBL_MIDPHASE) | int(mujoco.mjtDisableBit.mjDSBL_AUTORESET)


def is_installed() -> bool:
    return importlib.util.find_spec("warp") is not None


def check(task: MujocoTask) -> None:
    """The allow list. Raises `NotImplementedError`, as Warp does.

    Two differences are accepted, as nearly every real robot has them. Warp picks other contact points between boxes
    and meshes, and a solver that is cut short stops at a slightly different place.
    """
    if not is_installed():
        raise ValueError("The warp backend needs NVIDIA Warp: pip install 'cbo-robotics[warp]'.")
    if release := cbo_sim.unknown_release(metadata.version("mujoco-mjx")):
        raise NotImplementedError(f"it has {release}")
    fields = allow_list.KNOWN_FIELDS + " actuator_actearly"
    reasons = allow_list.unknown_features(task, fields, allow_list.KNOWN_SENSORS)
    for field in allow_list.SOLREFS.replace("solref", "solimp").split():
        first, last, width = getattr(task.model, field)[:, :3].T
        is_odd = (first > last) | ((width <= mujoco.mjMINVAL) & (first != last))
        reasons += cbo_sim.name_first(
            task.model, field, is_odd, "a solimp that falls with depth, or has no width"
        )
    if reasons:
        raise NotImplementedError(f"it has {cbo_sim.UnsupportedError(reasons)}")


def room_needed(task: MujocoTask) -> tuple[int, int]:
    """Contacts and constraint rows for one rollout: those of a few random plans on C MuJoCo, and some to spare."""
    rng, contacts, rows = np.random.default_rng(0), LEAST_CONTACTS, LEAST_ROWS
    start = task.start(rng)
    for spread in np.linspace(0, 1, PROBES):
        plan = task.first_plan(start) + spread * task.sigma0 * rng.normal(size=task.shape)
        for data in plain_steps(task, start, plan, MOST_STEPS):
            contacts, rows = max(contacts, ROOM * data.ncon), max(rows, ROOM * data.nefc)
    return contacts, rows


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with jax.enable_x64(False), jax.core.eval_context(), contextlib.redirect_stdout(io.StringIO()):
        yield


class WarpDynamics(Dynamics):
    """Warp keeps one list of contacts for a whole batch. So its calls have a rule of their own under `vmap`."""

    least_accelerator_block, accelerator_block = FILLING_BATCH, 4 * FILLING_BATCH
    cpu_block = 8
    lanes = 1

    def __init__(self, task: MujocoTask) -> None:
        check(task)
        self._mjx, self._own_model = import_mjx(), task.model
        self._forces = sorted(filter(mujoco_fields.is_contact_force, task.all_fields()))
        self._model = (
            with_contact_sensors(task.model, self._forces) if self._forces else copy.copy(task.model)
        )
        self._model.opt.disableflags &= ~_IDLE_FLAGS
        self.contact_cap, self._rows = room_needed(task)
        self._read = [field for field in mujoco_fields.sources(task.all_fields()) if field in _OUTPUTS]
        self._read += ["sensordata"] * bool(self._forces)
        with _quietly():
            import warp
            from mujoco.mjx.third_party.mujoco_warp import OverflowType as Overflow

            warp.config.log_level = warp.LOG_WARNING
            model = self._mjx.put_model(self._model, impl="warp")
        # These sets of bits pass through JAX, which refuses a plain integer beyond 32 bits.
        masks = ("sensor_plain_types", "sensor_maybe_plain_types")
        changes = {f"_impl.{name}": np.int64(getattr(model._impl, name)) for name in masks}
        self._device_model = model.tree_replace(changes | {"opt._impl.warn_overflow": 0})
        self._dropped = int(Overflow.ALL & ~(Overflow.ITERATIONS | Overflow.LS_ITERATIONS))
        self._blanks: dict[int, Any] = {}
        self._step, self._forward = (self._on_batches(call) for call in (self._mjx.step, self._mjx.forward))

    def _blank(self, count: int) -> Any:
        if count not in self._blanks:
            with _quietly():
                sizes = {"naconmax": count * self.contact_cap, "njmax": self._rows}
                self._blanks[count] = self._mjx.make_data(self._model, impl="warp", **sizes)
        return self._blanks[count]

    def _on_batches(self, call: Callable[[Any, Any], Any]) -> Callable[[State, State], State]:
        """`call` as a function of one world's state and of its changes to the model."""

        def one(blank: Any, state: State, changes: State) -> State:
            data = call(self._device_model.replace(**changes), blank.replace(**state))
            found = {
                field: getattr(data._impl if field in IMPL_FIELDS else data, field) for field in self._read
            }
            found |= {field: getattr(data, field) for field in STEPPED_FIELDS}
            used = data._impl
            is_full = jnp.maximum(used.nacon, used.ncollision).max() > used.naconmax  # of all worlds together
            return found | {
                "overflowed": is_full | (used.nefc > used.njmax) | (used.overflow & self._dropped != 0)
            }

        @jax.custom_batching.custom_vmap
        def batch(states: State, changes: State) -> State:
            blank = self._blank(len(states["time"]))
            with jax.enable_x64(False):
                return jax.vmap(one, (None, 0, 0))(blank, states, changes)

        @batch.def_vmap
        def _(size: int, is_batched: Any, *arguments: State) -> tuple[State, Any]:
            def merged(leaf: jax.Array, has_axis: bool) -> jax.Array:
                leaf = leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
                return leaf.reshape(size * leaf.shape[1], *leaf.shape[2:])

            found = batch(*jax.tree.map(merged, list(arguments), list(is_batched)))
            split = {
                field: leaf.reshape(size, len(leaf) // size, *leaf.shape[1:]) for field, leaf in found.items()
            }
            return split, dict.fromkeys(found, True)

        def single(state: State, changes: State) -> State:
            found = batch(*jax.tree.map(lambda leaf: _in_float32(leaf)[None], (state, changes)))
            return {
                field: leaf[0].astype(bool if leaf.dtype == bool else float) for field, leaf in found.items()
            }

        return single

    def _arguments(self, carry: State) -> tuple[State, State]:
        state = {field: carry[field] for field in STATE_FIELDS if field in carry and carry[field].size}
        changes = changed_fields(carry)
        return state, {field: changes[field] for field in changes.keys() - {"dof_M0"} if changes[field].size}

    def _view(self, carry: State, found: State) -> MujocoState:
        def source(field: str) -> Any:
            if field in STATE_FIELDS:
                return carry[field]
            if field == "sensordata" or field in self._forces:
                value = read_sensors(self._own_model, self._forces, field, found["sensordata"])
            else:
                value = found[field]
            return (
                jnp.where(found["overflowed"], jnp.nan, value) if mujoco_fields.needs_forces(field) else value
            )

        return view_of(self._own_model, carry, source)

    def view(self, carry: State) -> MujocoState:
        return self._view(carry, self._forward(*self._arguments(carry)) if self._read else {})

    def step(self, carry: State, control: jax.Array) -> tuple[State, MujocoState]:
        # A rollout that has blown up steps a harmless state, or its contacts would fill everyone's buffer.
        now = {field: (carry | {"ctrl": control})[field] for field in STEPPED_FIELDS if carry[field].size}
        blown, rest = blew_up(now), {"qpos": self._model.qpos0}
        harmless = {field: jnp.where(blown, rest.get(field, 0), value) for field, value in now.items()}
        arguments = self._arguments(carry | harmless)
        after = before = self._step(*arguments)
        if self._read and self._model.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4:
            before = self._forward(*arguments)  # a step leaves what its last stage computed
        after = after | {"time": carry["time"] + self._model.opt.timestep, "ctrl": control}
        changed = {field: jnp.where(blown | after["overflowed"], jnp.nan, after[field]) for field in now}
        return carry | changed, self._view(carry | {"ctrl": control}, before)


def _in_float32(leaf: Any) -> jax.Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(jnp.float32 if jnp.issubdtype(leaf.dtype, jnp.floating) else bool)
