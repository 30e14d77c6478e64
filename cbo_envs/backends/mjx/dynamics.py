"""The `mjx` backend: MJX physics for the traced simulator.

A model may cap its contacts with the numeric `max_contact_points`. A rollout that has more is made again on C MuJoCo,
or counts as diverged inside a user's `jit`.
"""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from cbo_envs.backends.fallback import FallbackSimulator
from cbo_envs.backends.mjx import allow_list
from cbo_envs.backends.mjx.internals import private
from cbo_envs.backends.mjx.pipeline import pipeline
from cbo_envs.backends.simulator import is_wild
from cbo_envs.backends.traced import TracedSimulator, blew_up
from cbo_envs.core import extras, mujoco_fields
from cbo_envs.core.dynamics import Dynamics
from cbo_envs.core.mujoco_fields import STATE_FIELDS, STEPPED_FIELDS
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.support.runtime import import_mjx

IMPL_FIELDS = ("cinert", "actuator_velocity")  # those that `mjx.Data` keeps in its `_impl`


class DeviceSimulator(TracedSimulator, FallbackSimulator):
    """MJX or Warp. Where they have room for only so many contacts, what fails is made again on C MuJoCo."""

    task: MujocoTask

    def __init__(self, task: MujocoTask, name: str, make_dynamics: Callable[[MujocoTask], Any]) -> None:
        try:
            dynamics = make_dynamics(task)
        except NotImplementedError as error:
            raise ValueError(
                f"{name} cannot run this model: {str(error).rstrip('.')}. Use backend='mujoco', which runs any "
                "MuJoCo model."
            ) from error
        super().__init__(task, dynamics)
        self._may_overflow = dynamics.contact_cap is not None

    def cost(self, state: State, plans: Any, first_knot: int = 0, terminal_weight: float = 1.0) -> Any:
        costs = super().cost(state, plans, first_knot, terminal_weight)
        if not self._may_overflow or isinstance(costs, jax.core.Tracer):
            return costs
        if len(again := np.flatnonzero(np.isinf(costs) & ~is_wild(plans))):
            with jax.core.eval_context():
                costs[again] = self._cost_on_c(state, plans[again], first_knot, terminal_weight)
        return costs

    def advance(self, states: State, controls: np.ndarray) -> tuple[State, Terms, np.ndarray]:
        results = super().advance(states, controls)
        self._advance_on_c(self._may_overflow & results[2] & ~is_wild(controls), states, controls, results)
        return results

    def terminal(self, states: State, controls: np.ndarray | None = None) -> Terms:
        terms = super().terminal(states, controls)
        self._terminal_on_c(self._may_overflow & ~np.isfinite(sum(terms.values())), states, terms)
        return terms


def changed_fields(carry: State) -> State:
    """Of a randomized model. MJX and Warp take no short cut for a frame that is the same as its body's."""
    return {name: value for name, value in carry.get("model", {}).items() if not name.endswith("_sameframe")}


def view_of(model: mujoco.MjModel, carry: State, computed: Callable[[str], Any]) -> MujocoState:
    """What costs read: the task's own fields from `carry`, and MuJoCo's from `computed`."""

    def source(field: str) -> Any:
        if field == "control_change":
            return carry[field]
        if field == "gain_factors":
            return extras.gain_factors(model, carry)
        if field == "reference":
            rows = carry[field]
            before, after, share = extras.between_rows(
                len(rows), carry["reference_times"], carry["time"], jnp
            )
            return (1 - share) * rows[before] + share * rows[after]
        return computed(field)

    return MujocoState(model, lambda field: mujoco_fields.read(model, field, source))


