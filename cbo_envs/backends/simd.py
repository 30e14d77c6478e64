"""The `simd` and `simd32` backends: `cbo_sim` on all cores, with the costs taken on what it records.

A rollout that the lanes cannot finish, because it has too many contacts, its solver does not converge or it blows
up, is made again on C MuJoCo, which has the last word. One that does not converge in float32 first gets float64 lanes.
"""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import cbo_sim
from cbo_envs.backends.blocks import on_threads
from cbo_envs.backends.fallback import FallbackSimulator
from cbo_envs.backends.lane_functions import lane_score
from cbo_envs.backends.rollout_extras import RolloutExtras, memory_after, starts_of, stop_at_ends
from cbo_envs.backends.simulator import is_wild, stack, take
from cbo_envs.core import extras
from cbo_envs.core.mujoco_fields import APPLIED_FORCES, STEPPED_FIELDS
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.models.quick_models import quick_model
from cbo_envs.support.runtime import num_threads

_LATEST_VARIANTS = 1024
_LEAST_WORK = 8000  # in a span, as vectors × steps × joints: about 2 ms, against 0.2 ms for handing it over
_WORK_WORTH_A_THREAD = 2500


class SimdSimulator(FallbackSimulator):
    def __init__(self, task: MujocoTask, precision: str, *, converged: bool = False) -> None:
        super().__init__(task)
        self._is_double, self._converged = precision == "float64", converged
        self._known_variants = weakref.WeakValueDictionary[bytes, Any]()
        self._variants_in_use: dict[int, list[Any]] = {}  # by the id of an array of their models
        self._latest_variants: list[Any] = []
        self._terminal_names: tuple[str, ...] = ()
        reads_extras = set(extras.INPUTS) & task.all_fields()
        self._needs_extras = bool(reads_extras) or task.can_end_early
        try:
            self.engine = cbo_sim.Engine(quick_model(task.model) if converged else task.model, precision)
            self._running = self._score(self._running_terms, (*task.running_fields, "ctrl"))
            self._terminal = self._score(self._terminal_terms, (*task.terminal_fields, "time"))
        except cbo_sim.UnsupportedError as error:
            raise ValueError(f"The simd backends cannot run {task.name}, because it has {error}.") from error
        if self.engine.target.precision != precision:
            self.why_float64 = (
                "A friction pyramid is too stiff for float32. Raise its friction, lower impratio or solimp, use "
                'elliptic cones, or for no friction use condim="1".'
            )

    @functools.cached_property
    def _in_float64(self) -> "SimdSimulator":
        return SimdSimulator(self.task, "float64", converged=self._converged)

    def _view(self, fields: dict[str, Any]) -> MujocoState:
        return MujocoState(self.task.model, fields.__getitem__)

    def _running_terms(self, fields: dict[str, Any]) -> list[Any]:
        terms = self.task.running_terms(self._view(fields), fields["ctrl"])
        return [terms[name] for name in self.task.running_names]

    def _terminal_terms(self, fields: dict[str, Any]) -> list[Any]:
        terms = self.task.terminal_terms(self._view(fields))
        self._terminal_names = tuple(terms)
        return list(terms.values())

    def _score(
        self, terms: Callable[[dict[str, Any]], list[Any]], fields: tuple[str, ...]
    ) -> cbo_sim.Score | None:
        score = lane_score(self.engine, terms, {field: self.task.field_shape(field) for field in fields})
        return score if score.terms else None

    def _scores(self, carried: RolloutExtras | None, steps: int) -> dict[str, Any]:
        """The costs for a call of the engine that takes this many steps."""
        task, running, terminal = self.task, self._running, self._terminal
        if carried is None:
            return {"running": running, "terminal": terminal}
        count, lanes = len(carried.end_steps), self.engine.lanes

        def take_running(values: cbo_sim.Recording, rollouts: np.ndarray, at: np.ndarray) -> list[Any]:
            assert running is not None
            is_used, rollouts = rollouts < count, np.minimum(rollouts, count - 1)
            inputs = carried.inputs(task.running_fields, rollouts.reshape(-1, lanes), at[::lanes, None])
            found = running.function(_with_inputs(values, inputs))
            terms = dict(zip(task.running_names, found[:, : len(at)], strict=True))
            return list(carried.charge_running(terms, rollouts, at, is_used).values())

        def take_terminal(values: cbo_sim.Recording) -> list[Any]:
            assert terminal is not None
            inputs = carried.inputs(task.terminal_fields, np.arange(count)[None], steps)
            found = terminal.function(_with_inputs(values, inputs))[:, :count]
            return list(carried.charge_terminal(dict(zip(self._terminal_names, found, strict=True))).values())

        return {
            "running": running and dataclasses.replace(running, function=take_running, needs_places=True),
            "terminal": terminal and dataclasses.replace(terminal, function=take_terminal),
        }

    def _variants(self, models: dict[str, np.ndarray], rows: Sequence[Any]) -> list[Any]:
        """The engine's variants for some rows of a batch of models, or with `[...]` for one model.

        They take milliseconds to build. So they are kept as long as the arrays of `models` live, however many they
        are. The latest are kept longer, for callers that copy their states.
        """
        owner = np.asarray(models[min(models)] if models else ())
        if not owner.flags.writeable and id(owner) in self._variants_in_use:
            return self._variants_in_use[id(owner)]
        variants, new = [], []
        for row in rows:
            changes = {name: np.asarray(values, float)[row] for name, values in models.items()}
            key = b"".join(name.encode() + changes[name].tobytes() for name in sorted(changes))
            if (variant := self._known_variants.get(key)) is None:
                variant = self._known_variants[key] = self.engine.variant(changes)
                new.append(variant)
            variants.append(variant)
        if new:
            self._latest_variants = (self._latest_variants + new)[-max(_LATEST_VARIANTS, len(rows)) :]
        if id(owner) not in self._variants_in_use:
            weakref.finalize(owner, self._variants_in_use.pop, id(owner), None)
        self._variants_in_use[id(owner)] = variants
        return variants

    def _spans(self, count: int, steps: int) -> list[slice]:
        """Whole vectors of rollouts for the threads to take. They get shorter, so that all finish together."""
        lanes, threads = self.engine.lanes, num_threads()
        work, total = (1 + steps) * (self.task.model.nv + 4), math.ceil(count / lanes)  # of a vector; vectors
        # A small batch is shared evenly, among as many threads as it is worth.
        sharers = min(threads, max(1, total * work // _WORK_WORTH_A_THREAD))
        least = min(math.ceil(_LEAST_WORK / work), math.ceil(total / sharers))
        spans, start = [], 0
        while start < count:
            vectors = max(least, (count - start) // lanes // (2 * threads - 1))
            spans.append(slice(start, min(count, start + min(vectors * lanes, cbo_sim.MAX_ROWS))))
            start = spans[-1].stop
        return spans

    def _terms(self, outcome: cbo_sim.Outcome, weights: np.ndarray | None) -> tuple[Terms, Terms]:
        """The running and the terminal terms, of those that were taken."""
        running = dict(zip(self.task.running_names, outcome.running * self.task.timestep, strict=False))
        terminal = dict(zip(self._terminal_names, outcome.terminal, strict=False))
        return extras.weigh(self.task, running, weights), extras.weigh(self.task, terminal, weights)

    def cost(self, state: State, plans: Any, first_knot: int = 0, terminal_weight: float = 1.0) -> np.ndarray:
        return self.costs_in_worlds([state], plans, first_knot, terminal_weight)[:, 0]

    def costs_in_worlds(
        self, worlds: list[State], plans: Any, first_knot: int = 0, terminal_weight: float = 1.0
    ) -> np.ndarray:
        """Rollouts go into the lanes world after world, so even a few plans fill them."""
        if isinstance(plans, jax.core.Tracer):
            raise TypeError("The simd backends cannot be traced by JAX. Use backend='mjx' inside jit.")
        task, count = self.task, len(plans)
        fields = [_lane_fields(world) for world in worlds]
        starts = stack(fields) if len(worlds) > 1 else None
        variants = [
            self._variants(world["model"], [...])[0] if "model" in world else None for world in worlds
        ]
        weights = None if task.interpolation == "zero" else task.spline_weights.reshape(-1, task.num_knots)
        steps = (task.num_knots - first_knot) * task.steps_per_knot
        extra_starts = starts_of(worlds) if self._needs_extras else None
        factors = np.array([world["weights"] for world in worlds]) if "weights" in worlds[0] else None
        costs, statuses = np.empty(len(worlds) * count), np.empty(len(worlds) * count, int)

        def score(spans: Iterator[slice]) -> None:
            for span in spans:
                world, plan = np.divmod(np.arange(span.start, span.stop), count)
                carried = extra_starts and RolloutExtras.of_plans(
                    task, extra_starts, world, plans[plan, first_knot:]
                )
                outcome = self.engine.rollout(
                    fields[0] if starts is None else take(starts, world),
                    plans[plan],
                    task.steps_per_knot,
                    weights=weights,
                    first_knot=first_knot,
                    models=[variants[index] for index in world] if any(variants) else None,
                    feedback=worlds[0].get("feedback"),
                    **self._scores(carried, steps),
                )
                with np.errstate(invalid="ignore", over="ignore"):
                    running, terminal = self._terms(outcome, None if factors is None else factors[world])
                    costs[span] = sum(running.values()) + terminal_weight * sum(terminal.values())
                statuses[span] = outcome.statuses

        on_threads(score, self._spans(len(costs), steps))
        by_world = costs.reshape(len(worlds), count)
        for world, own_costs, own in zip(worlds, by_world, statuses.reshape(by_world.shape), strict=True):
            self._score_failures(own_costs, own, world, plans, first_knot, terminal_weight)
        return by_world.T

    def _score_failures(
        self, costs: np.ndarray, statuses: np.ndarray, world: State, plans: np.ndarray, *stretch: Any
    ) -> None:
        """Replace the `costs` that these lanes could not give. `stretch` holds the last arguments of `cost`."""
        failed, is_sane = (statuses != cbo_sim.SOUND) | _has_applied_force(world), ~is_wild(plans)
        if not self._is_double:  # a cost can overflow in float32 alone
            failed |= ~np.isfinite(costs)
        costs[~np.isfinite(costs) | ~is_sane] = np.inf
        if not np.count_nonzero(failed):
            return
        too_stiff = (statuses == cbo_sim.UNCONVERGED) & is_sane & (self.engine.target.precision == "float32")
        if too_stiff.any():
            before = self._in_float64.rescored
            costs[too_stiff] = self._in_float64.cost(world, plans[too_stiff], *stretch)
            self.count_rescored(self._in_float64.rescored - before)
        if (again := failed & is_sane & ~too_stiff).any():
            costs[again] = self._cost_on_c(world, plans[again], *stretch)

    def _step_states(
        self, states: State, controls: np.ndarray, hold: int, score: str | None = None, trace: Any = None
    ) -> cbo_sim.Outcome:
        """Play `controls` `(batch, n, nu)` for `hold` steps each, and take the "running" or "terminal" score.

        Where a task can end early, the outcome's states have the `end_steps`. A `trace` gets each step's terms.
        """
        task, count, starts, outcomes = self.task, len(controls), _lane_fields(states), {}
        models = self._variants(states["model"], range(count)) if "model" in states else None
        end_steps = np.zeros(count, int)

        def step(spans: Iterator[slice]) -> None:
            for span in spans:
                carried = None
                if self._needs_extras and score:
                    carried = RolloutExtras.of_states(task, take(states, span), controls[span])
                scores = {score: self._scores(carried, 0)[score]} if score else {}
                if trace is not None:
                    scores = {"running": _traced(scores["running"], trace[:, span])}
                outcomes[span.start] = self.engine.rollout(
                    {field: values[span] for field, values in starts.items()},
                    controls[span],
                    hold,
                    models=models and models[span],
                    **scores,
                )
                if carried is not None:
                    end_steps[span] = carried.end_steps

        on_threads(step, self._spans(count, controls.shape[1] * hold))
        parts = [outcomes[start] for start in sorted(outcomes)]
        ends = {field: np.concatenate([part.states[field] for part in parts]) for field in STEPPED_FIELDS}
        return cbo_sim.Outcome(
            ends | ({"end_steps": end_steps} if task.can_end_early and score else {}),
            np.concatenate([part.statuses for part in parts]),
            np.concatenate([part.running for part in parts], axis=1),
            np.concatenate([part.terminal for part in parts], axis=1),
        )

    def advance(self, states: State, controls: np.ndarray) -> tuple[State, Terms, np.ndarray]:
        task = self.task
        is_held = task.interpolation == "zero" and "disturbances" not in states
        knots, hold = (controls[:, :1], controls.shape[1]) if is_held else (controls, 1)
        outcome = self._step_states(states, knots, hold, "running")
        after = states | outcome.states | memory_after(task, states, controls)
        terms, diverged = self._terms(outcome, states.get("weights"))[0], is_wild(controls)
        if task.can_end_early:

            def replay(rows: np.ndarray, steps: int) -> State:
                return self._step_states(take(states, rows), controls[rows, :steps], 1).states

            stop_at_ends(after, after.pop("end_steps"), replay)
        failed = ((outcome.statuses != cbo_sim.SOUND) & ~diverged) | _has_applied_force(states, batched=True)
        self._advance_on_c(failed, states, controls, (after, terms, diverged))
        return after, terms, diverged

    def trace(self, states: State, controls: np.ndarray) -> tuple[State, np.ndarray, np.ndarray]:
        task = self.task
        if self._running is None or task.can_end_early or _has_applied_force(states):
            return super().trace(states, controls)
        table = np.zeros((len(task.running_names), *controls.shape[:2]))
        outcome, diverged = (
            self._step_states(states, controls, 1, "running", table),
            np.zeros(len(controls), bool),
        )
        after = states | outcome.states | memory_after(task, states, controls)
        if len(rows := np.flatnonzero(outcome.statuses != cbo_sim.SOUND)):
            again, table[:, rows], diverged[rows] = super().trace(take(states, rows), controls[rows])
            for field in STEPPED_FIELDS:
                after[field][rows] = again[field]
        return after, table, diverged

    def step(self, states: State, controls: np.ndarray) -> tuple[State, np.ndarray]:
        is_held = not controls.strides[1]
        outcome = self._step_states(
            states, *((controls[:, :1], controls.shape[1]) if is_held else (controls, 1))
        )
        after, is_sound = outcome.states, outcome.statuses == cbo_sim.SOUND
        if len(rows := np.flatnonzero(~is_sound | _has_applied_force(states, batched=True))):
            self.count_rescored(len(rows))
            padded = np.resize(rows, 2 ** math.ceil(math.log2(len(rows))))  # each new size copies the model
            on_c, is_sound[padded] = self._on_c.step(take(states, padded), controls[padded])
            for field, values in after.items():
                values[padded] = on_c[field]
        return after, is_sound

    def terminal(self, states: State, controls: np.ndarray | None = None) -> Terms:
        if self._terminal is None:
            return {}
        no_knots = np.zeros((len(states["time"]), 0, self.task.nu))
        outcome = self._step_states(states, no_knots, 1, "terminal")
        terms = self._terms(outcome, states.get("weights"))[1]
        self._terminal_on_c(
            (outcome.statuses != cbo_sim.SOUND) | _has_applied_force(states, batched=True), states, terms
        )
        return terms


def _with_inputs(recording: cbo_sim.Recording, inputs: dict[str, np.ndarray]) -> cbo_sim.Recording:
    """Write values `(samples, lanes, ...)` beside what the engine recorded."""
    for field, values in inputs.items():
        columns = recording[field][..., : values.shape[0] * values.shape[1]]
        # Casting what all lanes share before it is spread takes a fraction of the time.
        distinct = values[:, :1] if not values.strides[1] else values
        source = np.moveaxis(distinct, (0, 1), (-2, -1)).astype(columns.dtype, order="C")
        columns.reshape(*columns.shape[:-1], *values.shape[:2])[...] = source
    return recording


def _traced(score: cbo_sim.Score, table: np.ndarray) -> cbo_sim.Score:
    """It writes its terms into `table` `(terms, rollouts, steps)`, and sums none."""

    def function(recording: cbo_sim.Recording, rollouts: np.ndarray, steps: np.ndarray) -> np.ndarray:
        terms = np.asarray(score.function(recording, *((rollouts, steps) if score.needs_places else ())))
        used = np.flatnonzero(rollouts < table.shape[1])
        table[:, rollouts[used], steps[used]] = terms[:, used]
        return np.zeros((1, len(rollouts)))

    return cbo_sim.Score(score.readings, function, 1, needs_places=True)


def _lane_fields(state: State) -> State:
    return {field: state[field] for field in cbo_sim.STATE_FIELDS if field in state}


def _has_applied_force(state: State, *, batched: bool = False) -> Any:
    """For a state, or for each of a batch. The lanes have none."""
    forces = [np.asarray(state[field]) for field in APPLIED_FORCES if field in state]
    if not any(map(np.count_nonzero, forces)):
        return False
    return np.any([force.any(axis=tuple(range(batched, force.ndim))) for force in forces], axis=0)
