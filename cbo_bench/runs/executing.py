"""A plan on perturbed plants, under anything that has `act(state)`."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import cbo_envs
import cbo_plan
from cbo_common.progress import Stage
from cbo_envs.closed_loop.loop import Plant
from cbo_envs.closed_loop.trials import Trials
from cbo_envs.core.task import State


class Execution(NamedTuple):
    cost: float
    success: bool | None
    states: list[State]  # at the start of each of the task's physics steps

    def sampled(self, timestep: float, fps: float) -> tuple[np.ndarray, list[State]]:
        """The times and states of a film."""
        last = len(self.states) - 1
        steps = np.unique(np.linspace(0, last, max(2, round(last * timestep * fps) + 1)).round().astype(int))
        return timestep * steps, [self.states[step] for step in steps]


def execute(
    problem: cbo_envs.Problem,
    actor: cbo_plan.Policy | cbo_plan.Follower,
    plants: Sequence[Plant],
    progress: Stage | None = None,
) -> list[Execution]:
    trials, executions = Trials(problem, actor.plan), []
    for plant in plants:
        pilot = _Acting(actor, problem.task.nu)
        costs, successes, _ = trials.score(pilot, [plant])
        executions.append(
            Execution(float(costs[0, 0]), None if successes is None else bool(successes[0, 0]), pilot.seen)
        )
        if progress is not None:
            progress.done += 1
    return executions


class _Acting:
    """A `Pilot` for one plant."""

    candidates = 1

    def __init__(self, actor: Any, nu: int) -> None:
        self._actor, self._control = actor, np.zeros(nu)
        self.seen: list[State] = []

    def controls(self, step: int, share: float, states: State) -> np.ndarray:
        state = {field: copy.copy(values[0]) for field, values in states.items()}
        if np.isfinite(state["qpos"]).all() and np.isfinite(state["qvel"]).all():
            self._control = self._actor.act(state)
            if not share:
                self.seen.append(state)
        return self._control[None, None]
