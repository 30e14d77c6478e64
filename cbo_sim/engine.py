"""Rollouts of one model, from and to NumPy arrays."""

import contextlib
import copy
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import mujoco
import numpy as np

from cbo_sim.kernel import get_kernel, target_for
from cbo_sim.lanes.records import address
from cbo_sim.memory.tree import Cell
from cbo_sim.memory.world import STATE_PARTS
from cbo_sim.model.allow_list import UnsupportedError
from cbo_sim.model.readings import Readings, make_readings
from cbo_sim.model.tables import make_tables
from cbo_sim.recording import Recording
from cbo_sim.workspace import Parameters, Workspace, parameters_of

# Steps between pauses of the kernel, in which running costs are taken and Ctrl-C is seen. With an odd number, the
# buffer's rows fall into different sets of the CPU's cache.
STEPS_PER_CALL = 257
MAX_ROWS = 256  # in one call of `Engine.rollout`

# The fields of MjData that a state has here, in the kernel's order.
STATE_FIELDS = (*(part.replace("qacc", "qacc_warmstart") for part in STATE_PARTS), "time")
# The fields of MjModel that may differ between the rollouts of one batch, with those that MuJoCo derives from them.
VARIABLE_FIELDS = frozenset(
    ("body_mass", "body_inertia", "geom_friction", "pair_friction", "actuator_gainprm", "actuator_biasprm")
) | {"body_subtreemass", "body_invweight0", "dof_invweight0", "dof_M0", "tendon_invweight0", "actuator_acc0"}
VARIABLE_FIELDS |= {"body_ipos", "body_sameframe", "geom_sameframe", "site_sameframe"}


@dataclasses.dataclass(frozen=True)
class Score:
    """A function from a `Recording`, with fields of shape `(*their shape in MjData, columns)`, to `(terms, columns)`.

    It always gets the same number of columns. Those that are not in use hold anything, and are ignored.

    A running score that `needs_places` also gets the rollout and the step of each column in use. Steps count from
    the first that is played, and come in order. The last vector's idle lanes count as further rollouts.
    """

    readings: Readings
    function: Callable[..., Any]
    terms: int
    needs_places: bool = False


class Feedback(NamedTuple):
    """A held knot `k` becomes `clip(knot - gains[k] @ (state - states[k]), low[k], high[k])` at its start.

    A state is `qpos`, `qvel` and `act`, side by side.
    """

    states: np.ndarray
    gains: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Where `statuses` is not `SOUND`, a rollout's other numbers mean nothing."""

    states: dict[str, np.ndarray]
    statuses: np.ndarray
    running: np.ndarray  # (terms, rollouts), summed over the steps
    terminal: np.ndarray  # (terms, rollouts)


