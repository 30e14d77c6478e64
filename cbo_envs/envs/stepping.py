"""One knot for each of many states, and what is seen after it: the step of environments and of policies."""

import functools
import math
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cbo_sim
from cbo_envs.backends.blocks import on_one_thread, on_threads, pad_rows
from cbo_envs.backends.disturbed import for_state, sensor_errors
from cbo_envs.backends.reads import numbers_read
from cbo_envs.backends.selection import BACKENDS, get_simulator
from cbo_envs.backends.simd import SimdSimulator
from cbo_envs.backends.simulator import Simulator, take
from cbo_envs.closed_loop.feedback import displaced
from cbo_envs.core import derived_tasks, extras, termination
from cbo_envs.core.mujoco_fields import APPLIED_FORCES, STEPPED_FIELDS
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.task import TERMINATION, State, Task
from cbo_envs.support.runtime import on_cpu

MOST_ROWS, MOST_STEPS = 128, 256  # of one runner, and of its knot


class Knot(NamedTuple):
    states: State
    terms: np.ndarray  # (running terms, rows)
    diverged: np.ndarray
    ended: np.ndarray  # whether the task's `terminate` has held, in the last state too
    observations: np.ndarray | None  # if the task has its own


def measured(task: Any, states: State) -> State:
    """A batch of states as their sensors show them."""
    errors = sensor_errors(states) if task.state_has_extras else None
    return states if errors is None else states | displaced(task.model, states, errors)


def get_stepper(task: Task, backend: str, capacity: int) -> "Stepper":
    """For up to `capacity` states at once. What it returns is good until the same thread asks it again."""
    return _stepper(get_simulator(task, backend), backend, capacity, threading.get_ident())


@functools.lru_cache(maxsize=64)
def _stepper(simulator: Simulator, backend: str, capacity: int, thread: int) -> "Stepper":
    task = simulator.task
    if isinstance(simulator, SimdSimulator) and task.steps_per_knot <= MOST_STEPS:
        fields = simulator.task.running_fields + _observed_fields(simulator.task)
        if not set(fields) & set(extras.INPUTS) and "previous_control" not in simulator.task._start:
            return _LaneStepper(simulator, backend, capacity)
    return Stepper(simulator, backend, capacity)


def _observed_fields(task: Any) -> tuple[str, ...]:
    return task.fields_read_by(lambda view, _: task.observe(view)) if task.has_own_observation else ()


class Stepper:
    """On any backend. Each new batch size would compile, or copy the model, so batches are padded to a few."""

    def __init__(self, simulator: Simulator, backend: str, capacity: int) -> None:
        self._simulator, self._task = simulator, simulator.task
        self._backend, self._capacity = backend, capacity

    def play(self, states: State, controls: np.ndarray) -> Knot:
        task, count = self._task, len(controls)
        states, controls = self._padded((states, controls), count)
        held = controls[:, None].repeat(task.steps_per_knot, 1)
        states, running, diverged = for_state(self._simulator, states).advance(states, held)
        ended = np.zeros(len(controls), bool)
        if task.can_end_early:
            ended = termination.shows_end(task, self._simulator.terminal(states)) & ~diverged
        terms = np.array([running[name] for name in task.running_names], float).reshape(-1, len(controls))
        if count < len(controls):
            states = take(states, slice(count))
        return Knot(states, terms[:, :count], diverged[:count], ended[:count], self.observe(states))

    def observe(self, states: State) -> np.ndarray | None:
        if not self._task.has_own_observation:
            return None
        count, derived = (
            len(jax.tree.leaves(states)[0]),
            derived_tasks.with_observation_terms(derived_tasks.base_task(self._task)),
        )
        numbers = get_simulator(derived, self._backend).terminal(
            self._padded(measured(self._task, states), count)
        )
        return np.column_stack([numbers[name] for name in derived.term_names])[:count]

    def terminal(self, states: State) -> np.ndarray:
        """`(terms, rows)`, with 0 for those that the terminal cost lacks."""
        count = len(jax.tree.leaves(states)[0])
        terms = self._simulator.terminal(self._padded(states, count))
        return np.array([terms.get(name, np.zeros(count))[:count] for name in self._task.term_names], float)

    def _padded(self, batch: Any, count: int) -> Any:
        size = min(self._capacity, 4 ** math.ceil(math.log(count, 4)))
        size = self._capacity if BACKENDS[self._backend].traceable else max(size, count)
        return batch if size == count else jax.tree.map(lambda leaf: pad_rows(np.asarray(leaf), size), batch)


