"""One episode under a policy, kept for watching."""

from typing import NamedTuple

import numpy as np

from cbo_envs.core.task import State
from cbo_envs.envs.policies.policy import ObservationPolicy
from cbo_envs.envs.single import TaskEnv
from cbo_envs.problems.problem import Problem


class Shown(NamedTuple):
    times: np.ndarray
    states: list[State]
    paid: np.ndarray  # (times, terms): the cost so far, with no weights
    success: bool | None


def play_policy(problem: Problem, policy: ObservationPolicy, seed: int) -> Shown:
    task = (
        problem.task if problem.task.interpolation == "zero" else problem.task.replace(interpolation="zero")
    )
    env = TaskEnv(task, problem.backend)
    observation, _ = env.reset(seed=seed)
    states, terms, is_over = [env.state], [np.zeros(len(env.task.term_names))], False
    while not is_over:
        observation, _, terminated, truncated, info = env.step(policy.act(observation))
        is_over = terminated or truncated
        states.append(env.state)
        terms.append(np.array([info["cost_terms"].get(name, 0.0) for name in env.task.term_names]))
    return Shown(
        env.task.knot_interval * np.arange(len(states)),
        states,
        np.cumsum(terms, axis=0),
        info.get("is_success"),
    )
