"""Robust plans: one cost from many randomized models and start states."""

import copy
import dataclasses
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State, Task
from cbo_envs.models.randomization import Randomization
from cbo_envs.problems.problem import Problem, as_batch


def as_randomization(option: str, value: Any, task: Task) -> Randomization:
    if not isinstance(task, MujocoTask):
        raise ValueError(f"Robust problems need a MuJoCo model, and {task.name} has none.")
    return Randomization.given_as(option, value)


class RobustProblem(Problem):
    """A problem whose cost reduces a plan's total costs over fixed random worlds.

    `rollout` plays the nominal world.
    """

    task: MujocoTask

    def __init__(
        self, task: MujocoTask, backend: str, start: State, spread: Randomization, seed: int
    ) -> None:
        super().__init__(task, backend, start)
        self.randomization, self.rollouts_per_plan = spread, spread.samples
        spread.check_effects(task.model)
        self._seed = seed
        self._draw()

    def _draw(self) -> None:
        task, spread, self._drawn_for = self.task, self.randomization, self.task.refresh()
        rng, self._models, self._noises = np.random.default_rng([self._seed, 1]), [], []
        draw_model = spread.drawer(task.model)
        for _ in range(spread.samples):
            self._noises.append(rng.bit_generator.state)
            task.perturb(self.start, 0.0, rng)  # it takes the noise's share of the stream
            self._models.append(draw_model(rng))
        self._worlds = self._worlds_around(self.start)

    def redrawn(self, seed: int, samples: int | None = None) -> Self:
        """The same problem in other worlds."""
        problem = copy.copy(self)
        problem.randomization = dataclasses.replace(
            self.randomization, samples=samples or self.rollouts_per_plan
        )
        problem.rollouts_per_plan, problem._seed = problem.randomization.samples, seed
        problem._draw()
        return problem

    def _worlds_around(self, start: State) -> list[State]:
        """A world travels inside the state, so that MJX compiles once for all of them."""
        worlds, rng = [], np.random.default_rng()
        for model, noise in zip(self._models, self._noises, strict=True):
            rng.bit_generator.state = noise
            worlds.append(self.task.perturb(start, self.randomization.start_noise, rng) | {"model": model})
        return worlds

    def _from(self, start: State) -> Self:
        problem = super()._from(start)
        problem._worlds = self._worlds_around(start)
        return problem

    def _all_starts(self) -> list[State]:
        if self.task.refresh() != self._drawn_for:  # the worlds hold copies of the model's fields
            self._draw()
        return self._worlds

    def sample_costs(self, plans: ArrayLike) -> Any:
        """The cost of each plan in each world: `(N, samples)`."""
        batch = as_batch(plans, self.shape, self.rollouts_per_plan)
        if not len(batch):
            return np.zeros((0, len(self._worlds)))
        return self._costs_in_worlds(self._all_starts(), batch)

    def _score(self, plans: Any) -> Any:
        return self._over_worlds(self.sample_costs(plans))

    def fingerprint(self) -> dict[str, str]:
        return super().fingerprint() | {"randomization": repr(self.randomization)}

    def _over_worlds(self, costs: Any) -> Any:
        spread, xp = self.randomization, _namespace(costs)
        tail = {"mean": spread.samples, "worst": 1, "cvar": spread.tail * spread.samples}[spread.reduce]
        # The mean over the worst `tail` worlds. The last of them may count in part.
        shares = np.clip(tail - np.arange(spread.samples), 0, 1) / tail
        worst_first = -xp.sort(-costs, axis=1)
        return (worst_first[:, shares > 0] * shares[shares > 0]).sum(axis=1)


def _namespace(array: Any) -> ModuleType:
    return jnp if isinstance(array, jax.core.Tracer) else np
