"""What every task has: a time grid, a space of plans and two costs."""

import abc
import copy
import inspect
import math
import pickle
from collections.abc import Callable, Mapping
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, Self

import cloudpickle
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs import splines
from cbo_envs.core.dynamics import Dynamics, State
from cbo_envs.rendering.frames import Renderer, TopView
from cbo_envs.support import fingerprints
from cbo_envs.support.closures import with_copied_constants
from cbo_envs.support.tracing import trace_once
from cbo_envs.support.watching import Watch

Terms = dict[str, Any]  # cost terms by name
RunningCost = Callable[[Any, jax.Array], Any]
TerminalCost = Callable[[Any], Any]

TERMINATION = (
    "termination"  # a cost term. A task gives it as 0 or 1, and `termination.py` puts the price on it
)
DEFAULT_TERMINATION_COST = 1e9
MAX_STEPS = 10_000_000  # in a rollout
MAX_KNOTS = 100_000
MAX_PLAN_NUMBERS = 1_000_000
MAX_KNOT_CONTROLS = 20_000_000  # physics steps in a knot × nu
MAX_SPLINE_KNOTS = 2000
MAX_SPLINE_WEIGHTS = 30_000_000  # physics steps × knots
_FIXED = {
    "horizon",
    "num_knots",
    "steps_per_knot",
    "knot_interval",
    "timestep",
    "interpolation",
    "nu",
    "shape",
}
_FIXED |= {"model", "termination_cost"}


def time_grid(horizon: float, num_knots: int, max_timestep: float | None) -> tuple[float, int, int]:
    """The horizon and the number of knots, checked, and the physics steps in a knot."""
    horizon, num_knots = (
        checks.positive("horizon", horizon),
        checks.whole("num_knots", num_knots, 1, MAX_KNOTS),
    )
    if max_timestep is None:
        return horizon, num_knots, 1
    # The margin keeps rounding error from adding a step.
    in_a_knot = horizon / num_knots / checks.positive("max_timestep", max_timestep) * (1 - 1e-12)
    if (steps := np.ceil(in_a_knot) * num_knots) > MAX_STEPS:
        raise ValueError(
            f"horizon, num_knots and max_timestep give {steps:.4g} physics steps a rollout; "
            f"the limit is {MAX_STEPS:,}."
        )
    return horizon, num_knots, max(1, math.ceil(in_a_knot))


class Scores(NamedTuple):
    """What a task's independent check says of a batch of plans."""

    simulator: str  # its name in reports
    costs: np.ndarray
    successes: np.ndarray


class _TaskType(abc.ABCMeta):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        own = inspect.signature(cls.__init__).parameters  # type: ignore[misc]
        takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values())
        common = getattr(cls, "common_options", ())
        added = {
            name: kwargs.pop(name) for name in common if name in kwargs and not (name in own or takes_all)
        }
        task = super().__call__(*args, **kwargs)
        if added:
            task._arguments |= added
            task._set_common(**added)
        task._finish()  # after a subclass's constructor too
        return task