class MjxDynamics(Dynamics):
    """The carry is the bare state, not all of `mjx.Data`, so XLA drops whatever no cost reads."""

    accelerator_block = 4096
    lanes = 1

    def __init__(self, task: MujocoTask) -> None:
        allow_list.check(task)
        self._model, self._mjx = copy.copy(task.model), import_mjx()
        self._by_precision: dict[bool, tuple[Any, Any]] = {}
        self.contact_cap = _prepare_caps(self._model)
        self._pipeline = pipeline(self._model)
        # MJX's public function takes one contact at a time.
        self._contact_forces = private("support.contact_force_dim")
        # Under vmap all rollouts wait for the slowest solver, so blocks are small where contacts vary.
        self.cpu_block = 8 if self._device_model()[1]._impl.ncon else 32

    def _device_model(self) -> tuple[Any, Any]:
        """The model and blank data in the precision that is now set."""
        x64 = jax.enable_x64.value
        if x64 not in self._by_precision:
            with jax.core.eval_context():
                model = self._mjx.put_model(self._model, impl="jax")
                if not x64:  # float32 never meets MuJoCo's default tolerance, and would iterate in vain
                    model = model.tree_replace({"opt.tolerance": jnp.maximum(model.opt.tolerance, 1e-6)})
                self._by_precision[x64] = model, self._pipeline.make_data()
        return self._by_precision[x64]

    def _forward(self, carry: State) -> tuple[Any, Any]:
        model, blank = self._device_model()
        model = model.replace(**changed_fields(carry))
        fields = [field for field in STATE_FIELDS if field in carry and carry[field].size]
        data = blank.replace(**{field: carry[field] for field in fields if hasattr(blank, field)})
        return model, self._pipeline.forward(model, data)

    def _has_too_many_contacts(self, data: Any) -> Any:
        """MJX keeps the nearest contacts of each dimension, with one slot to spare. Is that one in use?"""
        if self.contact_cap is None:
            return False
        contact, full = data._impl.contact, jnp.bool(False)
        reach = max(2 * self._model.geom_margin.max(initial=0), self._model.pair_margin.max(initial=0))
        for dimension in np.unique(contact.dim):
            slots = np.flatnonzero(contact.dim == dimension)
            if len(slots) > self.contact_cap:
                full |= jnp.all(contact.dist[slots] < reach)
        return full

    def _view(self, carry: State, model: Any, data: Any) -> MujocoState:
        def source(field: str) -> Any:
            if mujoco_fields.is_contact_force(field):
                value = self._contact_force(model, data, *mujoco_fields.parse(field)[1])
            else:
                value = getattr(data._impl if field in IMPL_FIELDS else data, field)
            if self.contact_cap is not None and mujoco_fields.needs_forces(field):
                return jnp.where(self._has_too_many_contacts(data), jnp.nan, value)
            return value

        return view_of(self._model, carry, source)

    def _contact_force(self, model: Any, data: Any, first: int, end: int, *others: int) -> jax.Array:
        contact, total = data._impl.contact, jnp.zeros(3)
        for dimension in np.unique(contact.dim).tolist():
            forces, slots = self._contact_forces(model, data, dimension)
            geoms = contact.geom[slots]
            is_own, is_other = (first <= geoms) & (geoms < end), (others[0] <= geoms) & (geoms < others[1])
            # A contact's force acts on its second geom.
            signs = 1.0 * (is_own[:, 1] & is_other[:, 0]) - (is_own[:, 0] & is_other[:, 1])
            total += jnp.einsum("c,ca,cab->b", signs, forces[:, :3], contact.frame[slots])
        return total

    def view(self, carry: State) -> MujocoState:
        return self._view(carry, *self._forward(carry))

    def step(self, carry: State, control: jax.Array) -> tuple[State, MujocoState]:
        # On NaNs the solver runs to its last iteration, and under vmap all wait for it. So a rollout that
        # has blown up steps a harmless state instead, and stays NaN.
        controlled = carry | {"ctrl": control}
        now = {field: controlled[field] for field in STEPPED_FIELDS if carry[field].size}
        blown, blank = blew_up(now), self._device_model()[1]
        harmless = {field: jnp.where(blown, getattr(blank, field), value) for field, value in now.items()}
        model, data = self._forward(carry | harmless)
        after = self._pipeline.integrate(model, data)
        failed = blown | self._has_too_many_contacts(data) | self._has_too_many_contacts(after)
        changed = {field: jnp.where(failed, jnp.nan, getattr(after, field)) for field in now}
        return carry | changed, self._view(carry, model, data)


def _prepare_caps(model: mujoco.MjModel) -> int | None:
    """The cap on contacts, which gets a slot to spare. That on pairs of geoms is lifted, as no excess shows."""

    def address(name: str) -> int | None:
        index = mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_NUMERIC, name)
        return model.numeric_adr[index] if index >= 0 else None

    if (pairs := address("max_geom_pairs")) is not None:
        model.numeric_data[pairs] = -1
    if (points := address("max_contact_points")) is None or model.numeric_data[points] < 0:
        return None
    model.numeric_data[points] += 1
    return int(model.numeric_data[points]) - 1
