"""A task whose dynamics are a JAX function."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.core.dynamics import Dynamics
from cbo_envs.core.task import RunningCost, State, Task, TerminalCost
from cbo_envs.rendering.frames import Renderer
from cbo_envs.rendering.plain import FunctionRenderer, draw_bars
from cbo_envs.support import fingerprints
from cbo_envs.support.tracing import trace_once, with_copied_constants


class JaxTask(Task):
    """Your own dynamics and two costs, all written for one state in `jax.numpy`.

    Args:
        dynamics: `(state, control, dt) -> state`. A state is an array or any pytree of arrays.
        initial_state: a state, or a function that draws one from a `numpy.random.Generator`.
        nu: the length of a control.
        horizon: seconds.
        num_knots: rows of a plan.
        running_cost: `(state, control) ->` cost per second, as a scalar or a dict of named scalars.
        terminal_cost: `(state) ->` the same.
        max_timestep: the longest `dt`. By default a knot is one step.
        interpolation: "zero", "linear" or "cubic".
        bounds: `(low, high)` for the controls. They are handed to optimizers; nothing is clipped.
        x0: the plan that optimizers start from.
        sigma0: their first spread. By default a quarter of the bounds' range, or 1.
        success_cost: a rollout that costs less succeeds.
        draw: `(state) ->` an RGB image as a uint8 array. By default states are drawn as bars.
        constraints: `(state, control) ->` a dict of named arrays that must not exceed 0 at any physics step.
        terminal_constraints: `(state) ->` the same, for the last state.
        observation: `(state) ->` the vector that environments and policies see.
    """

    backends = ("jax",)

    def __init__(
        self,
        dynamics: Callable[[State, jax.Array, float], State],
        initial_state: State | Callable[[np.random.Generator], State],
        *,
        nu: int,
        horizon: float,
        num_knots: int,
        running_cost: RunningCost | None = None,
        terminal_cost: TerminalCost | None = None,
        max_timestep: float | None = None,
        interpolation: str = "zero",
        bounds: tuple[ArrayLike, ArrayLike] | None = None,
        x0: ArrayLike = 0.0,
        sigma0: ArrayLike | None = None,
        success_cost: float | None = None,
        draw: Callable[[State], np.ndarray] | None = None,
        name: str = "jax-task",
        constraints: RunningCost | None = None,
        terminal_constraints: TerminalCost | None = None,
        observation: Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__(
            name=name,
            nu=nu,
            horizon=horizon,
            num_knots=num_knots,
            max_timestep=max_timestep,
            interpolation=interpolation,
            running_cost=running_cost,
            terminal_cost=terminal_cost,
            bounds=bounds,
            x0=x0,
            sigma0=sigma0,
            success_cost=success_cost,
        )
        self._dynamics, self._initial_state, self._draw = dynamics, initial_state, draw
        if not callable(initial_state):  # a copy, safe from later edits of the source
            self._initial_state = self.start(np.random.default_rng(0))
        self._check_dynamics()
        self._inspect_costs()
        self._set_common(
            constraints=constraints, terminal_constraints=terminal_constraints, observation=observation
        )

    def _check_dynamics(self) -> None:
        state = self.start(np.random.default_rng(0))
        for leaf in jax.tree.leaves(state):
            if leaf.dtype.kind not in "biuf" or np.isnan(leaf).any():
                raise ValueError(
                    f"initial_state must hold numbers and no NaN, got {checks.shown(leaf.tolist())}."
                )
        after = trace_once("dynamics", lambda s, u: self._dynamics(s, u, self.timestep), state, self.x0[0])
        before = jax.eval_shape(lambda s: s, state)
        given, returned = _describe(before), _describe(after)
        if given != returned:
            raise ValueError(f"dynamics must return a state like the initial one, {given}, got {returned}.")

    def _functions(self) -> list[Any]:
        return [*super()._functions(), self._dynamics]

    def _computations(self) -> dict[str, str]:
        def step(state: State, control: jax.Array) -> State:
            return self._dynamics(state, control, self.timestep)

        dynamics = fingerprints.of_computation(step, self.start(np.random.default_rng(0)), np.zeros(self.nu))
        return {"dynamics": dynamics} | super()._computations()

    def start(self, rng: np.random.Generator) -> State:
        state = self._initial_state(rng) if callable(self._initial_state) else self._initial_state
        # A list of numbers is meant as one array.
        return jax.tree.map(
            _as_leaf, state, is_leaf=lambda x: isinstance(x, list) and len(x) > 0 and np.isscalar(x[0])
        )

    def features(self, states: State, xp: ModuleType = np) -> Any:
        return xp.concatenate([x.reshape(len(x), -1) for x in jax.tree.leaves(states)], axis=1)

    def closed_form(self) -> Dynamics:
        return _FunctionDynamics(self._dynamics, self.timestep)

    def renderer(self, width: int, height: int) -> Renderer:
        return FunctionRenderer(self._draw or (lambda state: draw_bars(state, width, height)))


def _describe(state: State) -> Any:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", state)


def _as_leaf(value: Any) -> np.ndarray:
    array = np.array(value)
    return array.astype(float) if array.dtype.kind == "f" or isinstance(value, list) else array


class _FunctionDynamics(Dynamics):
    def __init__(self, function: Callable[[State, jax.Array, float], State], timestep: float) -> None:
        self._function, self._timestep = function, timestep

    def step(self, carry: Any, control: jax.Array) -> tuple[Any, Any]:
        return with_copied_constants(lambda: self._function(carry, control, self._timestep)), carry
