"""A batch of episodes of one task: all that the single and the vector environment share."""

import copy
import dataclasses
import functools
from types import ModuleType
from typing import Any

import gymnasium as gym
import jax
import numpy as np

from cbo_common import checks
from cbo_envs.backends.disturbed import for_state, with_disturbances
from cbo_envs.backends.selection import choose_backend, get_simulator
from cbo_envs.backends.simulator import stack, take
from cbo_envs.core import derived_tasks, termination
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.plan_space import as_batch
from cbo_envs.core.task import TERMINATION, State, Task, Terms
from cbo_envs.envs.stepping import Stepper, get_stepper, measured
from cbo_envs.models import random_models
from cbo_envs.models.mujoco_names import mocap_index
from cbo_envs.problems import violations
from cbo_envs.problems.registry import make_task
from cbo_envs.problems.robust import Randomization, as_randomization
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
    return xp.concatenate([time_left, task.features(measured(task, states), xp)], axis=1).astype(np.float32)


def spaces(task: Task) -> tuple[gym.spaces.Box, gym.spaces.Box]:
    """The observation and the action space. A side without a bound lies `max(sigma0, 1)` from `x0`."""
    size = observe(task, stack([task.start(np.random.default_rng(0))]), np.zeros(1)).shape[1]
    if task.has_own_observation:
        size = len(derived_tasks.with_observation_terms(derived_tasks.base_task(task)).term_names)
    low, high = np.full(size, -np.inf, np.float32), np.full(size, np.inf, np.float32)
    if not task.has_own_observation:
        low[0], high[0] = 0, 1
    least, most = task.bounds or (-np.inf, np.inf)
    reach = np.maximum(task.sigma0, 1)
    least = np.where(np.isfinite(least), least, task.x0 - reach).min(axis=0)
    most = np.where(np.isfinite(most), most, task.x0 + reach).max(axis=0)
    return gym.spaces.Box(low, high), gym.spaces.Box(least.astype(np.float32), most.astype(np.float32))


@dataclasses.dataclass
class Outcome:
    """One step of some episodes."""

    costs: np.ndarray
    ended: np.ndarray
    truncated: np.ndarray  # a part of `ended`
    # The "cost_terms", and any "violations": each constraint's worst value in the step.
    info: dict[str, Terms]
    ending: Terms  # what the info adds where `ended`


@functools.lru_cache(maxsize=8)
def _drawer(task: MujocoTask, revision: int, spread: Randomization) -> random_models.Drawer:
    spread.check_effects(task.model)
    return spread.drawer(task.model)


