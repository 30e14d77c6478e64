"""One knot for each of many states, and what is seen after it: the step of environments and of policies."""

import functools
import math
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import cbo_sim
from cbo_envs.backends.blocks import on_threads, pad_rows
from cbo_envs.backends.disturbed import for_state, sensor_errors
from cbo_envs.backends.lane_functions import lane_score
from cbo_envs.backends.selection import BACKENDS, get_simulator
from cbo_envs.backends.simd import SimdSimulator
from cbo_envs.backends.simulator import Simulator, take
from cbo_envs.closed_loop.feedback import MOTION_FIELDS, displaced
from cbo_envs.core import derived_tasks, extras, termination
from cbo_envs.core.mujoco_fields import APPLIED_FORCES, STEPPED_FIELDS
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.task import TERMINATION, State, Task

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
    """On memory that stays. What the lanes cannot do is left to `Stepper`."""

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
    """A runner, and the function of what it records."""

    def __init__(self, simulator: SimdSimulator, size: int, steps: int) -> None:
        self._task, self._steps, self.lanes = simulator.task, steps, simulator.engine.lanes
        self._score = _terms_and_observation(simulator)
        self._runner = runner = cbo_sim.Runner(simulator.engine, size, steps, self._score.readings)
        self._inputs = [(field, values) for field, values in runner.starts.items() if values.size]
        self._outputs = [(field, runner.ends[field]) for field in STEPPED_FIELDS if runner.ends[field].size]
        rows = np.arange(size)
        first_columns = rows // self.lanes * (steps + 1) * self.lanes + rows % self.lanes
        self._columns = first_columns + self.lanes * np.arange(steps + 1)[:, None]  # (steps + 1, rows)

    def play(self, states: State, controls: np.ndarray) -> Knot:
        task, runner, count = self._task, self._runner, len(controls)
        for field, values in self._inputs:
            values[:count] = states[field]
        runner.controls[:count] = controls
        runner.run(count)
        table = self._score.function(runner.recording).take(self._columns[:, :count], axis=1)
        terms, seen = table[: len(task.running_names)], table[len(task.running_names) :, -1]
        after = states | {field: values[:count] for field, values in self._outputs}
        ended = np.zeros(count, bool)
        if task.can_end_early:
            after["ended"], ends = ended.copy(), terms[task.running_names.index(TERMINATION)]
            if np.count_nonzero(ends):
                has_ended = np.logical_or.accumulate(ends > 0)
                played = np.sum(~has_ended[:-1], axis=0)
                after["ended"], ended = played < self._steps, has_ended[-1]
                self._rewind(after, np.flatnonzero(after["ended"]), played)
                seen = table[len(terms) :, played, np.arange(count)]
                by_name = dict(zip(task.running_names, terms.astype(float), strict=True))
                terms = np.array(list(termination.charge_running(task, by_name, has_ended).values()))
        sums = task.timestep * np.add.reduce(terms[:, :-1], axis=1, dtype=float)
        observations = seen.T.astype(float) if task.has_own_observation else None
        return Knot(after, sums, runner.statuses[:count] != cbo_sim.SOUND, ended, observations)

    def _rewind(self, states: State, rows: np.ndarray, played: np.ndarray) -> None:
        """Put these rows back to where they ended."""
        for field in MOTION_FIELDS:
            states[field][rows] = self._runner.recording[field][:, self._columns[played[rows], rows]].T
        states["time"][rows] -= (self._steps - played[rows]) * self._task.timestep


@functools.lru_cache(maxsize=32)
def _terms_and_observation(simulator: SimdSimulator) -> cbo_sim.Score:
    task = simulator.task

    def outputs(fields: dict[str, Any]) -> list[Any]:
        view = MujocoState(task.model, fields.__getitem__)
        terms = task.running_terms(view, fields["ctrl"])
        return [terms[name] for name in task.running_names] + (
            [task.observe(view)] if task.has_own_observation else []
        )

    fields = (*task.running_fields, *_observed_fields(task), "ctrl")
    return lane_score(
        simulator.engine, outputs, {field: task.field_shape(field) for field in fields}, MOTION_FIELDS
    )
