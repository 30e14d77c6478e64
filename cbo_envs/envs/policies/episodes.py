"""Many episodes under policies. One that ends makes room for the next, so it costs no more time."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from cbo_envs.backends.blocks import on_threads
from cbo_envs.backends.selection import BACKENDS
from cbo_envs.backends.simulator import stack, take
from cbo_envs.core import termination
from cbo_envs.core.task import TERMINATION, State, Task
from cbo_envs.envs.episodes import observe
from cbo_envs.envs.stepping import MOST_ROWS, get_stepper
from cbo_envs.problems.problem import Problem
from cbo_envs.support.runtime import num_threads

SAMPLED = 8  # every so many steps, the observations count towards their moments


@dataclasses.dataclass
class Played:
    costs: np.ndarray
    knots: np.ndarray  # that each episode lasted
    moments: np.ndarray  # (3, size): a count of observations, their sum and that of their squares


def play_episodes(
    task: Task,
    backend: str,
    starts: State,
    parameters: np.ndarray,
    control: Callable[[np.ndarray, np.ndarray], np.ndarray],
    weights: np.ndarray,
    length: int,
) -> Played:
    """Each row of `parameters` from each of a batch of `starts`, which run fastest.

    `control(parameters, observations)` takes a row for each episode, and `weights` has one for each term.
    Episodes are cut off after `length` knots, and then pay a share of the terminal cost.
    """
    count = len(jax.tree.leaves(starts)[0])
    first = first_observations(task, backend, starts)
    total, in_lanes = len(parameters) * count, backend.startswith("simd")
    played = Played(np.zeros(total), np.zeros(total, int), np.zeros((3, first.shape[1])))
    # Other backends have threads of their own.
    pools = min(num_threads(), math.ceil(total / 32)) if in_lanes else 1
    size = min(MOST_ROWS if not BACKENDS[backend].traceable else 4096, 16 * math.ceil(total / pools / 16))
    running_weights = weights[[task.term_names.index(name) for name in task.running_names]]
    waiting = iter(range(total))
    moments = np.zeros((total, 3, first.shape[1]))

    def work(own: Iterator[np.ndarray]) -> None:
        for episodes in own:
            stepper, rows = get_stepper(task, backend, size), parameters[episodes // count]
            states, seen = take(starts, episodes % count), first[episodes % count]
            knots, costs = np.zeros(len(episodes), int), np.zeros(len(episodes))
            while len(episodes):
                due = knots % SAMPLED == 0
                moments[episodes[due]] += seen[due, None] ** np.arange(3)[:, None]
                knot = stepper.play(states, control(rows, seen))
                states, knots, costs = knot.states, knots + 1, costs + running_weights @ knot.terms
                seen = (
                    observe(task, states, knots).astype(float)
                    if knot.observations is None
                    else knot.observations
                )
                if not len(over := np.flatnonzero(knot.diverged | knot.ended | (knots == length))):
                    continue
                if task.can_end_early:
                    price = termination.price_of_an_end(task, task.num_knots - knots)
                    costs += knot.ended * weights[task.term_names.index(TERMINATION)] * price
                if len(whole := over[~(knot.diverged | knot.ended)[over]]):
                    costs[whole] += (
                        weights @ stepper.terminal(take(states, whole)) * (length / task.num_knots) ** 2
                    )
                played.costs[episodes[over]] = np.where(knot.diverged[over], np.inf, costs[over])
                played.knots[episodes[over]] = knots[over]

                new = np.fromiter(itertools.islice(waiting, len(over)), int)
                places, kept = over[: len(new)], np.ones(len(episodes), bool)
                kept[over[len(new) :]] = False
                states = restarted(states, places, starts, new % count, kept)
                episodes[places], knots[places], costs[places] = new, 0, 0
                rows[places], seen[places] = parameters[new // count], first[new % count]
                if len(new) < len(over):
                    episodes, knots, costs, rows, seen = (
                        part[kept] for part in (episodes, knots, costs, rows, seen)
                    )

    shares = np.array_split(np.fromiter(itertools.islice(waiting, pools * size), int), pools)
    with np.errstate(invalid="ignore", over="ignore"):
        on_threads(work, shares)
    played.costs[~np.isfinite(played.costs)] = np.inf
    played.moments = moments[np.isfinite(played.costs)].sum(axis=0)
    return played


def first_observations(task: Task, backend: str, starts: State) -> np.ndarray:
    count = len(jax.tree.leaves(starts)[0])
    own = get_stepper(task, backend, 16 * math.ceil(count / 16)).observe(starts)
    return np.array(observe(task, starts, np.zeros(count)) if own is None else own, float)


def observation_of(problem: Problem, measured: State) -> np.ndarray:
    """What an environment would show in a state of a MuJoCo task."""
    task, state = problem.task, problem.start | measured
    (seen,) = first_observations(task, problem.backend, stack([state]))
    if not task.has_own_observation:
        seen[0] = max(0, 1 - (state["time"] - problem.start["time"]) / task.horizon)
    return seen


def restarted(
    states: State, places: np.ndarray, starts: State, origins: np.ndarray, kept: np.ndarray
) -> State:
    """The `kept` rows of `states`, with these rows of `starts` in these places."""
    moved = np.cumsum(kept)[places] - 1

    def renewed(leaf: np.ndarray, start: np.ndarray) -> np.ndarray:
        leaf = np.asarray(leaf)[kept]
        leaf[moved] = start[origins]
        return leaf

    return jax.tree.map(renewed, states, starts)
