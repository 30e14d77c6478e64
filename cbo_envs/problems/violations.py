"""By how much a motion misses its task's constraints, at every physics step."""

import itertools
import math

import jax
import numpy as np

from cbo_envs.backends.disturbed import for_state
from cbo_envs.backends.selection import get_simulator
from cbo_envs.backends.simulator import Simulator, stack
from cbo_envs.core import derived_tasks, extras
from cbo_envs.core.task import TERMINATION, State, Task
from cbo_envs.problems.playback import Playback


def worst(task: Task, backend: str, starts: list[State], plan: np.ndarray) -> dict[str, float]:
    """Each constraint's largest value, over all steps from all these starts."""
    if not task.constraint_names:
        return {}
    values = np.vstack([along(task, backend, start, plan) for start in starts])
    return dict(zip(task.constraint_names, values.max(axis=0).tolist(), strict=True))


def explain(task: Task, backend: str, starts: list[State], plan: np.ndarray) -> str | None:
    task, sentences = derived_tasks.base_task(task), []
    tables = [along(task, backend, start, plan) for start in starts] if task.constraint_names else []
    for column, name in enumerate(task.constraint_names):
        world = int(np.argmax([table[:, column].max() for table in tables]))
        step = int(tables[world][:, column].argmax())
        if (amount := tables[world][step, column]) == np.inf:
            sentences.append(f"{name!r}, as it ends early or gives a NaN")
        elif amount > 0:
            values = _values(task, backend, starts[world], plan, name, step)
            limit = task.limit_constraints().get(name)
            index = int(np.argmax(values))
            place = f" at {limit.parts[index]}" if limit else f" in its number {index}" * (len(values) > 1)
            unit = f" {limit.unit}".rstrip() if limit else ""
            sentences.append(f"{name!r} by {amount:.3g}{unit}{place}, after {step * task.timestep:.3g} s")
    return f"It misses {'; '.join(sentences)}." if sentences else None


def _values(task: Task, backend: str, start: State, plan: np.ndarray, name: str, step: int) -> list[float]:
    """All numbers of a constraint in one state of a plan."""
    played = Playback(_simulator(task, backend, start), extras.split_weights(task, start)[0], plan)
    states = stack([played.at(np.array([step]))[0].state])
    simulator = for_state(get_simulator(derived_tasks.with_value_terms(task), backend), start)
    if step == played.last_step:
        terms = simulator.terminal(states, played.last_control()[None])
    else:
        knot, within = divmod(step, task.steps_per_knot)
        terms = simulator.advance(states, task.knot_controls(plan, knot)[None, within : within + 1])[1]
    names = (derived_tasks.value_term(name, index) for index in itertools.count())
    return [float(terms[term][0]) for term in itertools.takewhile(terms.__contains__, names)] or [0.0]


def along(task: Task, backend: str, start: State, plan: np.ndarray) -> np.ndarray:
    """`(steps + 1, constraints)`: each one's largest value in each state, or `-inf` where it does not apply.

    A motion that diverges misses them all by `inf`, and one that ends early the terminal ones.
    """
    task = derived_tasks.base_task(task)
    played = Playback(_simulator(task, backend, start), extras.split_weights(task, start)[0], plan)
    if played.diverged:
        return np.full((1, len(task.constraint_names)), np.inf)
    rows = np.zeros((0, len(task.constraint_names)))
    if knots := math.ceil(played.last_step / task.steps_per_knot):
        states = jax.tree.map(
            lambda *parts: np.concatenate(parts), *(at.state for at in played.at_knots[:knots])
        )
        controls = np.array([task.knot_controls(plan, knot) for knot in range(knots)])
        rows = np.concatenate(during(task, backend, states, controls))[: played.last_step]
    return np.vstack(
        [rows, at_the_end(task, backend, played.at_knots[-1].state, played.last_control()[None])]
    )


def during(task: Task, backend: str, states: State, controls: np.ndarray) -> np.ndarray:
    """`(batch, steps, constraints)`, at the start of each step of `controls` `(batch, steps, nu)`."""
    simulator = _simulator(task, backend, states)
    table = np.full((*controls.shape[:2], len(task.constraint_names)), -np.inf)
    for step in range(controls.shape[1] if task.step_constraint_names else 0):
        states, terms, diverged = simulator.advance(states, controls[:, step : step + 1])
        for column, name in enumerate(task.step_constraint_names):
            table[:, step, column] = np.where(
                diverged, np.inf, terms[derived_tasks.peak_term(name)] / task.timestep
            )
        if task.can_end_early:
            table[states["ended"], step] = -np.inf
    return _with_infinities(table)


def at_the_end(task: Task, backend: str, states: State, controls: np.ndarray) -> np.ndarray:
    """`(batch, constraints)` in last states, with the last `controls` `(batch, nu)` still in force."""
    derived = derived_tasks.with_final_constraint_terms(derived_tasks.base_task(task))
    terms = get_simulator(derived, backend).terminal(states, controls)
    table = np.array([terms[derived_tasks.peak_term(name)] for name in task.constraint_names], float).T
    if task.can_end_early:
        is_terminal = np.isin(task.constraint_names, task.terminal_constraint_names)
        table[np.ix_(states["ended"] | (terms[TERMINATION] > 0), is_terminal)] = np.inf
    return _with_infinities(table)


def _with_infinities(table: np.ndarray) -> np.ndarray:
    return np.select([np.isnan(table), table < derived_tasks.MINUS_INFINITY / 2], [np.inf, -np.inf], table)


def _simulator(task: Task, backend: str, state: State) -> Simulator:
    derived = derived_tasks.with_constraint_terms(derived_tasks.base_task(task))
    return for_state(get_simulator(derived, backend), state)