class Task(metaclass=_TaskType):
    """The base of `MujocoTask` and `JaxTask`. Its options are fixed; `replace` makes a variant.

    Its model, and what its functions read, may be edited. `refresh` notices that, for all backends at once.
    """

    backends: tuple[str, ...]
    # Every task takes these, whether or not its own constructor does.
    common_options: tuple[str, ...] = ("constraints", "terminal_constraints", "observation")
    step_constraint_names: tuple[str, ...] = ()
    terminal_constraint_names: tuple[str, ...] = ()
    termination_cost: float | None = None  # None if no condition ends a rollout early
    state_has_extras = False  # whether a state is a dict that may hold those of `extras.py`
    revision = 0  # counts the edits. What was compiled for another revision is out of date
    is_shared = False  # whether `make_task` hands it to all who ask for the same
    is_in_use = False
    _arguments: dict[str, Any]
    _watch: Watch | None = None
    _last_computations: dict[str, str] | None = None
    _reads_have_changed = False
    _constraints: RunningCost | None = None
    _terminal_constraints: TerminalCost | None = None
    _observation: Callable[[Any], Any] | None = None
    _derived_from: tuple[Callable[["Task"], "Task"], "Task"] | None = None  # see derived_tasks.py

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Keep the constructor's arguments: `replace` and pickling call it again.
        task = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        parameters = dict(list(signature.parameters.items())[1:])
        if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            for name in kwargs:
                checks.choice("task option", name, dict.fromkeys([*parameters, *cls.common_options]))
        task._arguments = dict(zip(parameters, args, strict=False)) | kwargs
        return task

    def __init__(
        self,
        *,
        name: str,
        nu: int,
        horizon: float,
        num_knots: int,
        max_timestep: float | None,
        interpolation: str,
        running_cost: RunningCost | None,
        terminal_cost: TerminalCost | None,
        bounds: tuple[ArrayLike, ArrayLike] | None,
        x0: ArrayLike,
        sigma0: ArrayLike | None,
        success_cost: float | None,
    ) -> None:
        self.name = str(name)
        self.horizon, self.num_knots, self.steps_per_knot = time_grid(horizon, num_knots, max_timestep)
        self.knot_interval = self.horizon / self.num_knots
        self.timestep = self.knot_interval / self.steps_per_knot
        self.nu = checks.whole("nu", nu, maximum=MAX_PLAN_NUMBERS)
        self.shape = (self.num_knots, self.nu)
        self.interpolation = checks.choice("interpolation", interpolation, splines.INTERPOLATIONS)
        self._check_sizes()
        self.success_cost = None if success_cost is None else checks.finite("success_cost", success_cost)
        if running_cost is None and terminal_cost is None:
            raise ValueError("A task needs a running_cost, a terminal_cost or both.")
        for option, cost in (("running_cost", running_cost), ("terminal_cost", terminal_cost)):
            if cost is not None and not callable(cost):
                raise ValueError(f"{option} must be a function, got {checks.shown(cost)}.")
        self._running_cost, self._terminal_cost = running_cost, terminal_cost
        self._set_plan_space(bounds, x0, sigma0)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and self._watch is not None:
            raise AttributeError(
                f"A task's {name} cannot be set. task.replace(...) makes one with other options."
            )
        super().__setattr__(name, value)

    def _finish(self) -> None:
        """Copy the arguments, so that a later edit of one does not make `replace` differ from this task."""
        self._watch = Watch(self._functions())
        self._arguments = _own_copy(self._arguments, self._watch)

    def _functions(self) -> list[Any]:
        """Those that backends trace."""
        costs = [self._running_cost, self._terminal_cost, self.running_terms, self.terminal_terms]
        return [*costs, self._constraints, self._terminal_constraints, self._observation]

    def _set_common(self, **functions: Any) -> None:
        """Take over those of the `common_options` that are not None, and try them."""
        for option, function in functions.items():
            if function is not None and not callable(function):
                raise ValueError(f"{option} must be a function, got {checks.shown(function)}.")
            setattr(self, f"_{option}", function or getattr(self, f"_{option}"))
        names = {option: self._try(option, function) for option, function in self._beside_costs().items()}
        self.step_constraint_names = tuple(names.get("constraints", ()))
        self.terminal_constraint_names = tuple(names.get("terminal_constraints", ()))

    def _beside_costs(self) -> dict[str, RunningCost]:
        """The functions that were given for `common_options`, each of a view and a control."""
        functions: dict[str, RunningCost] = {
            "constraints": self.running_constraints,
            "terminal_constraints": lambda view, _: self.final_constraints(view),
            "observation": lambda view, _: self.observe(view),
        }
        return {option: function for option, function in functions.items() if getattr(self, f"_{option}")}

    def _try(self, option: str, function: RunningCost) -> Any:
        """The shapes that one of those returns."""
        return trace_once(option, function, self.start(np.random.default_rng(0)), self.x0[0])

    def refresh(self, *, trace: bool = False) -> int:
        """Take up any edits, and return the `revision`. With `trace` it misses none, but takes milliseconds."""
        if self._watch is None:
            return self.revision
        if has_changed := self._watch.has_changed():
            self._watch.forget_traces()
        if trace or has_changed:
            self._compare_computations(has_changed)
        return self.revision

    def _compare_computations(self, suspect: bool) -> dict[str, str]:
        before, now = self._last_computations, self._computations()
        if now != before and (suspect or before is not None):
            self.revision, self._reads_have_changed = self.revision + 1, True
        self._last_computations = now
        if self._watch is not None:
            self._watch = Watch(self._functions())
        return now

    def _check_sizes(self) -> None:
        sizes = {
            "num_knots × nu": (self.num_knots * self.nu, MAX_PLAN_NUMBERS),
            "The physics steps in a knot × nu": (self.steps_per_knot * self.nu, MAX_KNOT_CONTROLS),
        }
        if self.interpolation != "zero":
            weights = self.steps_per_knot * self.num_knots**2
            sizes[f"With {self.interpolation} knots, num_knots"] = self.num_knots, MAX_SPLINE_KNOTS
            sizes[f"With {self.interpolation} knots, physics steps × num_knots"] = weights, MAX_SPLINE_WEIGHTS
        for what, (size, limit) in sizes.items():
            if size > limit:
                raise ValueError(f"{what} is {size:,}; the limit is {limit:,}.")

    def _set_plan_space(self, bounds: Any, x0: ArrayLike, sigma0: ArrayLike | None) -> None:
        if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
            raise ValueError(f"bounds must be a pair (low, high) or None, got {checks.shown(bounds)}.")
        sides = (-np.inf, np.inf) if bounds is None else bounds
        low, high = (checks.broadcast("bounds", side, self.shape) for side in sides)
        if (low > high).any():
            raise ValueError("bounds: low is above high.")
        self.bounds = (low, high) if np.isfinite([low, high]).any() else None
        start = np.clip(checks.broadcast("x0", x0, self.shape), low, high)
        self.x0 = checks.broadcast("x0", checks.finite_array("x0", start, self.shape), self.shape)
        if sigma0 is None:
            sigma0 = np.where(np.isfinite(high - low) & (high > low), (high - low) / 4, 1.0)
        spread = checks.broadcast("sigma0", sigma0, self.shape)
        checks.positive("sigma0", float(spread.min()))
        checks.finite("sigma0", float(spread.max()))
        self.sigma0: Any = float(spread[0, 0]) if np.ptp(spread) == 0 else spread

    def _check_costs(
        self, running_view: Callable[[State], Any], terminal_view: Callable[[State], Any]
    ) -> None:
        """Trace both costs once, to learn their terms and to refuse bad ones early."""
        state, control = self.start(np.random.default_rng(0)), self.x0[0]
        running = trace_once(
            "running_cost", lambda s, u: self.running_terms(running_view(s), u), state, control
        )
        terminal = trace_once("terminal_cost", lambda s: self.terminal_terms(terminal_view(s)), state)
        if not running and not terminal:
            raise ValueError("The costs return no terms.")
        self.running_names = tuple(running)
        self.term_names = tuple(dict.fromkeys([*running, *terminal]))

    def _inspect_costs(self) -> None:
        self._check_costs(lambda state: state, lambda state: state)

    @property
    def constraint_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.step_constraint_names, *self.terminal_constraint_names]))

    @property
    def has_own_observation(self) -> bool:
        return self._observation is not None

    @property
    def can_end_early(self) -> bool:
        return self.termination_cost is not None

    def running_terms(self, view: Any, control: jax.Array) -> Terms:
        """The running cost per second, by term."""
        if (cost := self._running_cost) is None:
            return {}
        return with_copied_constants(lambda: _named("running", cost(view, control)))

    def terminal_terms(self, view: Any, control: jax.Array | None = None) -> Terms:
        """The terminal cost, by term. Only a twin reads the `control`, which is the last that was applied."""
        if (cost := self._terminal_cost) is None:
            return {}
        return with_copied_constants(lambda: _named("terminal", cost(view)))

    def running_constraints(self, view: Any, control: jax.Array) -> Terms:
        """By name, vectors that must not exceed 0."""
        if (function := self._constraints) is None:
            return {}
        return with_copied_constants(lambda: _vectors("constraint", function(view, control)))

    def final_constraints(self, view: Any) -> Terms:
        if (function := self._terminal_constraints) is None:
            return {}
        return with_copied_constants(lambda: _vectors("terminal constraint", function(view)))

    def observe(self, view: Any) -> jax.Array:
        """The task's own `observation`, as a vector."""
        function = self._observation
        assert function is not None
        return with_copied_constants(lambda: _vector("it", function(view)))

    def succeeded(self, terms: Terms) -> Any:
        """Whether whole rollouts with these summed terms succeed; None if the task does not say."""
        return None if self.success_cost is None else sum(terms.values()) < self.success_cost

    def first_plan(self, start: State) -> np.ndarray:
        """A problem's `x0`, for tasks in which it depends on the start."""
        return self.x0

    def ended_well(self, states: State) -> Any:
        """A physical test of final states, one or a batch, in NumPy or `jax.numpy`. None if the task has none."""
        return None

    def verdict(self, terms: Terms, states: State) -> Any:
        """Whether rollouts with these terms and final states pass both tests; None if the task has neither."""
        by_cost, by_state = self.succeeded(terms), self.ended_well(states)
        if by_state is None:
            return by_cost
        is_whole = (sum(terms.values()) < math.inf) & (terms.get(TERMINATION, 0) == 0)
        return by_state & is_whole & (True if by_cost is None else by_cost)

    def fingerprint(self) -> dict[str, str]:
        """A hash for each part of the task that decides its costs, by the part's name.

        Equal tasks have equal fingerprints in every process, wherever their files lie. Costs count by what they
        compute, so a constant in a module that they use counts, and a comment does not.
        """
        self.refresh()
        starts = [self.start(np.random.default_rng(seed)) for seed in range(3)]
        grid = [self.horizon, self.num_knots, self.steps_per_knot, self.interpolation]
        return self._fingerprint_physics_and_costs(self._compare_computations(suspect=False)) | {
            "start": fingerprints.digest(self._comparable(starts)),
            "time grid": fingerprints.digest(grid),
            "plan space": fingerprints.digest([self.x0, self.sigma0, self.bounds]),
            "success test": self._fingerprint_success(),
        }

    def _fingerprint_physics_and_costs(self, computations: dict[str, str]) -> dict[str, str]:
        return computations

    def _computations(self) -> dict[str, str]:
        """A hash of what each of the user's functions computes now."""
        state, control = self.start(np.random.default_rng(0)), np.zeros(self.nu)
        return {
            "running cost": fingerprints.of_computation(self.running_terms, state, control),
            "terminal cost": fingerprints.of_computation(self.terminal_terms, state),
        } | {
            name: fingerprints.of_computation(one, state, control)
            for name, one in self._beside_costs().items()
        }

    def _comparable(self, starts: list[State]) -> Any:
        """Start states in a form that does not depend on `jax_enable_x64`."""
        return [fingerprints.rounded(leaf) for leaf in jax.tree.leaves(starts)]

    def _fingerprint_success(self) -> str:
        try:
            if type(self).ended_well is not Task.ended_well:
                terms, state = dict.fromkeys(self.term_names, 0.0), self.start(np.random.default_rng(0))
                return fingerprints.of_computation(self.verdict, terms, state)
            return fingerprints.of_computation(self.succeeded, dict.fromkeys(self.term_names, 0.0))
        except jax.errors.JAXTypeError:  # a subclass may write it in plain Python
            return fingerprints.digest([type(self).succeeded, type(self).ended_well, self._arguments])

    @cached_property
    def spline_weights(self) -> np.ndarray:
        """`(num_knots, steps_per_knot, num_knots)`: each physics step's control as a mix of the knots."""
        positions = np.arange(self.num_knots)[:, None] + np.arange(self.steps_per_knot) / self.steps_per_knot
        return splines.weights(self.num_knots, positions, self.interpolation)

    def knot_controls(self, plans: Any, knot: Any, xp: ModuleType = np) -> Any:
        """The controls `(..., steps_per_knot, nu)` that plans `(..., num_knots, nu)` apply during `knot`."""
        if self.interpolation == "zero":
            return xp.repeat(plans[..., knot, :][..., None, :], self.steps_per_knot, axis=-2)
        return xp.asarray(self.spline_weights)[knot] @ plans

    @abc.abstractmethod
    def start(self, rng: np.random.Generator) -> State:
        """One start state, in NumPy arrays."""

    def complete(self, state: State, like: State) -> State:
        """`state`, checked against another state of this task."""
        given, own = (jax.tree.map(np.shape, tree) for tree in (state, like))
        if given != own:
            raise ValueError(f"state must have the shapes {own}, got {given}.")
        return state

    @abc.abstractmethod
    def features(self, states: State, xp: ModuleType = np) -> Any:
        """What an agent sees of a batch of states: `(batch, n)`."""

    @abc.abstractmethod
    def renderer(self, width: int, height: int) -> Renderer:
        """Something that draws this task's states."""

    def closed_form(self) -> Dynamics:
        """The dynamics behind the `jax` backend."""
        raise NotImplementedError

    def independent_scores(self, start: State, plans: np.ndarray) -> Scores | None:
        """Plans `(N, num_knots, nu)` scored by code that shares nothing with the backends, if there is any."""
        return None

    def reference_plan(self, start: State) -> np.ndarray | None:
        """A good plan from a method that knows the task, to measure optimizers against, if there is one."""
        return None

    def top_view(self, start: State) -> TopView | None:
        """A map on which reports draw paths. Without one, they plot coordinates against time."""
        return None

    @property
    def options(self) -> dict[str, Any]:
        """The constructor's arguments, defaults included."""
        parameters = inspect.signature(type(self).__init__).parameters.values()
        return {p.name: p.default for p in parameters if p.default is not p.empty} | self._arguments

    def replace(self, **options: Any) -> Self:
        """The same task with some options changed."""
        if not options:
            return self
        edits = self._edits_to_repeat()
        return _rebuilt(type(self), self._arguments | options, {} if "model" in options else edits)

    def _edits_to_repeat(self) -> dict[str, Any]:
        """The `_edits`, if they are all that a task of the same arguments lacks."""
        self.refresh()
        edits = self._edits()
        if self._reads_have_changed:
            if _rebuilt(type(self), self._arguments, edits)._computations() != self._last_computations:
                raise ValueError(
                    f"An attribute of the task {self.name!r} that its costs read was edited, so a copy or a variant "
                    "would differ from it. Make the task again, with the new value as an option."
                )
            self._reads_have_changed = False
        return edits

    def _edits(self) -> dict[str, Any]:
        """Those of its model since it was made."""
        return {}

    def _repeat(self, edits: dict[str, Any]) -> None:
        """Make the edits that another task's `_edits` gave."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self._derived_from is not None:
            return self._derived_from[0], self._derived_from[1:]
        # Costs are often lambdas, which only cloudpickle can carry.
        return _rebuild, (cloudpickle.dumps((type(self), self._arguments, self._edits_to_repeat())),)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {self.num_knots} × {self.nu} over {self.horizon:g} s>"


def _rebuild(payload: bytes) -> Task:
    return _rebuilt(*pickle.loads(payload))


def _rebuilt(cls: type[Task], arguments: dict[str, Any], edits: dict[str, Any] | None = None) -> Any:
    task = cls(**arguments)
    task._repeat(edits or {})
    return task


def _own_copy(value: Any, watch: Watch) -> Any:
    """A copy of data, unless the task's functions read that very object, and so follow its edits."""
    if watch.covers(value):
        return value
    if type(value) is dict:
        return {key: _own_copy(item, watch) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_own_copy(item, watch) for item in value)
    if isinstance(value, mujoco.MjSpec):
        return value.copy()
    return copy.copy(value) if isinstance(value, np.ndarray | mujoco.MjModel) else value


def _vectors(kind: str, value: Any) -> Terms:
    named = value if isinstance(value, Mapping) else {kind: value}
    return {str(name): _vector(repr(name), values) for name, values in named.items()}


def _vector(label: str, values: Any) -> jax.Array:
    if values is None or isinstance(values, str | Mapping) or not (array := jnp.asarray(values)).size:
        raise ValueError(f"{label} must be one or more numbers, got {checks.shown(values)}.")
    if array.dtype == bool and label != "it":
        raise ValueError(
            f"{label} is true or false. Return a number that is above 0 where the constraint is missed."
        )
    return array.astype(float).ravel()


def _named(kind: str, value: Any) -> Terms:
    terms = dict(value) if isinstance(value, Mapping) else {kind: value}
    for name, term in terms.items():
        if term is None or isinstance(term, list | tuple | str) or jnp.ndim(term) != 0:
            found = f"shape {term.shape}" if hasattr(term, "shape") else type(term).__name__
            raise ValueError(f"it must return a scalar or a dict of scalars, but {name!r} is {found}.")
    return {str(name): jnp.asarray(term, float) for name, term in terms.items()}