class Engine:
    """MuJoCo's step for one model. Any number of threads may call it at once, and each then uses one core.

    Raises `UnsupportedError` for a model that it cannot run. Nothing is compiled before the first rollout.
    A model with a very stiff friction pyramid runs in float64, whatever `precision` says.
    """

    def __init__(self, model: mujoco.MjModel, precision: str = "float64") -> None:
        self.target = target_for(precision)
        self._tables = make_tables(copy.copy(model))
        if self._tables.needs_float64:
            self.target = target_for("float64")
        self.lanes, self.has_bonds = self.target.lanes, len(self._tables.values["bonds"]) > 0
        self._nothing = Score(self.readings({}), lambda fields: None, 0)
        self._idle: list[Workspace] = []
        self._scratch_lock = threading.Lock()
        blank = self._tables.frames.data
        self._blank_state = {field: np.array(getattr(blank, field), float) for field in STATE_FIELDS}
        self._columns, start = {}, 0  # of a row of states
        for field, value in self._blank_state.items():
            self._columns[field] = slice(start, start + value.size)
            start += value.size

    def readings(
        self, wanted: Mapping[str, Any], given: Mapping[str, tuple[int, ...]] | None = None
    ) -> Readings:
        """For each field of MjData, a mask of the numbers to compute, or True for all.

        `given` has the shapes of further fields, which a score writes into the recording itself.
        """
        readings = make_readings(self._tables, wanted)
        return dataclasses.replace(readings, shapes={**readings.shapes, **(given or {})})

    def variant(self, changes: Mapping[str, Any]) -> Parameters:
        """The model with other values for some of `VARIABLE_FIELDS`, as `rollout` takes it."""
        if unknown := sorted(changes.keys() - VARIABLE_FIELDS):
            raise UnsupportedError([f"a {field} that differs between rollouts" for field in unknown])
        with self._scratch_lock:
            model = self._scratch
            for field in VARIABLE_FIELDS:
                getattr(model, field)[...] = changes.get(field, getattr(self._tables.frames.model, field))
            tables = make_tables(model)
            parameters = parameters_of(tables)
        if tables.constants != self._tables.constants or tables.sizes != self._tables.sizes:
            raise UnsupportedError(["a servo's damping that only some rollouts have"])
        return parameters

    @functools.cached_property
    def _scratch(self) -> mujoco.MjModel:
        """Copying a model with meshes takes longer than making a variant's tables."""
        return copy.copy(self._tables.frames.model)

    def rollout(
        self,
        states: Mapping[str, Any],
        plans: np.ndarray,
        hold: int,
        *,
        weights: np.ndarray | None = None,
        first_knot: int = 0,
        models: Sequence[Parameters | None] | None = None,
        feedback: Feedback | None = None,
        running: Score | None = None,
        terminal: Score | None = None,
    ) -> Outcome:
        """Play up to `MAX_ROWS` plans `(rollouts, knots, nu)`.

        Args:
            states: fields of `STATE_FIELDS`, for all rollouts or with a row for each. By default a new MjData's.
            hold: physics steps for each knot.
            weights: `(knots · hold, knots)`, each step's control as a mix of the knots. By default knots are held.
            first_knot: the knots before it are skipped.
            models: a `variant` for each rollout, or None for the model itself.
            feedback: the same for all rollouts.
            running: taken at the start of every step. It can also read "ctrl".
            terminal: taken at the end.
        """
        plans = np.ascontiguousarray(plans, float)
        weights = None if weights is None else np.ascontiguousarray(weights, float)
        self._check(plans, hold, weights, first_knot, models)
        count, knots = plans.shape[:2]
        starts = self._pack(states, count)
        table = None if feedback is None else self._feedback_table(feedback, knots, weights)
        ends, statuses = np.zeros((count, starts.shape[1])), np.zeros(count)
        running, terminal = running or self._nothing, terminal or self._nothing
        if running.readings.tables is not self._tables or terminal.readings.tables is not self._tables:
            raise ValueError("These readings were made by another engine.")
        with self._workspace() as workspace:
            job = workspace.job[0]
            room = workspace.new(Cell, 0 if weights is None else math.prod(plans.shape[1:]))
            job["starts"], job["start_stride"] = address(starts), starts.shape[1] * (len(starts) > 1)
            job["plans"], job["num_knots"], job["hold"] = address(plans), knots, hold
            job["has_weights"], job["knots"] = weights is not None, address(room)
            job["weights"] = 0 if weights is None else address(weights)
            job["has_feedback"], job["feedback"] = table is not None, 0 if table is None else address(table)
            job["first_step"], job["end_step"] = first_knot * hold, knots * hold
            job["ends"], job["statuses"] = address(ends), address(statuses)
            steps = workspace.recording(running.readings, STEPS_PER_CALL)
            last = workspace.recording(terminal.readings, MAX_ROWS // self.lanes)
            job["running"], job["terminal"] = address(steps.recorder), address(last.recorder)
            workspace.world["keeps_contacts"] = (
                running.readings.needs_contacts or terminal.readings.needs_contacts
            )
            sums = self._run(workspace, count, models, running, steps)
            final = np.zeros((0, count))
            if terminal.terms:
                final = np.array(terminal.function(last), float)[:, :count]
        return Outcome(self._unpack(ends), statuses.astype(int), sums[:, :count], final)

    def _run(
        self, workspace: Workspace, count: int, models: Sequence[Any] | None, running: Score, steps: Recording
    ) -> np.ndarray:
        """Call the kernel until the job is done, and sum the running terms whenever their buffer is full."""
        kernel, lanes = get_kernel(self.target), self.lanes
        job, recorder = workspace.job[0], steps.recorder[0]
        length = int(job["end_step"] - job["first_step"])
        sums, samples_done = np.zeros((running.terms, count + -count % lanes)), 0
        job["row"], job["step"] = 0, -1
        while job["row"] < count:
            row = int(job["row"])
            job["end_row"] = count if models is None else min(count, row + lanes)
            workspace.set_models([None] * lanes if models is None else list(models[row : row + lanes]))
            job["steps_left"] = steps.capacity - recorder["filled"]
            kernel(address(workspace.world), address(workspace.job))
            filled = int(recorder["filled"])
            if filled < steps.capacity and job["row"] < count:
                continue
            if running.terms and filled:
                blocks, numbers = np.divmod(samples_done + np.arange(filled), length)
                owners = (blocks[:, None] * lanes + np.arange(lanes)).ravel()
                places = (owners, numbers.repeat(lanes)) if running.needs_places else ()
                # `add.at` adds one step after the other, so no sum depends on where the pauses fell.
                with np.errstate(invalid="ignore", over="ignore"):
                    terms = np.asarray(running.function(steps, *places), float)
                    for total, values in zip(sums, terms, strict=True):
                        np.add.at(total, owners, values[: len(owners)])
            samples_done += filled
            recorder["filled"] = 0
        return sums

    def _check(self, plans: np.ndarray, hold: int, weights: Any, first_knot: int, models: Any) -> None:
        """The kernel trusts what it is given."""
        nu = self._tables.state_sizes["ctrl"]
        if plans.ndim != 3 or plans.shape[2] != nu or len(plans) > MAX_ROWS:
            raise ValueError(f"plans must have shape (at most {MAX_ROWS}, knots, {nu}), got {plans.shape}.")
        knots = plans.shape[1]
        if not all(isinstance(number, int | np.integer) for number in (hold, first_knot)):
            raise ValueError(f"hold and first_knot must be whole numbers, got {hold!r} and {first_knot!r}.")
        if not 1 <= hold < 2**31 or not 0 <= first_knot <= knots:
            raise ValueError(
                f"hold must be at least 1, and first_knot from 0 to {knots}, got {hold} and {first_knot}."
            )
        if weights is not None and weights.shape != (knots * hold, knots):
            raise ValueError(f"weights must have shape {(knots * hold, knots)}, got {weights.shape}.")
        if models is not None and len(models) != len(plans):
            raise ValueError(f"models must have one entry for each of {len(plans)} plans, got {len(models)}.")

    def _feedback_table(self, feedback: Feedback, knots: int, weights: Any) -> np.ndarray:
        size, nu = self._columns["act"].stop, self._tables.state_sizes["ctrl"]
        shapes = [(knots, size), (knots, nu, size), (knots, nu), (knots, nu)]
        if weights is not None or [np.shape(part) for part in feedback] != shapes:
            raise ValueError(f"feedback needs held knots, and arrays of the shapes {shapes}.")
        rows = np.dstack([feedback.low, feedback.high, feedback.gains]).reshape(knots, -1)
        return np.ascontiguousarray(np.hstack([feedback.states, rows]), float)

    def _pack(self, states: Mapping[str, Any], count: int) -> np.ndarray:
        values = {
            field: np.asarray(states.get(field, blank), float) for field, blank in self._blank_state.items()
        }
        is_shared = True
        for field, value in values.items():
            shape = self._blank_state[field].shape
            if value.shape not in (shape, (count, *shape)):
                raise ValueError(f"{field} must have shape {shape} or {(count, *shape)}, got {value.shape}.")
            is_shared &= value.shape == shape
        rows = np.empty((1 if is_shared else count, self._columns["time"].stop))
        for field, value in values.items():
            batch = value.shape[: value.ndim - self._blank_state[field].ndim]
            rows[:, self._columns[field]] = value.reshape(*batch, self._blank_state[field].size)
        return rows

    def _unpack(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {
            field: rows[:, self._columns[field]].reshape(len(rows), *blank.shape)
            for field, blank in self._blank_state.items()
        }

    @contextlib.contextmanager
    def _workspace(self) -> Iterator[Workspace]:
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = Workspace(self._tables, self.target)
        try:
            yield workspace
        finally:
            self._idle.append(workspace)
