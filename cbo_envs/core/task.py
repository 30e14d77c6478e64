"""What every task has: a time grid, a space of plans and two costs."""

import abc
import math
import pickle
from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs import splines
from cbo_envs.core import plan_space, results
from cbo_envs.core.dynamics import Dynamics, State
from cbo_envs.core.rebuilding import Rebuildable, rebuilt
from cbo_envs.core.results import Terms
from cbo_envs.rendering.frames import Renderer, TopView
from cbo_envs.support import fingerprints
from cbo_envs.support.tracing import trace_once, with_copied_constants

RunningCost = Callable[[Any, jax.Array], Any]
TerminalCost = Callable[[Any], Any]

# A cost term. A task gives it as 0 or 1, and `termination.py` puts the price on it.
TERMINATION = "termination"
DEFAULT_TERMINATION_COST = 1e9
_GRID = ("horizon", "num_knots", "steps_per_knot", "knot_interval", "timestep", "interpolation")
_FIXED = {*_GRID, "nu", "shape", "model", "termination_cost", "limits"}


class Scores(NamedTuple):
    """What a task's independent check says of a batch of plans."""

    simulator: str  # its name in reports
    costs: np.ndarray
    successes: np.ndarray


class Task(Rebuildable):
    """The base of `MujocoTask` and `JaxTask`. Its options are fixed; `replace` makes a variant.

    Its model, and what its functions read, may be edited. `refresh` notices that, for all backends at once.
    """

    backends: tuple[str, ...]
    common_options: tuple[str, ...] = ("constraints", "terminal_constraints", "observation")
    step_constraint_names: tuple[str, ...] = ()
    terminal_constraint_names: tuple[str, ...] = ()
    termination_cost: float | None = None  # None if no condition ends a rollout early
    state_has_extras = False  # whether a state is a dict that may hold those of `extras.py`
    limits: Any = None  # a MuJoCo task's `Limits`
    is_shared = False  # whether `make_task` hands it to all who ask for the same
    is_in_use = False
    _constraints: RunningCost | None = None
    _terminal_constraints: TerminalCost | None = None
    _observation: Callable[[Any], Any] | None = None
    _derived_from: tuple[Callable[["Task"], "Task"], "Task"] | None = None  # see derived_tasks.py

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
        self.horizon, self.num_knots, self.steps_per_knot = plan_space.time_grid(
            horizon, num_knots, max_timestep
        )
        self.knot_interval = self.horizon / self.num_knots
        self.timestep = self.knot_interval / self.steps_per_knot
        self.nu = checks.whole("nu", nu, maximum=plan_space.MAX_PLAN_NUMBERS)
        self.shape = (self.num_knots, self.nu)
        self.interpolation = checks.choice("interpolation", interpolation, splines.INTERPOLATIONS)
        plan_space.check_sizes(self.num_knots, self.steps_per_knot, self.nu, self.interpolation)
        self.success_cost = None if success_cost is None else checks.finite("success_cost", success_cost)
        if running_cost is None and terminal_cost is None:
            raise ValueError("A task needs a running_cost, a terminal_cost or both.")
        self._running_cost = results.checked_function("running_cost", running_cost)
        self._terminal_cost = results.checked_function("terminal_cost", terminal_cost)
        self.bounds, self.x0, self.sigma0 = plan_space.checked_space(self.shape, bounds, x0, sigma0)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and self._watch is not None:
            raise AttributeError(
                f"A task's {name} cannot be set. task.replace(...) makes one with other options."
            )
        super().__setattr__(name, value)

    def _functions(self) -> list[Any]:
        costs = [self._running_cost, self._terminal_cost, self.running_terms, self.terminal_terms]
        return [*costs, self._constraints, self._terminal_constraints, self._observation]

    def _set_common(self, **functions: Any) -> None:
        """Take over those of the `common_options` that are not None, and try them."""
        for option, function in functions.items():
            if function is not None:
                setattr(self, f"_{option}", results.checked_function(option, function))
        names = {
            option: self._trace_option(option, function)
            for option, function in self._other_functions().items()
        }
        self.step_constraint_names = tuple(names.get("constraints", ()))
        self.terminal_constraint_names = tuple(names.get("terminal_constraints", ()))

    def _other_functions(self) -> dict[str, RunningCost]:
        """The functions that were given for `common_options`, each of a view and a control."""
        functions: dict[str, RunningCost] = {
            "constraints": self.running_constraints,
            "terminal_constraints": lambda view, _: self.final_constraints(view),
            "observation": lambda view, _: self.observe(view),
        }
        return {
            option: function
            for option, function in functions.items()
            if getattr(self, f"_{option}") or (option == "constraints" and self.limits)
        }

    def _trace_option(self, option: str, function: RunningCost) -> Any:
        """The shapes that one of the `_other_functions` returns."""
        return trace_once(option, function, self.start(np.random.default_rng(0)), self.x0[0])

    def _check_costs(self, running_view: Any = None, terminal_view: Any = None) -> None:
        """Trace both costs once, to learn their terms and to refuse bad ones early. By default they read a start."""
        state = self.start(np.random.default_rng(0))
        running = trace_once(
            "running_cost", lambda s, u: self.running_terms(running_view or s, u), state, self.x0[0]
        )
        terminal = trace_once("terminal_cost", lambda s: self.terminal_terms(terminal_view or s), state)
        if not running and not terminal:
            raise ValueError("The costs return no terms.")
        self.running_names = tuple(running)
        self.term_names = tuple(dict.fromkeys([*running, *terminal]))

    def _inspect_costs(self) -> None:
        self._check_costs()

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
        return results.named(results.as_terms, "running", self._running_cost, view, control)

    def terminal_terms(self, view: Any, control: jax.Array | None = None) -> Terms:
        """The terminal cost, by term. Only a derived task reads the `control`, which is the last that was applied."""
        return results.named(results.as_terms, "terminal", self._terminal_cost, view)

    def running_constraints(self, view: Any, control: jax.Array) -> Terms:
        """By name, vectors that must not exceed 0."""
        return results.named(results.as_constraints, "constraint", self._constraints, view, control)

    def limit_constraints(self) -> dict[str, Any]:
        """Those among them that `limits` adds."""
        return {}

    def final_constraints(self, view: Any) -> Terms:
        return results.named(results.as_constraints, "terminal constraint", self._terminal_constraints, view)

    def observe(self, view: Any) -> jax.Array:
        """The task's own `observation`, as a vector."""
        function = self._observation
        assert function is not None
        return with_copied_constants(lambda: results.as_vector("it", function(view)))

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
        state, control = self.start(np.random.default_rng(0)), np.zeros(self.nu)
        return {
            "running cost": fingerprints.of_computation(self.running_terms, state, control),
            "terminal cost": fingerprints.of_computation(self.terminal_terms, state),
        } | {
            name: fingerprints.of_computation(one, state, control)
            for name, one in self._other_functions().items()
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

    def __reduce__(self) -> tuple[Any, ...]:
        if self._derived_from is not None:
            return self._derived_from[0], self._derived_from[1:]
        # Costs are often lambdas, which only cloudpickle can carry.
        return _rebuild, (cloudpickle.dumps((type(self), self._arguments, self._edits_to_repeat())),)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {self.num_knots} × {self.nu} over {self.horizon:g} s>"


def _rebuild(payload: bytes) -> Task:
    return rebuilt(*pickle.loads(payload))
