"""A task on a backend, from one start: the batched cost function that optimizers see."""

import contextlib
import copy
import functools
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.backends.disturbed import for_state
from cbo_envs.backends.overflow import Overflow
from cbo_envs.backends.selection import BACKENDS, choose_backend, get_simulator, timed_backends, why_not_simd
from cbo_envs.backends.simulator import Simulator, stack, take
from cbo_envs.core import derived_tasks, extras
from cbo_envs.core.mujoco_fields import data_at
from cbo_envs.core.plan_space import as_batch, as_plan
from cbo_envs.core.task import TERMINATION, State, Task
from cbo_envs.models import quick_models
from cbo_envs.problems import divergence, violations
from cbo_envs.problems.playback import Playback, Rollout
from cbo_envs.support import fingerprints


@functools.lru_cache(maxsize=32)
def _shared_variant(task: Task, revision: int, **options: Any) -> Task:
    return task.replace(**options)


@functools.lru_cache(maxsize=32)
def _rough_variant(task: Any, revision: int, rough: quick_models.Rough) -> Task:
    variant = task.replace(max_timestep=rough.timestep) if rough.timestep else copy.copy(task)
    if rough.capsules:
        quick_models.make_capsules(variant.model, loose_meshes(task))
    return variant


def loose_meshes(task: Any) -> np.ndarray:
    return quick_models.loose_meshes(task.model, data_at(task.model, task.start(np.random.default_rng(0))))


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
        self.backend, self.start = backend, start
        self._set_task(task)
        self.rescored = 0
        self._overflow = Overflow(may_switch=False)
        self._weights = extras.split_weights(task, start)[1]
        get_simulator(task, backend).check_state(start)  # what the backend cannot run is refused now

    def _set_task(self, task: Task) -> None:
        self.task = task
        self.shape, self.sigma0, self.bounds = task.shape, task.sigma0, task.bounds
        self.x0 = task.first_plan(self.start)
        self._pin_first_knot()

    def _pin_first_knot(self) -> None:
        """Under limits, a plan begins with the command that is in force."""
        if self.task.limits:
            low, high = self.task.bounds or (-np.inf, np.inf)
            low, high, self.x0 = (np.array(np.broadcast_to(one, self.shape)) for one in (low, high, self.x0))
            low[0] = high[0] = self.x0[0] = self.start["ctrl"]
            self.bounds = low, high

    @property
    def precision(self) -> str:
        """What the backend computes in now, "float32" or "float64". A traceable one follows `jax_enable_x64`."""
        if self.precision_reason:
            return "float64"
        return BACKENDS[self.backend].precision or ("float64" if jax.enable_x64.value else "float32")

    @property
    def precision_reason(self) -> str | None:
        """Why the backend computes in another precision than its name says."""
        return get_simulator(self.task, self.backend).why_float64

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
        timed = ", ".join(f"{rate:,.0f} on {name}" for name, rate in rates.items())
        return f"Steps a second here: {timed}."

    @contextlib.contextmanager
    def _simulator(self, state: State) -> Iterator[Simulator]:
        """For states like this one. It counts what is `rescored` meanwhile."""
        simulator = for_state(get_simulator(self.task, self.backend), state)
        before = simulator.rescored
        yield simulator
        self.rescored += simulator.rescored - before

    def cost(self, plans: ArrayLike) -> Any:
        """Costs `(N,)` of plans `(N, *shape)` or `(N, dim)`; `inf` where a rollout diverges or holds a NaN."""
        batch = as_batch(plans, self.shape, self.rollouts_per_plan)
        return (
            self._over_worlds(self._costs_in_worlds(self._all_starts(), batch)) if len(batch) else np.zeros(0)
        )

    def _costs_in_worlds(
        self, worlds: list[State], plans: Any, first_knot: int = 0, terminal_weight: float = 1.0
    ) -> Any:
        """As `Simulator.costs_in_worlds`. Every batch is scored here."""
        batch, rollouts = (worlds, plans, first_knot, terminal_weight), len(plans) * len(worlds)
        in_lanes = BACKENDS[self.backend].in_lanes and not isinstance(plans, jax.core.Tracer)
        if in_lanes and self._overflow.takes(rollouts):
            self.rescored += rollouts
            return for_state(get_simulator(self.task, "mujoco"), worlds[0]).costs_in_worlds(*batch)
        before = self.rescored
        with self._simulator(worlds[0]) as simulator:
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
        if self.task.limits:  # with the time of its rest
            grid["limits"] = self.task.limits
        problem = copy.copy(self)
        problem._set_task(_shared_variant(self.task, self.task.refresh(), **grid))
        return problem._from(self.start)

    def with_rough_physics(self, rough: quick_models.Rough) -> Self:
        """The same problem as a search may score it."""
        problem = copy.copy(self)
        problem.task = _rough_variant(self.task, self.task.refresh(), rough)
        return problem._from(self.start)

    def after_holding(self, control: ArrayLike, seconds: float) -> Self:
        """The same problem from where a control leads in this time, to the nearest physics step.

        If that diverges, it is the problem as it was.
        """
        steps = round(checks.non_negative("seconds", seconds) / self.task.timestep)
        controls = np.tile(checks.finite_array("control", control, (self.task.nu,)), (1, steps, 1))
        if not steps:
            return self
        with self._simulator(self.start) as simulator:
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
        problem._pin_first_knot()
        return problem

    def starting_at(self, state: State) -> Self:
        """The same problem from another state, such as an environment's. Nothing is compiled again.

        For a MuJoCo task it may be an `MjData`, or a dict with at least `qpos` and `qvel`; the rest is as in `start`.
        The problem keeps its weights, and a reference that `with_reference` gave it.
        """
        start = self.task.complete(state, self.start)
        if self.task.state_has_extras:
            own = ("weights", *extras.REFERENCE_FIELDS) if self._has_own_reference else ("weights",)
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
        task, old = self.task, self.weights
        factors = {name: old[name] for name in _weighted_terms(task)}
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
        factors = {name: self.weights[name] for name in _weighted_terms(task)}
        for name in penalties:
            checks.choice("constraint", name, task.constraint_names)
        for name in task.constraint_names:
            factors[derived_tasks.excess_term(name)] = penalties.get(name, 0.0)
            factors[derived_tasks.peak_term(name)] = 0.0
        problem = copy.copy(self)
        problem.task, problem._weights = derived_tasks.with_constraint_terms(task), None
        return problem.with_weights(factors)

    @property
    def has_open_constraints(self) -> bool:
        """Whether the task has constraints, and `with_penalties` has not put them into the cost."""
        return bool(self.task.constraint_names) and derived_tasks.base_task(self.task) is self.task

    def violations(self, plan: ArrayLike) -> dict[str, float]:
        """Each constraint's worst value, over all steps and worlds. None above 0 means that the plan is feasible."""
        return violations.worst(self.task, self.backend, self._all_starts(), as_plan(plan, self.shape))

    def why_infeasible(self, plan: ArrayLike) -> str | None:
        """Each constraint that a plan misses, with the worst amount, its place and its time. None if it is feasible."""
        return violations.explain(self.task, self.backend, self._all_starts(), as_plan(plan, self.shape))

    def _all_starts(self) -> list[State]:
        """The states that `cost` plays a plan from."""
        return [extras.join_weights(self.task, self.start, self._weights)]

    def why_diverged(self, plan: ArrayLike) -> str | None:
        """Why a plan costs `inf`, and what to try. None if its cost is finite."""
        knots, starts = as_plan(plan, self.shape), self._all_starts()
        if np.isfinite(self.cost(knots[None])[0]):
            return None
        return divergence.explain(
            for_state(get_simulator(self.task, self.backend), starts[0]), self.backend, starts, knots
        )

    def _play(self, knots: np.ndarray) -> Playback:
        start = extras.join_weights(self.task, self.start, self._weights)
        return Playback(get_simulator(self.task, self.backend), start, knots)

    def rollout(self, plan: ArrayLike) -> Rollout:
        """Play one plan `shape` or `(dim,)`, keeping the state at every knot."""
        knots = as_plan(plan, self.shape)
        return Rollout.of(self._play(knots), violations.worst(self.task, self.backend, [self.start], knots))

    def __repr__(self) -> str:
        text = f"{type(self).__name__} {self.task.name!r} on {self.backend!r}, plans of shape {self.shape}"
        return f"<{text}. {self.backend_reason}>" if self.backend_reason else f"<{text}>"


def _weighted_terms(task: Task) -> list[str]:
    """Those whose factor may be set."""
    return [name for name in task.term_names if name != TERMINATION or not task.can_end_early]


def forget_overflow(problem: Problem) -> None:
    """Go back to the lanes, so that a search does not depend on those before it."""
    problem._overflow.reset()


def play(problem: Problem, plan: ArrayLike) -> Playback:
    """A finite plan, played from the problem's start."""
    return problem._play(checks.finite_array("plan", as_plan(plan, problem.shape), problem.shape))
