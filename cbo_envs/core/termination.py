"""What a rollout pays when the task's `terminate` ends it.

It pays the `termination_cost` once at the end, and as much again spread over the horizon, for the time that it does
not play. From its end on it pays nothing else. The functions take one rollout or a batch, in NumPy or `jax.numpy`.
"""

from types import ModuleType
from typing import Any

import numpy as np

from cbo_envs.core.task import DEFAULT_TERMINATION_COST, TERMINATION, Task, Terms

_MARK = 1e-25  # in place of a price of 0, so that the term still shows an end. It changes no sum


def _price(task: Task) -> float:
    return 0.0 if task.termination_cost is None else task.termination_cost or _MARK


def as_reported(task: Task, terms: Terms) -> Terms:
    """Charged terms for the user's eyes."""
    return terms | {TERMINATION: (terms[TERMINATION] > 1) * 0.0} if task.termination_cost == 0 else terms


def ends_for_free(task: Task) -> bool:
    """Whether it keeps the habits of reinforcement learning."""
    return task.termination_cost == 0 or task._arguments.get("termination_cost") == 0


def shows_end(task: Task, terms: Terms) -> Any:
    """Whether these terms are of a rollout that has ended."""
    return task.can_end_early and terms[TERMINATION] > 0


def forfeit(task: Task, knots_left: Any) -> Any:
    """What a rollout that has ended pays for the knots that it does not play."""
    return _price(task) * knots_left / task.num_knots


def price_of_an_end(task: Task, knots_left: Any) -> Any:
    """All that a rollout pays after the knot in which it ended."""
    return _price(task) + forfeit(task, knots_left)


def charge_running(task: Task, terms: Terms, ended: Any, xp: ModuleType = np) -> Terms:
    """The costs per second of a step, where `ended` says if the rollout has ended by its start."""
    return _charge(terms, ended, _price(task) / task.horizon, xp)


def charge_terminal(task: Task, terms: Terms, ended: Any, xp: ModuleType = np) -> Terms:
    """The terminal costs, where `ended` says if the rollout had ended before."""
    if task.termination_cost is None:
        return terms
    return _charge(terms, ended | shows_end(task, terms), _price(task), xp)


def with_forfeit(task: Task, terminal: Terms, knots_left: Any) -> Terms:
    """Charged terminal costs that are taken before the horizon, with the `forfeit` where they show an end."""
    if not task.can_end_early:
        return terminal
    return terminal | {
        TERMINATION: terminal[TERMINATION] + shows_end(task, terminal) * forfeit(task, knots_left)
    }


def divergence_price(task: Task) -> float:
    """What a step of an environment costs that diverges: as much as the earliest end. `inf` would ruin any mean."""
    return 0.0 if ends_for_free(task) else 2 * (task.termination_cost or DEFAULT_TERMINATION_COST)


def _charge(terms: Terms, ended: Any, price: float, xp: ModuleType) -> Terms:
    charged = {name: xp.where(ended, 0.0, term) for name, term in terms.items()}
    return charged | {TERMINATION: xp.where(ended, price, 0.0)}
