"""A task made of a MuJoCo model and two costs."""

import copy
import dataclasses
import os
import threading
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.core import extras, mujoco_starts, results
from cbo_envs.core.limits import REST_SECONDS, SWEEP_SECONDS, Limit, Limits, as_limits, constraints_of
from cbo_envs.core.mujoco_fields import state_of
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.plan_space import checked_space, time_grid
from cbo_envs.core.task import (
    DEFAULT_TERMINATION_COST,
    TERMINATION,
    RunningCost,
    State,
    Task,
    TerminalCost,
    Terms,
)
from cbo_envs.models import model_edits
from cbo_envs.models.model_files import ModelSource, load_model
from cbo_envs.models.plan_defaults import hold_start
from cbo_envs.models.start_pose import start_data
from cbo_envs.rendering.frames import Renderer
from cbo_envs.rendering.framing import View
from cbo_envs.rendering.robot import RobotRenderer
from cbo_envs.support import fingerprints
from cbo_envs.support.tracing import check_indices, trace_once, with_copied_constants

JointValues = ArrayLike | Mapping[str, ArrayLike]


class MujocoTask(Task):
    """Any MuJoCo model and two costs, written once in `jax.numpy` for all MuJoCo backends.

    Args:
        model: the path of an MJCF, .mjb or .mjz file, a Menagerie robot's name, an `MjModel` or an `MjSpec`. The
            task works on a copy.
        horizon: seconds.
        num_knots: rows of a plan.
        running_cost: `(state, control) ->` cost per second, as a scalar or a dict of named scalars. It is
            taken at the start of every physics step. `state` is a `MujocoState`.
        terminal_cost: `(state) ->` the same.
        max_timestep: the longest physics step. By default the model's own.
        interpolation: "zero", "linear" or "cubic". By default "zero", and with `limits` "linear".
        keyframe: the name or index of the keyframe to start from. By default the model's `qpos0`.
        qpos, qvel: the start's own, in place of the keyframe's: a whole array, or a dict by joint.
        mocap: poses of mocap bodies by name, such as a goal: a position, a position and a quaternion, or a dict
            with "pos", "quat" or both.
        start_noise: the deviation of Gaussian noise on the start's positions and velocities.
        bounds: `(low, high)` for the controls, or None. By default from the model's limits.
        x0: the plan that optimizers start from. By default the keyframe's controls, or ones that hold
            the start pose.
        sigma0: their first spread. By default a quarter of the range that the bounds or the model allow, or 1.
        success_cost: a rollout that costs less succeeds.
        reference: a motion to track, with a row for each time. Costs read it as `state.reference`.
        reference_dt: the seconds between its rows. By default they span the horizon.
        terminate: `(state) ->` whether the rollout ends here. It is tested at every physics step.
        termination_cost: a rollout that ends pays this, and as much again times the share of the horizon that
            is left. For planning it must exceed what any rollout can cost otherwise. With 0, an episode just ends,
            as in reinforcement learning.
        approximate_mjx: let `mjx` run what it computes its own way, such as the contacts of boxes and meshes.
        constraints: `(state, control) ->` a dict of named arrays that must not exceed 0 at any physics step.
        terminal_constraints: `(state) ->` the same, for the last state.
        limits: a `Limits`, which adds the machine's own constraints.
        observation: `(state) ->` the vector that environments and policies see.
    """

    backends: tuple[str, ...] = ("simd", "simd32", "mujoco", "mjx", "warp")
    common_options = (*Task.common_options, "terminate", "termination_cost", "start_noise", "limits")
    state_has_extras = True
    goal = np.zeros(0)  # a subclass's fixed goal, appended to observations
    picture_view: View | None = None  # a subclass's fixed camera
    start_noise = 0.0
    _terminate: Any = None

    def __init__(
        self,
        model: ModelSource,
        *,
        horizon: float,
        num_knots: int,
        running_cost: RunningCost | None = None,
        terminal_cost: TerminalCost | None = None,
        max_timestep: float | None = None,
        interpolation: str | None = None,
        keyframe: str | int | None = None,
        qpos: JointValues | None = None,
        qvel: JointValues | None = None,
        mocap: Mapping[str, Any] | None = None,
        start_noise: float = 0.0,
        bounds: tuple[ArrayLike, ArrayLike] | Literal["actuators"] | None = "actuators",
        x0: ArrayLike | None = None,
        sigma0: ArrayLike | None = None,
        success_cost: float | None = None,
        reference: ArrayLike | None = None,
        reference_dt: float | None = None,
        terminate: Callable[[MujocoState], Any] | None = None,
        termination_cost: float = DEFAULT_TERMINATION_COST,
        approximate_mjx: bool = False,
        name: str = "mujoco-task",
        constraints: RunningCost | None = None,
        terminal_constraints: TerminalCost | None = None,
        observation: Callable[[Any], Any] | None = None,
        limits: Limits | None = None,
    ) -> None:
        self.model = load_model(model)
        self.model_file = os.fspath(model) if isinstance(model, str | os.PathLike) else None
        if self._arguments.get("model") is model:
            self._arguments["model"] = copy.copy(self.model)  # safe from later edits of the source
        if self.model.nu == 0:
            raise ValueError(
                "The model has no actuators, so a plan has nothing to control. Add an <actuator>."
            )
        self.approximate_mjx = checks.flag("approximate_mjx", approximate_mjx)
        longest_step = self.model.opt.timestep if max_timestep is None else max_timestep
        horizon, num_knots, steps_per_knot = time_grid(horizon, num_knots, longest_step)
        self.model.opt.timestep = horizon / num_knots / steps_per_knot  # first, as delays are counted in it
        self._model_watch = model_edits.ModelWatch(self.model)
        self._data = start_data(self.model, keyframe, qpos, qvel, mocap)
        defaults = hold_start(self.model, self._data)
        self._useful_ranges = 4 * defaults.sigma0
        if isinstance(bounds, str) and bounds == "actuators":
            bounds = (defaults.low, defaults.high)
        super().__init__(
            name=name,
            nu=self.model.nu,
            horizon=horizon,
            num_knots=num_knots,
            max_timestep=longest_step,
            interpolation=("linear" if limits else "zero") if interpolation is None else interpolation,
            running_cost=running_cost,
            terminal_cost=terminal_cost,
            bounds=bounds,
            x0=defaults.x0 if x0 is None else x0,
            sigma0=sigma0,
            success_cost=success_cost,
        )
        if sigma0 is None:
            self.sigma0 = checked_space(
                self.shape, self.bounds, self.x0, defaults.spread_within(self.bounds)
            )[2]
        self._start = state_of(self._data)
        self._workspace = threading.local()
        self._set_reference(reference, reference_dt)
        self._set_common(start_noise=start_noise, terminate=terminate, termination_cost=termination_cost)
        check_indices("running_cost", lambda: self.running_terms(self._probe(set(), np), self.x0[0]))
        check_indices("terminal_cost", lambda: self.terminal_terms(self._probe(set(), np)))
        self._set_common(
            constraints=constraints,
            terminal_constraints=terminal_constraints,
            observation=observation,
            limits=limits,
        )

    def _set_common(self, **options: Any) -> None:
        self.start_noise = checks.non_negative("start_noise", options.pop("start_noise", self.start_noise))
        if options.keys() & {"terminate", "termination_cost"}:
            price = DEFAULT_TERMINATION_COST if self.termination_cost is None else self.termination_cost
            terminate = options.pop("terminate", self._terminate)
            self._set_termination(terminate, options.pop("termination_cost", price))
        if (given := options.pop("limits", None)) is not None:
            self.limits = as_limits(given)
            if self.limits.rest_time is None:
                rest_time = float(self._data.time) + self.horizon - REST_SECONDS
                self.limits = dataclasses.replace(self.limits, rest_time=rest_time)
            self.limit_constraints()  # a joint that the model lacks is refused in plain words
        super()._set_common(**options)

    def limit_constraints(self) -> dict[str, Limit]:
        """From the model as it is now."""
        if self.limits is None:
            return {}
        changes = self._useful_ranges * self.knot_interval / SWEEP_SECONDS
        return constraints_of(self.limits, self.model, self._data, changes)

    def running_constraints(self, view: Any, control: jax.Array) -> Terms:
        own, added = super().running_constraints(view, control), self.limit_constraints()
        if shared := own.keys() & added.keys():
            raise ValueError(f"the constraint {min(shared)!r} belongs to limits=. Give yours another name.")
        return own | with_copied_constants(
            lambda: {name: limit.excess(view) for name, limit in added.items()}
        )

    def _trace_option(self, option: str, function: RunningCost) -> Any:
        read, in_a_step = set[str](), option == "constraints"
        shapes = trace_once(
            option, lambda control: function(self._probe(read, jnp, in_a_step), control), self.x0[0]
        )
        check_indices(option, lambda: function(self._probe(set(), np), self.x0[0]))
        if "control_change" in read:
            self._start |= extras.control_memory(self._start["ctrl"].copy())
        return shapes

    def fields_read_by(self, function: RunningCost) -> tuple[str, ...]:
        read: set[str] = set()
        jax.eval_shape(lambda control: function(self._probe(read), control), self.x0[0])
        return tuple(sorted(read))

    def all_fields(self) -> set[str]:
        return {*self.running_fields, *self.terminal_fields}

    def _finish(self) -> None:
        self._take_up_model_edits()  # those of a subclass's constructor
        self._as_made, self.revision = self._model_watch, 0
        super()._finish()

    def _functions(self) -> list[Any]:
        return [*super()._functions(), self._terminate]

    def refresh(self, *, trace: bool = False) -> int:
        self._take_up_model_edits()
        return super().refresh(trace=trace)

    def _take_up_model_edits(self) -> None:
        if not self._model_watch.has_changed():
            return
        self._model_watch.accept_edits(is_shared=self.is_shared and self.is_in_use)
        self._model_watch = model_edits.ModelWatch(self.model)
        self.revision += 1

    def _edits(self) -> dict[str, Any]:
        return self._as_made.edits() if self.revision else {}

    def _repeat(self, edits: dict[str, Any]) -> None:
        model_edits.apply(self.model, edits)
        self._take_up_model_edits()

    def _set_reference(self, reference: ArrayLike | None, interval: float | None) -> None:
        if reference is None:
            return
        rows = extras.reference_rows(reference)
        if interval is None:
            interval = self.horizon / max(len(rows) - 1, 1)
        times = np.array([self._data.time, checks.positive("reference_dt", interval)])
        self._start |= {"reference": rows, "reference_times": times}

    def replace(self, **options: Any) -> Self:
        """With another horizon, a reference keeps its pace."""
        keeps_reference = "reference" not in options and self._arguments.get("reference") is not None
        if "horizon" in options and keeps_reference:
            options = {"reference_dt": float(self._start["reference_times"][1])} | options
        return super().replace(**options)

    def _set_termination(self, terminate: Callable[[MujocoState], Any] | None, cost: float) -> None:
        self._terminate = results.checked_function("terminate", terminate)
        price = checks.non_negative("termination_cost", cost)
        self.termination_cost = None if terminate is None else price
        self._start.pop("ended", None)
        if terminate is not None:
            trace_once("terminate", lambda: self._ends(self._probe(set(), in_a_step=False)))
            self._start["ended"] = np.array(False)
        self._inspect_costs()

    def _inspect_costs(self) -> None:
        """Backends compute and copy only what the costs read."""
        running: set[str] = set()
        terminal: set[str] = set()
        is_derived = self._derived_from is not None  # whose terminal terms may hold the constraints of a step
        self._check_costs(self._probe(running), self._probe(terminal, in_a_step=is_derived))
        self.running_fields, self.terminal_fields = tuple(sorted(running)), tuple(sorted(terminal))
        if "control_change" in running:
            self._start |= extras.control_memory(self._start["ctrl"].copy())

    def _probe(self, read: set[str], xp: ModuleType = jnp, in_a_step: bool = True) -> MujocoState:
        """A view of the right shapes that notes in `read` which fields are asked for."""

        def field(name: str) -> Any:
            if name == "control_change" and not in_a_step:
                raise ValueError("only a running cost can read state.control_change.")
            read.add(name)
            return xp.zeros(self.field_shape(name))

        return MujocoState(self.model, field)

    def field_shape(self, field: str) -> tuple[int, ...]:
        """The shape of something that a cost reads."""
        if field == "reference":
            if field not in self._start:
                raise ValueError("it reads state.reference, but the task has none. Pass reference=array.")
            return self._start[field].shape[1:]
        if field == "control_change":
            return (self.model.nu,)
        if field == "gain_factors":
            return (self.model.nactuator,)
        return (3,) if "/" in field else np.shape(getattr(self._data, field))

    def running_terms(self, view: Any, control: jax.Array) -> Terms:
        return self._with_termination(super().running_terms(view, control), view)

    def terminal_terms(self, view: Any, control: jax.Array | None = None) -> Terms:
        return self._with_termination(super().terminal_terms(view), view)

    def _with_termination(self, terms: Terms, view: MujocoState) -> Terms:
        if self._terminate is None:
            return terms
        if TERMINATION in terms:
            raise ValueError(f"the term {TERMINATION!r} belongs to terminate=. Give yours another name.")
        return terms | {TERMINATION: self._ends(view)}

    def _ends(self, view: MujocoState) -> jax.Array:
        """1 where the rollout ends, else 0."""
        return with_copied_constants(lambda: results.as_zero_or_one(self._terminate(view)))

    def succeeded(self, terms: Terms) -> Any:
        verdict = super().succeeded(terms)
        return verdict if verdict is None or self._terminate is None else verdict & (terms[TERMINATION] == 0)

    def _computations(self) -> dict[str, str]:
        def of_cost(cost: Any, fields: tuple[str, ...], *control: np.ndarray) -> str:
            def on_fields(values: dict[str, Any], *control: Any) -> Any:
                return cost(MujocoState(self.model, values.__getitem__), *control)

            blank = {field: np.zeros(self.field_shape(field)) for field in fields}
            return fingerprints.digest([fields, fingerprints.of_computation(on_fields, blank, *control)])

        self._inspect_costs()  # a global may have changed what they read
        return {
            "running cost": of_cost(self.running_terms, self.running_fields, np.zeros(self.nu)),
            "terminal cost": of_cost(self.terminal_terms, self.terminal_fields),
        } | {
            name: of_cost(one, self.fields_read_by(one), np.zeros(self.nu))
            for name, one in self._other_functions().items()
        }

    def _fingerprint_physics_and_costs(self, computations: dict[str, str]) -> dict[str, str]:
        parts = {"model": fingerprints.of_model(self.model)} | computations
        if "reference" in self._start:
            parts["reference"] = fingerprints.digest(
                [self._start["reference"], self._start["reference_times"]]
            )
        if self.termination_cost is not None:
            parts["termination cost"] = fingerprints.digest(self.termination_cost)
        return parts

    def _comparable(self, starts: list[State]) -> Any:
        """MuJoCo's states are always in float64. The reference is a part of its own."""
        return [
            {field: start[field] for field in start if not field.startswith("reference")} for start in starts
        ]

    def complete(self, state: State, like: State) -> State:
        """`state`, a dict or an `MjData`, checked. The fields that it lacks are those of `like`."""
        return mujoco_starts.completed(state, like)

    def start(self, rng: np.random.Generator) -> State:
        state = {field: value.copy() for field, value in self._start.items()}
        return self.perturb(state, self.start_noise, rng) if self.start_noise else state

    def perturb(self, state: State, deviation: float, rng: np.random.Generator) -> State:
        """`state` with Gaussian noise on every degree of freedom, as far as the model's constraints allow."""
        return mujoco_starts.perturbed(self.model, state, deviation, rng, self._workspace)

    def features(self, states: State, xp: ModuleType = np) -> Any:
        batch = len(states["time"])
        observed = ("qpos", "qvel", "act", "mocap_pos", "mocap_quat")
        fields = [states[name].reshape(batch, -1) for name in observed]
        return xp.concatenate([*fields, xp.broadcast_to(self.goal, (batch, len(self.goal)))], axis=1)

    def untuned_model(self) -> mujoco.MjModel:
        """The model without the settings that only make it faster: the baseline of speed benchmarks."""
        return copy.copy(self.model)

    def renderer(self, width: int, height: int) -> Renderer:
        return RobotRenderer(self.model, width, height, view=self.picture_view)


def as_mujoco(task: Task) -> MujocoTask:
    """For code whose callers have refused other tasks."""
    assert isinstance(task, MujocoTask)
    return task