class Episodes:
    """Plain arrays and a task, so that copying or pickling this object is a snapshot."""

    _SETTINGS = ("task", "backend", "randomization", "truncates")
    randomization: Randomization | None = None
    truncates = False

    def __init__(
        self, task: Task, backend: str, count: int, randomize: Any = None, truncate: bool | None = None
    ) -> None:
        self.task = task
        self.backend = choose_backend(task, backend, closed_form=randomize is None, batch=count)
        self.truncates = (
            termination.ends_for_free(task) if truncate is None else checks.flag("truncate", truncate)
        )
        if randomize is not None:
            self.randomization = as_randomization("randomize", randomize, task)
        get_simulator(task, self.backend)  # a model that the backend cannot run is refused now
        self.states = stack([self._start(np.random.default_rng(0))] * count)
        self.knots = np.zeros(count, int)
        self.totals = {name: np.zeros(count) for name in task.term_names}
        self.started, self.ended = np.zeros(count, bool), np.zeros(count, bool)
        if task.has_own_observation:
            self.seen = np.zeros((count, *spaces(task)[0].shape), np.float32)
        if task.constraint_names:
            self.is_feasible = np.ones(count, bool)

    def _start(self, generator: np.random.Generator) -> State:
        task, state, spread = self.task, self.task.start(generator), self.randomization
        if spread is None:
            return state
        assert isinstance(task, MujocoTask)
        state = task.perturb(state, spread.start_noise, generator)
        state["model"] = _drawer(task, task.refresh(), spread)(generator)
        return with_disturbances(task, spread, state, generator)

    def _stepper(self) -> Stepper:
        return get_stepper(self.task, self.backend, len(self.knots))

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._SETTINGS}

    def view(self, row: int) -> "Episodes":
        """One episode that shares its arrays with this batch. That holds as they are only changed in place."""
        one = copy.copy(self)
        vars(one).update(take(self._arrays(), slice(row, row + 1)))
        one.totals = {name: one.totals[name] for name in self.totals}  # JAX sorts keys
        return one

    def overwrite(self, other: "Episodes") -> None:
        jax.tree.map(np.copyto, self._arrays(), other._arrays())

    def reset(self, rows: np.ndarray, generators: list[np.random.Generator]) -> None:
        starts = stack([self._start(generator) for generator in generators])
        for leaf, values in zip(jax.tree.leaves(self.states), jax.tree.leaves(starts), strict=True):
            leaf[rows] = values
        if self.task.has_own_observation:
            self.seen[rows] = self._stepper().observe(starts)
        if self.task.constraint_names:
            self.is_feasible[rows] = True
        self.knots[rows], self.started[rows], self.ended[rows] = 0, True, False
        for total in self.totals.values():
            total[rows] = 0

    def _keep(self, rows: Any, states: State) -> None:
        """Take over these rows of a whole batch. A step hands back the very arrays that it left alone."""
        if self.task.state_has_extras and self.randomization is None:
            pairs: Any = ((leaf, states[field]) for field, leaf in self.states.items())
        else:
            pairs = zip(jax.tree.leaves(self.states), jax.tree.leaves(states), strict=True)
        for leaf, values in pairs:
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
        if self.task.has_own_observation:
            self.seen[:] = self._stepper().observe(self.states)

    def observations(self) -> np.ndarray:
        return (
            self.seen.copy() if self.task.has_own_observation else observe(self.task, self.states, self.knots)
        )

    def step(self, actions: np.ndarray) -> Outcome:
        """Play one knot in every episode that has not ended. The others cost nothing and stay as they are."""
        task, stepper, live = self.task, self._stepper(), ~self.ended
        before = self._states_to_keep() if task.constraint_names else None
        knot = stepper.play(self.states, actions)
        sound = live & ~knot.diverged  # a diverged episode keeps its last sound state
        rows = slice(None) if sound.all() else np.flatnonzero(sound)
        self._keep(rows, knot.states)
        if knot.observations is not None:
            self.seen[rows] = knot.observations[rows]
        self.knots += live
        table = np.zeros((len(task.term_names), len(live)))
        table[: len(knot.terms), rows] = knot.terms[:, rows]
        ended_early, at_limit = sound & knot.ended, sound & ~knot.ended & (self.knots == task.num_knots)
        if task.termination_cost and ended_early.any():
            price = termination.price_of_an_end(task, task.num_knots - self.knots)
            table[task.term_names.index(TERMINATION)] += ended_early * price
        elif task.termination_cost == 0:
            table[task.term_names.index(TERMINATION)] = 0
        if at_limit.any():
            table[:, at_limit] += stepper.terminal(take(self.states, at_limit))
        costs = table.sum(axis=0)
        if (diverged := (live & ~sound) | ~np.isfinite(costs)).any():
            table[:, diverged], costs[diverged] = np.inf, termination.divergence_price(task)
        terms, ended = dict(zip(task.term_names, table, strict=True)), ended_early | at_limit | diverged
        for name, term in terms.items():
            self.totals[name] += term
        self.ended |= ended
        info, ending = {"cost_terms": terms}, {"diverged": diverged}
        if before is not None:
            info["violations"] = self._violations(before, actions, ended, live)
        if task.can_end_early:
            ending["ended_early"] = ended_early
        if ended.any() and (success := task.verdict(self.totals, self.states)) is not None:
            ending["is_success"] = np.asarray(success) & ~ended_early & (before is None or self.is_feasible)
        return Outcome(costs, ended, at_limit & ~diverged & self.truncates, info, ending)

    def _states_to_keep(self) -> State:
        """A copy that shares the randomized models. No step changes them, and backends know them by their arrays."""
        if self.randomization is None:
            return copy.deepcopy(self.states)
        return {
            field: leaf if field == "model" else copy.deepcopy(leaf) for field, leaf in self.states.items()
        }

    def _violations(self, before: State, actions: np.ndarray, ended: np.ndarray, live: np.ndarray) -> Terms:
        """0 for a constraint that is met."""
        task = self.task
        controls = np.repeat(actions[:, None], task.steps_per_knot, axis=1)
        worst = violations.during(task, self.backend, before, controls).max(axis=1, initial=0)
        if ended.any():
            last = violations.at_the_end(task, self.backend, self.states, actions)
            worst[ended] = np.maximum(worst, last)[ended]
        self.is_feasible &= ~live | ~worst.any(axis=1)
        return dict(zip(task.constraint_names, worst.T, strict=True))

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
        state = take(self.states, row)
        return for_state(get_simulator(task, self.backend), state).cost(state, padded, played)