class _LaneStepper(Stepper):
    """One call of the kernel and one of XLA, on memory that stays. What those cannot do is left to `Stepper`."""

    def __init__(self, simulator: SimdSimulator, backend: str, capacity: int) -> None:
        super().__init__(simulator, backend, capacity)
        size, steps = min(capacity, MOST_ROWS), simulator.task.steps_per_knot
        self._spans = [slice(first, first + size) for first in range(0, capacity, size)]
        self._batches = [_LaneBatch(simulator, size, steps) for _ in self._spans]

    @functools.cached_property
    def _observer(self) -> "_LaneBatch":
        assert isinstance(self._simulator, SimdSimulator)
        return _LaneBatch(self._simulator, min(self._capacity, self._batches[0].lanes), 0)

    def play(self, states: State, controls: np.ndarray) -> Knot:
        if _has_model_or_forces(states):
            return super().play(states, controls)
        if len(controls) <= self._spans[0].stop:
            knot = self._batches[0].play(states, controls)
        else:
            knot = self._play_on_threads(states, controls)
        if knot.diverged.any():
            rows = np.flatnonzero(knot.diverged)
            again = super().play(take(states, rows), controls[rows])
            knot.terms[:, rows], knot.diverged[rows], knot.ended[rows] = again[1:4]
            for field in knot.states.keys() & {*STEPPED_FIELDS, "ended"}:
                knot.states[field][rows] = again.states[field]
            if knot.observations is not None:
                knot.observations[rows] = again.observations
        return knot

    def _play_on_threads(self, states: State, controls: np.ndarray) -> Knot:
        knots: list[Any] = [None] * math.ceil(len(controls) / self._spans[0].stop)

        def work(indices: Iterator[int]) -> None:
            for index in indices:
                knots[index] = self._batches[index].play(
                    take(states, self._spans[index]), controls[self._spans[index]]
                )

        on_threads(work, list(range(len(knots))))
        whole = jax.tree.map(
            lambda *parts: np.concatenate(parts), *(knot._replace(terms=knot.terms.T) for knot in knots)
        )
        return whole._replace(terms=whole.terms.T)

    def observe(self, states: State) -> np.ndarray | None:
        count = len(states["time"])
        if (
            self._task.has_own_observation
            and count <= self._batches[0].lanes
            and not _has_model_or_forces(states)
        ):
            knot = self._observer.play(states, states["ctrl"])
            if not knot.diverged.any():
                return knot.observations
        return super().observe(states)


def _has_model_or_forces(states: State) -> bool:
    return "model" in states or any(np.count_nonzero(states[field]) for field in APPLIED_FORCES)


