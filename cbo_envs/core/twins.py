"""Twins of a task, whose cost terms hold what else is asked of a state. So every backend computes those too.

A twin shares the task's model and start, and follows its edits.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.task import Task, Terms

LEFT_OUT = -1e25  # stands for -inf. Its sums still fit a float32, and a weight of 0 makes it 0


def excess(constraint: str) -> str:
    """The term with the sum of a constraint's values above zero."""
    return f"excess of {constraint}"


def peak(constraint: str) -> str:
    """The term with its largest value. A NaN counts as `inf`."""
    return f"peak of {constraint}"


def origin(task: Task) -> Task:
    return task if task._twin_of is None else task._twin_of[1]


@functools.lru_cache(maxsize=32)
def gauged(task: Task) -> Task:
    """The task with an `excess` and a `peak` for each constraint, beside its own terms."""

    def running(view: Any, control: Any) -> Terms:
        values = task.running_constraints(view, control)
        return task.running_terms(view, control) | _gauges([(name, one, 1) for name, one in values.items()])

    def terminal(view: Any, control: Any = None) -> Terms:
        if control is None:
            control = view._read("ctrl") if isinstance(view, MujocoState) else jnp.full(task.nu, jnp.nan)
        parts = [(name, one, task.timestep) for name, one in task.running_constraints(view, control).items()]
        parts += [(name, one, 1) for name, one in task.final_constraints(view).items()]
        return task.terminal_terms(view) | _gauges(parts)

    def verdict(terms: Terms, states: Any) -> Any:
        return task.verdict({name: terms[name] for name in task.term_names}, states)

    return _twin(task, gauged, running_terms=running, terminal_terms=terminal, verdict=verdict)


@functools.lru_cache(maxsize=32)
def gauged_at_the_end(task: Task) -> Task:
    """The terminal terms of `gauged`, also in a state where `terminate` holds. Its termination is 0 or 1."""
    if not task.can_end_early:
        return gauged(task)
    terminal = gauged(task).terminal_terms
    return _twin(
        task, gauged_at_the_end, running_terms=lambda *_: {}, terminal_terms=terminal, termination_cost=None
    )


@functools.lru_cache(maxsize=32)
def observing(task: Task) -> Task:
    """Its terminal terms are the numbers of the task's observation, named by their indices. It never ends early."""

    def terminal(view: Any, control: Any = None) -> Terms:
        return {f"{index:06}": number for index, number in enumerate(task.observe(view))}

    return _twin(task, observing, running_terms=lambda *_: {}, terminal_terms=terminal, termination_cost=None)


def _gauges(parts: list[tuple[str, Any, float]]) -> Terms:
    terms: Terms = {}
    for name, given, weight in parts:
        values = jnp.where(jnp.isnan(given), jnp.inf, jnp.maximum(given, LEFT_OUT))
        terms[excess(name)] = terms.get(excess(name), 0) + weight * jnp.sum(jnp.maximum(values, 0))
        terms[peak(name)] = jnp.maximum(terms.get(peak(name), -jnp.inf), jnp.max(values))
    return terms


def _twin(task: Task, kind: Callable[[Task], Task], **own: Any) -> Task:
    twin = object.__new__(type(task))

    def refresh(*, trace: bool = False) -> int:
        if (revision := task.refresh(trace=trace)) != twin.revision:
            twin.revision = revision
            twin._inspect_costs()
        return revision

    own |= {"refresh": refresh, "replace": lambda **options: kind(task.replace(**options))}
    vars(twin).update(vars(task) | own | {"_twin_of": (kind, task), "fingerprint": task.fingerprint})
    twin._inspect_costs()
    return twin
