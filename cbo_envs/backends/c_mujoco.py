"""The `mujoco` backend: C MuJoCo on all cores, always in float64."""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator
from typing import Any

import jax
import mujoco
import numpy as np
from mujoco.batch import Batch

from cbo_envs.backends.c_costs import PIECE, RecordedCosts, call, derive
from cbo_envs.backends.rollout_extras import RolloutExtras, memory_after, starts_of, stop_at_ends
from cbo_envs.backends.simulator import Simulator, is_wild, take
from cbo_envs.core import extras
from cbo_envs.core.mujoco_fields import STATE_FIELDS
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Terms
from cbo_envs.support import mujoco_log
from cbo_envs.support.runtime import num_threads

CHUNK = 1024  # simulations at once
MOST_CONTROLS = 2**24  # numbers in a knot's controls, for all simulations at once
# After a step of these, derived fields describe the state before it, which is what the cost needs.
_KEEP_DERIVED_FIELDS = ("mjINT_EULER", "mjINT_IMPLICIT", "mjINT_IMPLICITFAST")


class MujocoSimulator(Simulator):
    task: MujocoTask

    def __init__(self, task: MujocoTask) -> None:
        super().__init__(task)
        self._lock = threading.Lock()
        self._batches: dict[tuple[int, tuple[str, ...], bool], Batch] = {}
        self._costs = RecordedCosts(task)
        self._model = self._costs.model

    @contextlib.contextmanager
    def _loaded(self, states: State, count: int, *, resumes: bool = False) -> Iterator[Batch]:
        """A batch of `count` simulations, set to one state or to a batch of states.

        Sleep and IPC keep bookkeeping that is in no state. With `resumes`, a simulation that is already at its
        state keeps that, so that a plan played knot by knot moves as it does in one go.
        """
        persistent = _keeps_more_than_state(self._model)
        resumes = resumes and persistent
        key = count, tuple(sorted(states.get("model", ()))), resumes
        with self._lock, mujoco_log.quiet():
            is_new = key not in self._batches
            if is_new:
                if len(self._batches) >= 4:
                    self._batches.pop(next(iter(self._batches)))
                self._batches[key] = Batch(self._model, count, min(count, num_threads()), persistent)
                self._costs.bind(self._batches[key])
            batch, fields = self._batches[key], [field for field in STATE_FIELDS if field in states]
            for name, values in states.get("model", {}).items():
                batch.expand(name)[...] = values
            stale = None
            if resumes and not is_new:
                differs = [(batch.bind(field) != states[field]).reshape(count, -1) for field in fields]
                stale = np.flatnonzero(np.hstack([*differs, batch.warning[..., 1] > 0]).any(axis=1))
            if stale is None or len(stale):
                batch.reset(stale, stage=mujoco.mjtStage.mjSTAGE_NONE)
            for field in fields:
                batch.bind(field)[...] = states[field]
            yield batch

    def _play(
        self, batch: Batch, controls: np.ndarray, carried: RolloutExtras, first_step: int, stopped: np.ndarray
    ) -> Terms:
        """Step through `controls` `(batch, steps, nu)`. Rows that fail or end are marked in `stopped`."""
        totals = {name: np.zeros(len(controls)) for name in self.task.running_names}
        stopped |= is_wild(controls)
        for start in range(0, controls.shape[1], PIECE):
            stopped |= carried.ended
            piece = controls[:, start : start + PIECE]
            fields, is_sound = self._record(batch, piece, stopped)
            terms = self._costs.each_step(fields, piece, is_sound, carried, first_step + start)
            for name, term in terms.items():
                totals[name] += self.task.timestep * term.sum(axis=1)
        stopped |= is_wild(batch.bind("qpos")) | is_wild(batch.bind("qvel")) | carried.ended
        return totals

    def _record(
        self, batch: Batch, controls: np.ndarray, stopped: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Take the steps. For each: what the running cost reads at its start, and whether it went well."""
        seen: dict[str, list[np.ndarray]] = {field: [] for field in self._costs.running_fields}
        derived = [field for field in seen if field not in STATE_FIELDS]
        late = (
            derived if mujoco.mjtIntegrator(self._model.opt.integrator).name in _KEEP_DERIVED_FIELDS else []
        )
        steps, is_sound = controls.shape[1], np.empty(controls.shape[:2], bool)
        stride = steps if not seen and (controls == controls[:, :1]).all() else 1
        for step in range(0, steps, stride):
            batch.bind("ctrl")[...] = controls[:, step]
            if not late:
                derive(batch, derived, stopped)
            for field in seen.keys() - late:
                seen[field].append(batch.bind(field).copy())
            call(batch.step, batch, stopped, nstep=stride)
            for field in late:
                seen[field].append(batch.bind(field).copy())
            is_sound[:, step : step + stride] = ~stopped[:, None]
        return {field: np.stack(values, axis=1) for field, values in seen.items()}, is_sound

    def cost(self, state: State, plans: Any, first_knot: int = 0, terminal_weight: float = 1.0) -> np.ndarray:
        if isinstance(plans, jax.core.Tracer):
            raise TypeError("The 'mujoco' backend cannot be traced by JAX. Use backend='mjx' inside jit.")
        size = min(CHUNK, max(1, MOST_CONTROLS // (self.task.steps_per_knot * self.task.nu)))
        chunks = np.array_split(plans, math.ceil(len(plans) / size))
        return np.concatenate(
            [self._score(state, chunk.astype(float), first_knot, terminal_weight) for chunk in chunks]
        )

    def _score(self, state: State, plans: np.ndarray, first_knot: int, terminal_weight: float) -> np.ndarray:
        task, total, stopped = self.task, np.zeros(len(plans)), is_wild(plans)
        carried = RolloutExtras.of_plans(
            task, starts_of([state]), np.zeros(len(plans), int), plans[:, first_knot:]
        )
        weights, steps = state.get("weights"), 0
        with self._loaded(state, len(plans)) as batch, np.errstate(invalid="ignore", over="ignore"):
            for knot in range(first_knot, task.num_knots):
                controls = task.knot_controls(plans, knot)
                if "feedback" in state:
                    wanted, gain, low, high = (part[knot] for part in state["feedback"])
                    errors = np.hstack([batch.bind(field) for field in ("qpos", "qvel", "act")]) - wanted
                    controls = np.clip(controls - (errors @ gain.T)[:, None], low, high)
                terms = self._play(batch, controls, carried, steps, stopped)
                total += sum(extras.weigh(task, terms, weights).values())
                steps += task.steps_per_knot
            terminal = extras.weigh(task, self._costs.terminal(batch, carried, steps, stopped), weights)
            total += terminal_weight * sum(terminal.values())
        return np.where(is_wild(plans) | (stopped & ~carried.ended) | ~np.isfinite(total), np.inf, total)

    def advance(self, states: State, controls: np.ndarray) -> tuple[State, Terms, np.ndarray]:
        task, controls = self.task, controls.astype(float)
        carried, stopped = RolloutExtras.of_states(task, states, controls), np.zeros(len(controls), bool)
        with self._loaded(states, len(controls), resumes=True) as batch:
            terms = self._play(batch, controls, carried, 0, stopped)
            after = states | _states_in(batch, states) | memory_after(task, states, controls)
        if task.can_end_early:
            stop_at_ends(after, carried.end_steps, functools.partial(self._replay, states, controls))
        return after, extras.weigh(task, terms, states.get("weights")), stopped & ~carried.ended

    def step(self, states: State, controls: np.ndarray) -> tuple[State, np.ndarray]:
        stopped = is_wild(controls)
        return self._step_unless(stopped, states, controls), ~stopped

    def _replay(self, states: State, controls: np.ndarray, rows: np.ndarray, steps: int) -> State:
        """Some rows' states after their first steps."""
        others = ~np.isin(np.arange(len(controls)), rows)
        return take(self._step_unless(others, states, controls[:, :steps]), rows)

    def _step_unless(self, stopped: np.ndarray, states: State, controls: np.ndarray) -> State:
        with self._loaded(states, len(controls)) as batch:
            for step in range(controls.shape[1]):
                batch.bind("ctrl")[...] = controls[:, step]
                call(batch.step, batch, stopped)
            return _states_in(batch, states)

    def terminal(self, states: State, controls: np.ndarray | None = None) -> Terms:
        task, count = self.task, len(states["time"])
        carried = RolloutExtras.of_states(task, states, np.zeros((count, 0, task.nu)))
        with self._loaded(states, count, resumes=True) as batch:
            terms = self._costs.terminal(batch, carried, 0, np.zeros(count, bool))
        return extras.weigh(task, terms, states.get("weights"))


def _states_in(batch: Batch, like: State) -> State:
    fields = [field for field in STATE_FIELDS if field in like]
    return {field: batch.bind(field).astype(bool if field == "eq_active" else float) for field in fields}


def _keeps_more_than_state(model: mujoco.MjModel) -> bool:
    all_ipc = getattr(mujoco.mjtEnableBit, "mjENBL_IPC", 0)  # deprecated in favour of flex_ipc
    flags = int(mujoco.mjtEnableBit.mjENBL_SLEEP) | int(all_ipc)
    return bool(model.opt.enableflags & flags or model.flex_ipc.any() or model.nplugin)