class _LaneBatch:
    """A runner, and the compiled function of what it records."""

    def __init__(self, simulator: SimdSimulator, size: int, steps: int) -> None:
        self._task, self._steps, self.lanes = simulator.task, steps, simulator.engine.lanes
        self._runner = runner = cbo_sim.Runner(simulator.engine, size, steps, _readings(simulator))
        self._inputs = [(field, values) for field, values in runner.starts.items() if values.size]
        self._outputs = [(field, runner.ends[field]) for field in STEPPED_FIELDS if runner.ends[field].size]
        # As 32-bit words, which JAX takes as they are, whatever its x64 setting.
        self._words = runner.recording.buffer.view(np.uint32)
        self._evaluate = _evaluation(simulator, runner.vectors, steps)

    def play(self, states: State, controls: np.ndarray) -> Knot:
        task, runner, count = self._task, self._runner, len(controls)
        for field, values in self._inputs:
            values[:count] = states[field]
        runner.controls[:count] = controls
        runner.run(count)
        table, terms = np.array(self._evaluate(self._words), float)[:, :count], len(task.running_names)
        after = states | {field: values[:count] for field, values in self._outputs}
        played, ended = table[terms], table[terms] <= self._steps
        if task.can_end_early and ended.any():
            after["ended"] = played < self._steps
            self._rewind(after, np.flatnonzero(after["ended"]), played)
        elif task.can_end_early:
            after["ended"] = ended.copy()
        observations = table[terms + 1 :].T if task.has_own_observation else None
        return Knot(after, table[:terms], runner.statuses[:count] != cbo_sim.SOUND, ended, observations)

    def _rewind(self, states: State, rows: np.ndarray, played: np.ndarray) -> None:
        """Put these rows back to where they ended."""
        steps = played[rows].astype(int)
        columns = (rows // self.lanes * (self._steps + 1) + steps) * self.lanes + rows % self.lanes
        for field in ("qpos", "qvel", "act"):
            states[field][rows] = self._runner.recording.fields[field][:, columns].T
        states["time"][rows] -= (self._steps - steps) * self._task.timestep


def _outputs(task: Any, fields: dict[str, Any]) -> tuple[list[Any], Any]:
    """The running terms of one recorded state, and its observation."""
    view = MujocoState(task.model, fields.__getitem__)
    terms = task.running_terms(view, fields["ctrl"])
    observation = task.observe(view) if task.has_own_observation else jnp.zeros(0)
    return [terms[name] for name in task.running_names], observation


@functools.lru_cache(maxsize=32)
def _readings(simulator: SimdSimulator) -> Any:
    task = simulator.task
    shapes = {
        field: task.field_shape(field) for field in (*task.running_fields, *_observed_fields(task), "ctrl")
    }
    wanted: dict[str, Any] = numbers_read(functools.partial(_outputs, task), shapes)
    return simulator.engine.readings(wanted | dict.fromkeys(("qpos", "qvel", "act"), True))


@functools.lru_cache(maxsize=64)
def _evaluation(simulator: SimdSimulator, vectors: int, steps: int) -> Any:
    """From a recording to `(numbers, rows)`: the running terms, the steps before any end, and the observation."""
    task, shapes, lanes = simulator.task, _readings(simulator).shapes, simulator.engine.lanes
    real, sizes = np.dtype(simulator.engine.target.real), [math.prod(shape) for shape in shapes.values()]

    def of_columns(numbers: jax.Array) -> tuple[list[Any], Any]:
        parts = zip(shapes.items(), jnp.split(numbers, np.cumsum(sizes)[:-1]), strict=True)
        fields = {field: part.reshape(*shape, numbers.shape[1]) for (field, shape), part in parts}
        return jax.vmap(functools.partial(_outputs, task), -1, -1)(fields)

    def evaluate(words: jax.Array) -> jax.Array:
        numbers = jax.lax.bitcast_convert_type(words.reshape(-1, 2) if real.itemsize == 8 else words, real)
        by_step = (
            numbers.reshape(-1, vectors, steps + 1, lanes)
            .transpose(2, 0, 1, 3)
            .reshape(steps + 1, -1, vectors * lanes)
        )
        values = of_columns(by_step.transpose(1, 0, 2).reshape(sum(sizes), -1))[0]
        terms = {
            name: value.reshape(steps + 1, -1) for name, value in zip(task.running_names, values, strict=True)
        }
        played, last = jnp.full(vectors * lanes, steps + 1), by_step[steps]
        if task.can_end_early:
            for step in reversed(range(steps + 1)):
                ends = terms[TERMINATION][step] > 0
                played, last = jnp.where(ends, step, played), jnp.where(ends, by_step[step], last)
            terms = termination.charge_running(task, terms, jnp.arange(steps + 1)[:, None] >= played, jnp)
        sums = [task.timestep * terms[name][:steps].sum(axis=0) for name in task.running_names]
        return jnp.vstack([*sums, played.astype(real), of_columns(last)[1]])

    words = np.zeros(sum(sizes) * vectors * (steps + 1) * lanes, real).view(np.uint32)
    with on_cpu(x64=real.itemsize == 8):
        return jax.jit(evaluate, compiler_options=on_one_thread()).lower(words).compile()
