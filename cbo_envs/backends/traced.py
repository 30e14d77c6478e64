"""Rollouts under jit and vmap: the `jax` and `mjx` backends."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from cbo_envs.backends.blocks import map_blocks, score_on_threads, wide_vectors
from cbo_envs.backends.simulator import LARGEST_VALUE, Simulator
from cbo_envs.core import extras, termination
from cbo_envs.core.dynamics import Dynamics
from cbo_envs.core.task import State, Task, Terms
from cbo_envs.support.runtime import full_products


class _Start(NamedTuple):
    state: State
    weights: Any
    terminal_weight: Any


class TracedSimulator(Simulator):
    def __init__(self, task: Task, dynamics: Dynamics) -> None:
        super().__init__(task)
        self._dynamics = dynamics
        self._score_blocks = jax.jit(self._score_first_blocks, compiler_options=wide_vectors())
        self._score_sharded = jax.jit(self._score_on_all_devices)
        self._advance = jax.jit(jax.vmap(self._advance_changes))
        self._terminal = jax.jit(jax.vmap(self.terminal_one))

    def _play(self, carry: Any, controls: jax.Array, steps: int) -> tuple[Any, Terms]:
        """Physics steps under one held control `(nu,)`, or under a control for each, `(steps, nu)`."""
        task, held = self.task, controls.ndim == 1

        def step(loop: tuple[Any, Terms], control: Any) -> tuple[tuple[Any, Terms], None]:
            control = controls if held else control
            before, totals = loop
            after, view = self._dynamics.step(before, control)
            terms = task.running_terms(view, control)
            if task.can_end_early:
                ended = before["ended"] | termination.shows_end(task, terms)
                terms = termination.charge_running(task, terms, ended, jnp)
                after = jax.tree.map(functools.partial(_choose, ended), before, after) | {"ended": ended}
            return (after, {name: totals[name] + task.timestep * terms[name] for name in terms}), None

        if task.state_has_extras and isinstance(carry, dict) and "previous_control" in carry:
            carry = carry | extras.remember_control(
                task, carry, controls if held else controls[0], steps, jnp
            )
        start = (carry, {name: jnp.zeros(()) for name in task.running_names})
        return jax.lax.scan(step, start, None if held else controls, length=steps)[0]

    def advance_one(self, state: State, controls: jax.Array) -> tuple[State, Terms, jax.Array]:
        """`advance` for one state, as a pure function."""
        after, terms, diverged = self._step_state(state, controls)
        return after, terms, diverged | self._dynamics.cannot_run(state)

    def _advance_changes(self, state: State, controls: jax.Array) -> tuple[State, Terms, jax.Array]:
        """Without the fields of a MuJoCo state that stay as they are, which need not go through JAX."""
        after, terms, diverged = self._step_state(state, controls)
        if self.task.state_has_extras:
            after = {field: value for field, value in after.items() if value is not state[field]}
        return after, terms, diverged

    @full_products()
    def _step_state(self, state: State, controls: jax.Array) -> tuple[State, Terms, jax.Array]:
        is_held = self.task.interpolation == "zero" and not (
            self.task.state_has_extras and "disturbances" in state
        )
        carry, terms = self._play(
            self._dynamics.load(state), controls[0] if is_held else controls, len(controls)
        )
        return self._dynamics.store(carry, state, controls), terms, blew_up((carry, controls))

    @full_products()
    def terminal_one(self, state: State, control: jax.Array | None = None) -> Terms:
        return self._finish(self._dynamics.load(state), control)

    def _finish(self, carry: Any, control: jax.Array | None) -> Terms:
        task = self.task
        terms = task.terminal_terms(self._dynamics.view(carry), control)
        return termination.charge_terminal(task, terms, task.can_end_early and carry["ended"], jnp)

    @full_products()
    def _score_one(self, start: _Start, plan: jax.Array, first_knot: jax.Array) -> jax.Array:
        task, (state, weights, terminal_weight) = self.task, start

        def knot(index: jax.Array, loop: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
            controls = plan[index] if task.interpolation == "zero" else task.knot_controls(plan, index, jnp)
            carry, total = loop
            carry, terms = self._play(carry, controls, task.steps_per_knot)
            return carry, jnp.where(
                blew_up(controls), jnp.inf, total + sum(extras.weigh(task, terms, weights).values())
            )

        loop = (self._dynamics.load(state), jnp.zeros(()))
        carry, total = jax.lax.fori_loop(first_knot, task.num_knots, knot, loop)
        terminal = self._finish(carry, task.knot_controls(plan, task.num_knots - 1, jnp)[-1])
        total += terminal_weight * sum(extras.weigh(task, terminal, weights).values())
        failed = blew_up(carry) | ~jnp.isfinite(total) | self._dynamics.cannot_run(state)
        return jnp.where(failed, jnp.inf, total)

    def _score(self, state: State, plans: jax.Array, first_knot: jax.Array) -> jax.Array:
        # With the population as the last axis, every operation runs over contiguous memory.
        # The barrier makes XLA really transpose, rather than read with a stride in every kernel.
        flat = jax.lax.optimization_barrier(jnp.moveaxis(plans.astype(float), 0, -1).ravel())
        score_all = jax.vmap(self._score_one, (None, -1, None))
        return score_all(state, flat.reshape(*self.task.shape, -1), first_knot)

    def _score_first_blocks(self, state: State, first_knot: Any, blocks: jax.Array, used: Any) -> jax.Array:
        def score(index: jax.Array, costs: jax.Array) -> jax.Array:
            return costs.at[index].set(self._score(state, blocks[index], first_knot))

        return jax.lax.fori_loop(0, used, score, jnp.zeros(blocks.shape[:2]))

    def _score_in_blocks(self, state: State, plans: jax.Array, first_knot: Any) -> jax.Array:
        on_cpu = jax.default_backend() == "cpu"
        size = self._dynamics.cpu_block if on_cpu else min(len(plans), self._dynamics.accelerator_block)
        blocks = jnp.pad(plans, ((0, -len(plans) % size), (0, 0), (0, 0))).reshape(-1, size, *self.task.shape)
        return self._score_first_blocks(state, first_knot, blocks, len(blocks)).ravel()[: len(plans)]

    def _score_on_all_devices(self, state: State, plans: jax.Array, first_knot: Any) -> jax.Array:
        rows, whole = PartitionSpec("population"), PartitionSpec()
        return jax.shard_map(
            self._score_in_blocks,
            mesh=Mesh(np.array(jax.local_devices()), ("population",)),
            in_specs=(whole, rows, whole),
            out_specs=rows,
            check_vma=False,
        )(state, plans, first_knot)

    def check_state(self, state: State) -> None:
        self._dynamics.check(state)

    def _weighted(self, state: State, terminal_weight: float) -> _Start:
        """There are always weights, so that giving some compiles nothing."""
        bare, weights = extras.split_weights(self.task, state)
        weights = np.ones(len(self.task.term_names)) if weights is None else weights
        return _Start(bare, weights, np.asarray(terminal_weight, float))

    def cost(self, state: State, plans: Any, first_knot: int = 0, terminal_weight: float = 1.0) -> Any:
        self.check_state(state)
        state = self._weighted(state, terminal_weight)
        if isinstance(plans, jax.core.Tracer):
            return self._score_in_blocks(jax.tree.map(jnp.asarray, state), plans, first_knot)
        with jax.core.eval_context():  # concrete plans get concrete costs, even inside a user's jit
            return self._score_concrete(state, plans, np.int32(first_knot))

    def _score_concrete(self, state: State, plans: np.ndarray, first_knot: np.int32) -> np.ndarray:
        devices, on_cpu = jax.local_device_count(), jax.default_backend() == "cpu"
        if devices == 1 and on_cpu:
            score = functools.partial(self._score_blocks, state, first_knot)
            return score_on_threads(score, plans, self._dynamics.cpu_block)
        with np.errstate(over="ignore"):
            plans = plans.astype(jnp.result_type(float), copy=False)
        # A power of two for each device bounds the number of compilations.
        share = math.ceil(len(plans) / devices)
        least = 1 if on_cpu else self._dynamics.least_accelerator_block
        each = min(max(1 << (share - 1).bit_length(), least), self._dynamics.accelerator_block)
        return map_blocks(lambda block: self._score_sharded(state, block, first_knot), plans, each * devices)

    def _map_states(self, function: Any, *batch: Any) -> Any:
        count, lanes = len(jax.tree.leaves(batch)[0]), self._dynamics.lanes
        return map_blocks(lambda block: function(*block), batch, count + -count % lanes)

    def advance(self, states: State, controls: np.ndarray) -> tuple[State, Terms, np.ndarray]:
        task = self.task
        self.check_state(states)
        bare, weights = extras.split_weights(task, states)
        with np.errstate(over="ignore"):
            after, terms, diverged = self._map_states(
                self._advance, bare, controls.astype(jnp.result_type(float))
            )
        after = states | after if task.state_has_extras else extras.join_weights(task, after, weights)
        return after, extras.weigh(task, terms, weights), diverged

    def terminal(self, states: State, controls: np.ndarray | None = None) -> Terms:
        bare, weights = extras.split_weights(self.task, states)
        if self.task.state_has_extras:
            controls = bare["ctrl"]
        return extras.weigh(self.task, self._map_states(self._terminal, bare, controls), weights)


def _choose(keep_old: jax.Array, old: Any, new: Any) -> Any:
    """What a step leaves alone stays one array for all rollouts."""
    return old if old is new else jnp.where(keep_old, old, new)


def blew_up(tree: Any) -> jax.Array:
    """Whether any float in the tree is a NaN or beyond `LARGEST_VALUE`."""
    parts = []
    for leaf in jax.tree.leaves(tree):
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            continue
        if leaf.size <= 4:  # tested one by one, which fuses into the step where a reduction would not
            parts += [leaf[index] for index in np.ndindex(leaf.shape)]
        else:
            parts.append(leaf)
    sound = [jnp.all(jnp.abs(part) <= LARGEST_VALUE) for part in parts]
    return ~functools.reduce(jnp.logical_and, sound, jnp.bool(True))
