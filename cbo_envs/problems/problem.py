"""A task on a backend, from one start: the batched cost function that optimizers see."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.backends.overflow import Overflow
from cbo_envs.backends.selection import BACKENDS, choose_backend, get_simulator, timed_backends, why_not_simd
from cbo_envs.backends.simulator import LARGEST_VALUE, Simulator, is_wild, stack, take
from cbo_envs.core import derived_tasks, extras, termination
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import TERMINATION, State, Task
from cbo_envs.problems import violations
from cbo_envs.problems.divergence import mujoco_complaint
from cbo_envs.problems.playback import Playback
from cbo_envs.splines import plan_array
from cbo_envs.support import fingerprints

MAX_ROLLOUTS = 10_000_000  # in one call of `cost`
_REFERENCE_FIELDS = ("reference", "reference_times")


@dataclasses.dataclass(frozen=True)
class Rollout:
    """One plan, played.

    If it diverged, the arrays end at the last sound knot and the cost is `inf`. If the task's `terminate` ended it,
    they end at that moment.
    """

    times: np.ndarray  # (num_knots + 1,)
    states: State  # the task's state at each of those times, along the first axis of every leaf
    controls: np.ndarray  # (num_knots, nu): the plan
    terms: dict[str, float]  # they add up to the cost
    cost: float
    success: bool | None  # None if the task has no test of success
    terminated: bool = False
    violations: dict[str, float] = dataclasses.field(default_factory=dict)  # each constraint's worst value

    @property
    def feasible(self) -> bool:
        return all(value <= 0 for value in self.violations.values())


def as_batch(plans: Any, shape: tuple[int, int], rollouts_per_plan: int = 1) -> Any:
    """`plans` as `(N, *shape)`, from that shape or from flat rows."""
    if not isinstance(plans, jax.core.Tracer):
        plans = plan_array("plans", plans)
    if plans.shape[1:] not in (shape, (shape[0] * shape[1],)):
        hint = " For one plan, pass plan[None]." if plans.shape == shape else ""
        raise ValueError(
            f"plans must have shape (N, {shape[0]}, {shape[1]}) or (N, {shape[0] * shape[1]}), "
            f"got {plans.shape}.{hint}"
        )
    if len(plans) * rollouts_per_plan > MAX_ROLLOUTS:
        raise ValueError(
            f"These plans take {len(plans) * rollouts_per_plan:,} rollouts; the limit in one call is {MAX_ROLLOUTS:,}."
        )
    return plans.reshape(len(plans), *shape)


@functools.lru_cache(maxsize=32)
def _shared_variant(task: Task, revision: int, **options: Any) -> Task:
    return task.replace(**options)


class Problem:
    """What `make_problem` returns.

    Attributes:
        shape: `(num_knots, nu)`, the shape of one plan.
        x0, sigma0, bounds: where optimizers start, their first spread, and `(low, high)` or None.
        backend: the backend in use, never "auto".
        start: the state that plans are played from.
        rollouts_per_plan: simulations behind one cost. More than 1 for robust problems.
        rescored: rollouts of `cost` so far that the backend left to C MuJoCo.
    """

    rollouts_per_plan = 1
    _weights: np.ndarray | None = None
    _has_own_reference = False

    def __init__(self, task: Task, backend: str, start: State) -> None:
        self.task, self.backend, self.start = task, backend, start
        self.shape, self.x0, self.sigma0, self.bounds = (
            task.shape,
            task.first_plan(start),
            task.sigma0,
            task.bounds,
        )
        self.rescored, self._overflow = 0, Overflow(may_switch=False)
        self._weights = extras.split_weights(task, start)[1]
        get_simulator(task, backend).check_state(start)  # what the backend cannot run is refused now

    @property
    def precision(self) -> str:
        """What the backend computes in now, "float32" or "float64". A traceable one follows `jax_enable_x64`."""
        return BACKENDS[self.backend].precision or ("float64" if jax.enable_x64.value else "float32")

    @property
    def traceable(self) -> bool:
        """Whether `cost` can be traced inside your own `jax.jit`."""
        return BACKENDS[self.backend].traceable

    @property
    def backend_reason(self) -> str | None:
        """Why "auto" passes over the faster `simd`, or has left it for now. Beside an accelerator: what it timed."""
        reason = why_not_simd(self.task) if self.backend == "mujoco" else self._overflow.reason
        if reason or self.backend == "jax" or not (rates := timed_backends(self.task)):
            return reason
        return (
            "Steps a second here: "
            + ", ".join(f"{rate:,.0f} on {name}" for name, rate in rates.items())
            + "."
        )

    @contextlib.contextmanager
    def _simulator(self) -> Iterator[Simulator]:
        simulator = get_simulator(self.task, self.backend)
        before = simulator.rescored
        yield simulator
        self.rescored += simulator.rescored - before

    def cost(self, plans: ArrayLike) -> Any:
        """Costs `(N,)` of plans `(N, *shape)` or `(N, dim)`; `inf` where a rollout diverges or holds a NaN."""
        batch = as_batch(plans, self.shape, self.rollouts_per_plan)
        return self._score(batch) if len(batch) else np.zeros(0)

    def _score(self, plans: Any) -> Any:
        return self._costs_in_worlds(self._all_starts(), plans)[:, 0]

    def _costs_in_worlds(
        self, worlds: list[State], plans: Any, first_knot: int = 0, terminal_weight: float = 1.0
    ) -> Any:
        """As `Simulator.costs_in_worlds`. Every batch is scored here."""
        batch, rollouts = (worlds, plans, first_knot, terminal_weight), len(plans) * len(worlds)
        in_lanes = BACKENDS[self.backend].in_lanes and not isinstance(plans, jax.core.Tracer)
        if in_lanes and self._overflow.takes(rollouts):
            self.rescored += rollouts
            return get_simulator(self.task, "mujoco").costs_in_worlds(*batch)
        before = self.rescored
        with self._simulator() as simulator:
            costs = simulator.costs_in_worlds(*batch)
        if in_lanes:
            self._overflow.note(self.task.name, costs, self.rescored - before)
        return costs

    def _over_worlds(self, costs: Any) -> Any:
        """One cost for each plan, from costs `(N, worlds)`."""
        return costs[:, 0]

    def fingerprint(self) -> dict[str, str]:
        """The task's, with this problem's own start, weights and worlds."""
        leaves = jax.tree.leaves(self._all_starts())
        return self.task.fingerprint() | {"start": fingerprints.digest([*map(fingerprints.rounded, leaves)])}

    def on_backend(self, backend: str) -> Self:
        """The same problem on another backend."""
        chosen = choose_backend(self.task, backend, closed_form=self.rollouts_per_plan == 1)
        if chosen == self.backend:
            return self
        problem = copy.copy(self)
        problem.backend = chosen
        return problem._from(self.start)

    def with_knots(self, num_knots: int, interval: float, max_timestep: float | None = None) -> Self:
        """The same problem with this many held knots of `interval` seconds. Its costs are compiled again."""
        grid: dict[str, Any] = {"horizon": num_knots * interval, "num_knots": num_knots}
        if max_timestep is not None:
            grid["max_timestep"] = max_timestep
        if self.task.interpolation != "zero":
            grid["interpolation"] = "zero"
        problem = copy.copy(self)
        problem.task = task = _shared_variant(self.task, self.task.refresh(), **grid)
        problem.shape, problem.x0, problem.sigma0, problem.bounds = (
            task.shape,
            task.first_plan(self.start),
            task.sigma0,
            task.bounds,
        )
        return problem._from(self.start)

    def after_holding(self, control: ArrayLike, seconds: float) -> Self:
        """The same problem from where a control leads in this time, to the nearest physics step.

        If that diverges, it is the problem as it was.
        """
        steps = round(checks.non_negative("seconds", seconds) / self.task.timestep)
        controls = np.tile(checks.finite_array("control", control, (self.task.nu,)), (1, steps, 1))
        if not steps:
            return self
        with self._simulator() as simulator:
            after, _, diverged = simulator.advance(stack([self.start]), controls)
        if diverged[0]:
            return self
        state = take(after, 0)
        if self.task.state_has_extras and "knot_step" in state:  # a new knot begins there
            state |= extras.control_memory(controls[0, 0])
        return self._from(state)

    def _from(self, start: State) -> Self:
        """A copy with another start."""
        get_simulator(self.task, self.backend).check_state(start)
        problem = copy.copy(self)
        problem.start, problem.rescored = start, 0
        return problem

    def starting_at(self, state: State) -> Self:
        """The same problem from another state, such as an environment's. Nothing is compiled again.

        For a MuJoCo task it may be an `MjData`, or a dict with at least `qpos` and `qvel`; the rest is as in `start`.
        The problem keeps its weights, and a reference that `with_reference` gave it.
        """
        start = self.task.complete(state, self.start)
        if self.task.state_has_extras:
            own = ("weights", *_REFERENCE_FIELDS) if self._has_own_reference else ("weights",)
            start |= {field: self.start[field] for field in own if field in self.start}
        return self._from(start)

    def with_reference(
        self, reference: ArrayLike, dt: float | None = None, *, start_time: float | None = None
    ) -> Self:
        """The same problem with another motion to track, whose first row is at `start_time`, or at that of `start`.

        `dt` is the seconds between rows, by default as before. Nothing is compiled again, except on `mjx` for
        another number of rows.
        """
        if not self.task.state_has_extras or "reference" not in self.start:
            raise ValueError(f"{self.task.name} has no reference. Make a MujocoTask with reference=array.")
        rows, shape = extras.reference_rows(reference), self.start["reference"].shape[1:]
        if rows.shape[1:] != shape:
            raise ValueError(
                f"reference must have rows of shape {shape}, as the task's has, got {rows.shape[1:]}."
            )
        interval = self.start["reference_times"][1] if dt is None else checks.positive("dt", dt)
        first = self.start["time"] if start_time is None else checks.finite("start_time", start_time)
        times = np.array([first, interval])
        problem = self._from(self.start | {"reference": rows, "reference_times": times})
        problem._has_own_reference = True
        return problem

    @property
    def weights(self) -> dict[str, float]:
        """The factor on each cost term."""
        factors = np.ones(len(self.task.term_names)) if self._weights is None else self._weights
        return dict(zip(self.task.term_names, factors.tolist(), strict=True))

    def with_weights(self, weights: Mapping[str, float]) -> Self:
        """The same problem with these factors on the task's named cost terms. Nothing is compiled again.

        Other terms keep their factor. Success is still judged on the terms as the task gives them.
        """
        if not isinstance(weights, Mapping):
            raise ValueError(
                f"weights must be a dict from cost terms to factors, got {checks.shown(weights)}."
            )
        task, factors = self.task, self.weights
        if task.can_end_early:
            del factors[TERMINATION]
        for name, factor in weights.items():
            factors[checks.choice("cost term", name, factors)] = checks.non_negative(
                f"weights[{name!r}]", factor
            )
        largest = max([1.0, *factors.values()])  # the termination's, so that ending early stays the dearest
        values = np.array([factors.get(name, largest) for name in task.term_names])
        problem = self._from(self.start | {"weights": values} if task.state_has_extras else self.start)
        problem._weights = values
        return problem

    def with_penalties(self, penalties: Mapping[str, float]) -> Self:
        """The same problem with these factors on the excess of named constraints, which `cost` otherwise ignores."""
        task = derived_tasks.base_task(self.task)
        own = {
            name: self.weights[name]
            for name in task.term_names
            if name != TERMINATION or not task.can_end_early
        }
        factors = {
            term(name): 0.0
            for name in task.constraint_names
            for term in (derived_tasks.excess_term, derived_tasks.peak_term)
        }
        for name, factor in penalties.items():
            factors[derived_tasks.excess_term(checks.choice("constraint", name, task.constraint_names))] = (
                factor
            )
        problem = copy.copy(self)
        problem.task, problem._weights = derived_tasks.with_constraint_terms(task), None
        return problem.with_weights(own | factors)

    @property
    def has_open_constraints(self) -> bool:
        """Whether the task has constraints, and `with_penalties` has not put them into the cost."""
        return bool(self.task.constraint_names) and derived_tasks.base_task(self.task) is self.task

    def violations(self, plan: ArrayLike) -> dict[str, float]:
        """Each constraint's worst value, over all steps and worlds. None above 0 means that the plan is feasible."""
        return self._violations(self._as_plan(plan), self._all_starts())

    def _violations(self, knots: np.ndarray, starts: list[State]) -> dict[str, float]:
        if not (names := self.task.constraint_names):
            return {}
        values = np.vstack([violations.along(self.task, self.backend, start, knots) for start in starts])
        return dict(zip(names, values.max(axis=0).tolist(), strict=True))

    def _as_plan(self, plan: ArrayLike) -> np.ndarray:
        knots = plan_array("plan", plan).astype(float)
        if knots.shape not in (self.shape, (self.x0.size,)):
            raise ValueError(f"plan must have shape {self.shape} or ({self.x0.size},), got {knots.shape}.")
        return knots.reshape(self.shape)

    def _all_starts(self) -> list[State]:
        """The states that `cost` plays a plan from."""
        return [extras.join_weights(self.task, self.start, self._weights)]

    def why_diverged(self, plan: ArrayLike) -> str | None:
        """Why a plan costs `inf`, and what to try. None if its cost is finite."""
        task, knots = self.task, self._as_plan(plan)
        if is_wild(knots[None])[0]:
            return f"The plan holds a NaN or a number beyond {LARGEST_VALUE:g}."
        if np.isfinite(self.cost(knots[None])[0]):
            return None
        simulator = get_simulator(task, self.backend)
        start = next(
            (s for s in self._all_starts() if np.isinf(simulator.cost(s, knots[None])[0])), self.start
        )
        if isinstance(task, MujocoTask) and (complaint := mujoco_complaint(task, start, knots)):
            return complaint
        played = Playback(simulator, start, knots)
        if played.diverged:
            return (
                f"Within {len(played.at_knots) * task.knot_interval:.4g} s the state on the {self.backend!r} backend "
                f"holds a NaN or a number beyond {LARGEST_VALUE:g}. Try a max_timestep below {task.timestep:.4g} s."
            )
        bad = [name for name, term in played.terms().items() if not np.isfinite(term)]
        what = f"The cost term {bad[0]!r}" if bad else "The sum of the cost terms"
        return f"{what} is NaN or infinite, though the simulation is sound."

    def _play(self, knots: np.ndarray) -> Playback:
        start = extras.join_weights(self.task, self.start, self._weights)
        return Playback(get_simulator(self.task, self.backend), start, knots)

    def _for_the_record(self, states: State) -> State:
        """The one state of a batch, without the reference, which is the same at every knot and may be large."""
        if self.task.state_has_extras:
            states = {field: value for field, value in states.items() if field not in _REFERENCE_FIELDS}
        return take(states, 0)

    def rollout(self, plan: ArrayLike) -> Rollout:
        """Play one plan `shape` or `(dim,)`, keeping the state at every knot."""
        task, knots = self.task, self._as_plan(plan)
        played = self._play(knots)
        states, terms = [self._for_the_record(moment.state) for moment in played.at_knots], played.terms()
        terminated = not played.diverged and termination.shows_end(task, terms)
        failed = played.diverged or is_wild(knots[None])[0] or not np.isfinite(sum(terms.values()))
        if failed:
            terms = dict.fromkeys(terms, np.inf)
        success = task.verdict(terms, states[-1])
        if not failed:
            terms = termination.as_reported(
                task, {name: factor * terms[name] for name, factor in self.weights.items()}
            )
        missed = self._violations(knots, [self.start])
        return Rollout(
            times=task.knot_interval
            * np.array([moment.step / task.steps_per_knot for moment in played.at_knots]),
            states=stack(states),
            controls=knots,
            terms=terms,
            cost=sum(terms.values()),
            success=None
            if success is None
            else bool(success) and all(value <= 0 for value in missed.values()),
            terminated=terminated,
            violations=missed,
        )

    def __repr__(self) -> str:
        text = f"{type(self).__name__} {self.task.name!r} on {self.backend!r}, plans of shape {self.shape}"
        return f"<{text}. {self.backend_reason}>" if self.backend_reason else f"<{text}>"


def forget_overflow(problem: Problem) -> None:
    """Go back to the lanes, so that a search does not depend on those before it."""
    problem._overflow.reset()


def play(problem: Problem, plan: ArrayLike) -> Playback:
    """A finite plan, played from the problem's start."""
    return problem._play(checks.finite_array("plan", problem._as_plan(plan), problem.shape))
