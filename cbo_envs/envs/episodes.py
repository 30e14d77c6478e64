"""A batch of episodes of one task: all that the single and the vector environment share."""

import copy
import dataclasses
from types import ModuleType
from typing import Any

import gymnasium as gym
import jax
import numpy as np

from cbo_envs.backends.selection import choose_backend, get_simulator
from cbo_envs.backends.simulator import stack, take
from cbo_envs.core import termination
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Task, Terms
from cbo_envs.models.mujoco_names import mocap_index
from cbo_envs.problems.problem import as_batch
from cbo_envs.problems.registry import make_task
from cbo_envs.splines import plan_array


def stepping_task(task: str | Task, options: dict[str, Any]) -> Task:
    built = make_task(task, **options)
    if built.interpolation != "zero" and isinstance(task, str) and "interpolation" not in options:
        built = make_task(task, **options, interpolation="zero")  # a built-in task whose plans are splines
    if built.interpolation != "zero":
        raise ValueError(
            f"Environments need interpolation='zero', got {built.interpolation!r}: one step plays one knot, "
            "and a spline needs the knots after it. make_problem takes any interpolation."
        )
    return built


def observe(task: Task, states: State, knots: Any, xp: ModuleType = np) -> Any:
    """The share of the horizon that is left, then the task's features."""
    time_left = 1 - knots[:, None] / task.num_knots
    return xp.concatenate([time_left, task.features(states, xp)], axis=1).astype(np.float32)


def spaces(task: Task) -> tuple[gym.spaces.Box, gym.spaces.Box]:
    """The observation and the action space. A side without a bound lies `max(sigma0, 1)` from `x0`."""
    size = observe(task, stack([task.start(np.random.default_rng(0))]), np.zeros(1)).shape[1]
    low, high = np.full(size, -np.inf, np.float32), np.full(size, np.inf, np.float32)
    low[0], high[0] = 0, 1
    least, most = task.bounds or (-np.inf, np.inf)
    reach = np.maximum(task.sigma0, 1)
    least = np.where(np.isfinite(least), least, task.x0 - reach).min(axis=0)
    most = np.where(np.isfinite(most), most, task.x0 + reach).max(axis=0)
    return gym.spaces.Box(low, high), gym.spaces.Box(least.astype(np.float32), most.astype(np.float32))


@dataclasses.dataclass
class Outcome:
    """One step of some episodes."""

    terms: Terms
    costs: np.ndarray
    ended: np.ndarray
    diverged: np.ndarray
    ended_early: np.ndarray | None  # by the task's `terminate`, if it has one
    success: np.ndarray | None  # meaningful where `ended`


class Episodes:
    """Plain arrays and a task, so that copying or pickling this object is a snapshot."""

    def __init__(self, task: Task, backend: str, count: int) -> None:
        self.task, self.backend = task, choose_backend(task, backend)
        get_simulator(task, self.backend)  # a model that the backend cannot run is refused now
        self.states = stack([task.start(np.random.default_rng(0))] * count)
        self.knots = np.zeros(count, int)
        self.totals = {name: np.zeros(count) for name in task.term_names}
        self.started, self.ended = np.zeros(count, bool), np.zeros(count, bool)

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("task", "backend")}

    def view(self, row: int) -> "Episodes":
        """One episode that shares its arrays with this batch. That holds as they are only changed in place."""
        one = copy.copy(self)
        vars(one).update(take(self._arrays(), slice(row, row + 1)))
        one.totals = {name: one.totals[name] for name in self.totals}  # JAX sorts keys
        return one

    def overwrite(self, other: "Episodes") -> None:
        jax.tree.map(np.copyto, self._arrays(), other._arrays())

    def reset(self, rows: np.ndarray, generators: list[np.random.Generator]) -> None:
        self._write(rows, stack([self.task.start(generator) for generator in generators]))
        self.knots[rows], self.started[rows], self.ended[rows] = 0, True, False
        for total in self.totals.values():
            total[rows] = 0

    def _write(self, rows: np.ndarray, states: State) -> None:
        for leaf, values in zip(jax.tree.leaves(self.states), jax.tree.leaves(states), strict=True):
            leaf[rows] = values

    def _keep(self, rows: np.ndarray, states: State) -> None:
        """Take over these rows of a whole batch. A step hands back the very arrays that it left alone."""
        for leaf, values in zip(jax.tree.leaves(self.states), jax.tree.leaves(states), strict=True):
            if values is not leaf:
                leaf[rows] = values[rows]

    def require_reset(self, action: str) -> None:
        if not self.started.all():
            raise gym.error.ResetNeeded(f"Call reset() before {action}().")

    def set_mocap(self, name: str, positions: np.ndarray) -> None:
        self.require_reset("set_mocap")
        if not isinstance(self.task, MujocoTask):
            raise ValueError(f"{self.task.name} has no mocap bodies.")
        self.states["mocap_pos"][:, mocap_index(self.task.model, name)] = positions

    def observations(self) -> np.ndarray:
        return observe(self.task, self.states, self.knots)

    def step(self, actions: np.ndarray) -> Outcome:
        """Play one knot in every episode that has not ended. The others cost nothing and stay as they are."""
        task, simulator, live = self.task, get_simulator(self.task, self.backend), ~self.ended
        controls = np.repeat(actions[:, None], task.steps_per_knot, axis=1)
        states, running, diverged = simulator.advance(self.states, controls)
        diverged = diverged & live
        rows = np.flatnonzero(live & ~diverged)  # a diverged episode keeps its last sound state
        self._keep(rows, states)
        self.knots += live
        last = live & (self.knots == task.num_knots)
        terminal = simulator.terminal(self.states) if task.can_end_early or last.any() else {}
        ended_early = live & ~diverged & termination.shows_end(task, terminal)
        last |= ended_early
        terminal = termination.with_forfeit(task, terminal, task.num_knots - self.knots)
        terms = {}
        for name in task.term_names:
            running_part = np.where(live, running.get(name, 0), 0).astype(float)
            terms[name] = running_part + np.where(last, terminal.get(name, 0), 0)
        diverged |= ~np.isfinite(list(terms.values())).all(axis=0)
        for name, term in terms.items():
            term[diverged] = np.inf
            self.totals[name] += term
        self.ended |= last | diverged
        costs = np.where(diverged, termination.divergence_price(task), np.sum(list(terms.values()), axis=0))
        success = task.verdict(self.totals, self.states)
        return Outcome(
            terms, costs, last | diverged, diverged, ended_early if task.can_end_early else None, success
        )

    def rollout_cost(self, row: int, plans: Any) -> Any:
        """The cost to go of plans that hold either the knots that are left or all of them."""
        self.require_reset("rollout_cost")
        if self.ended[row]:
            raise gym.error.ResetNeeded(
                "The episode has ended, so there is nothing left to plan. Call reset()."
            )
        task, played = self.task, int(self.knots[row])
        traced = isinstance(plans, jax.core.Tracer)
        plans = plans if traced else plan_array("plans", plans)
        whole = plans.shape[1:] in (task.shape, (task.x0.size,))
        left = (task.num_knots - played, task.nu)
        remainder = as_batch(plans, task.shape)[:, played:] if whole else as_batch(plans, left)
        if not len(remainder):
            return np.zeros(0)
        # Padded to the full length, so that one compilation serves every step of the episode.
        padded = (jax.numpy if traced else np).pad(remainder, ((0, 0), (played, 0), (0, 0)))
        return get_simulator(task, self.backend).cost(take(self.states, row), padded, played)
