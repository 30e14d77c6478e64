"""Tasks whose cost terms hold another task's constraints or observation. So every backend computes those too.

A derived task shares the model and the start of its base task, and follows its edits.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.task import Task, Terms

MINUS_INFINITY = -1e25  # stands for -inf. Its sums still fit a float32, and a weight of 0 makes it 0


def excess_term(constraint: str) -> str:
    """The term with the sum of a constraint's values above zero."""
    return f"excess of {constraint}"


def peak_term(constraint: str) -> str:
    """The term with its largest value. A NaN counts as `inf`."""
    return f"peak of {constraint}"


def base_task(task: Task) -> Task:
    return task if task._derived_from is None else task._derived_from[1]


@functools.lru_cache(maxsize=32)
def with_constraint_terms(task: Task) -> Task:
    """The task with an `excess_term` and a `peak_term` for each constraint, beside its own terms."""

    def running(view: Any, control: Any) -> Terms:
        values = task.running_constraints(view, control)
        return task.running_terms(view, control) | _constraint_terms([(*item, 1) for item in values.items()])

    def terminal(view: Any, control: Any = None) -> Terms:
        control = _in_force(task, view, control)
        parts = [(name, one, task.timestep) for name, one in task.running_constraints(view, control).items()]
        parts += [(name, one, 1) for name, one in task.final_constraints(view).items()]
        return task.terminal_terms(view) | _constraint_terms(parts)

    def verdict(terms: Terms, states: Any) -> Any:
        return task.verdict({name: terms[name] for name in task.term_names}, states)

    return _derive(
        task, with_constraint_terms, running_terms=running, terminal_terms=terminal, verdict=verdict
    )


@functools.lru_cache(maxsize=32)
def with_final_constraint_terms(task: Task) -> Task:
    """The terminal terms of `with_constraint_terms`, even where `terminate` holds. Its termination is 0 or 1."""
    if not task.can_end_early:
        return with_constraint_terms(task)
    return _terminal_only(task, with_final_constraint_terms, with_constraint_terms(task).terminal_terms)


def value_term(constraint: str, index: int) -> str:
    """The term with one of its numbers."""
    return f"{constraint}/{index}"


@functools.lru_cache(maxsize=32)
def with_value_terms(task: Task) -> Task:
    """The task with a `value_term` for each number of its constraints. In the last state, the terminal ones follow."""

    def values(*groups: Terms) -> Terms:
        joined = {
            name: [number for group in groups for number in group.get(name, ())]
            for name in task.constraint_names
        }
        return {
            value_term(name, index): number
            for name, one in joined.items()
            for index, number in enumerate(one)
        }

    def running(view: Any, control: Any) -> Terms:
        return task.running_terms(view, control) | values(task.running_constraints(view, control))

    def terminal(view: Any, control: Any = None) -> Terms:
        of_a_step = task.running_constraints(view, _in_force(task, view, control))
        return task.terminal_terms(view) | values(of_a_step, task.final_constraints(view))

    return _derive(task, with_value_terms, running_terms=running, terminal_terms=terminal)


def _in_force(task: Task, view: Any, control: Any) -> Any:
    if control is not None:
        return control
    return view._read("ctrl") if isinstance(view, MujocoState) else jnp.full(task.nu, jnp.nan)


@functools.lru_cache(maxsize=32)
def with_observation_terms(task: Task) -> Task:
    """Its terminal terms are the numbers of the task's observation, named by their indices."""

    def terminal(view: Any, control: Any = None) -> Terms:
        return {f"{index:06}": number for index, number in enumerate(task.observe(view))}

    return _terminal_only(task, with_observation_terms, terminal)


def _constraint_terms(parts: list[tuple[str, Any, float]]) -> Terms:
    """From each constraint's name, its values, and the weight of its excess."""
    terms: Terms = {}
    for name, given, weight in parts:
        values = jnp.where(jnp.isnan(given), jnp.inf, jnp.maximum(given, MINUS_INFINITY))
        excess, peak = excess_term(name), peak_term(name)
        terms[excess] = terms.get(excess, 0) + weight * jnp.sum(jnp.maximum(values, 0))
        terms[peak] = jnp.maximum(terms.get(peak, -jnp.inf), jnp.max(values))
    return terms


def _terminal_only(task: Task, maker: Callable[[Task], Task], terminal: Callable[..., Terms]) -> Task:
    """It has no running cost, and never ends early."""
    return _derive(task, maker, running_terms=lambda *_: {}, terminal_terms=terminal, termination_cost=None)


def _derive(task: Task, maker: Callable[[Task], Task], **overrides: Any) -> Task:
    """A shallow copy with other attributes. `replace` and pickling derive it again, by `maker`."""
    derived = object.__new__(type(task))

    def refresh(*, trace: bool = False) -> int:
        if (revision := task.refresh(trace=trace)) != derived.revision:
            derived.revision = revision
            derived._inspect_costs()
        return revision

    overrides |= {"refresh": refresh, "replace": lambda **options: maker(task.replace(**options))}
    overrides |= {"_derived_from": (maker, task), "fingerprint": task.fingerprint}
    vars(derived).update(vars(task) | overrides)
    derived._inspect_costs()
    return derived
