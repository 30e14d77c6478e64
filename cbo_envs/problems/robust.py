"""Robust plans: one cost from many randomized models and start states."""

import copy
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from cbo_envs.backends.disturbed import with_disturbances
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.plan_space import as_batch
from cbo_envs.core.task import State, Task
from cbo_envs.models.randomization import Randomization
from cbo_envs.problems.problem import Problem


def as_randomization(option: str, value: Any, task: Task) -> Randomization:
    if not isinstance(task, MujocoTask):
        raise ValueError(f"Robust problems need a MuJoCo model, and {task.name} has none.")
    spread = Randomization.given_as(option, value)
    if spread.substeps > 1:
        raise ValueError(
            f"{option} takes no substeps, which are for evaluate. Give the task a shorter max_timestep."
        )
    return spread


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

    @property
    def traceable(self) -> bool:
        return super().traceable and not (self.randomization.latency or self.randomization.push)

    def _draw(self) -> None:
        """Each world's model, and the state of the generator from which its start's noise is drawn."""
        task, rng = self.task, np.random.default_rng([self._seed, 1])
        self._drawn_for = task.refresh()
        self._models, self._noises = [], []
        self._worlds: list[State] | None = None
        draw_model = self.randomization.drawer(task.model)
        for _ in range(self.randomization.samples):
            self._noises.append(rng.bit_generator.state)
            task.perturb(self.start, 0.0, rng)  # only to move the generator past the noise
            self._models.append(draw_model(rng))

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
        task, spread, worlds = self.task, self.randomization, []
        noise_rng, disturbance_rng = np.random.default_rng(), np.random.default_rng([self._seed, 2])
        for model, noise in zip(self._models, self._noises, strict=True):
            noise_rng.bit_generator.state = noise
            world = task.perturb(start, spread.start_noise, noise_rng) | {"model": model}
            worlds.append(with_disturbances(task, spread, world, disturbance_rng))
        return worlds

    def _from(self, start: State) -> Self:
        problem = super()._from(start)
        problem._worlds = None
        return problem

    def _all_starts(self) -> list[State]:
        if self.task.refresh() != self._drawn_for:  # the worlds hold copies of the model's fields
            self._draw()
        if self._worlds is None:
            self._worlds = self._worlds_around(self.start)
        return self._worlds

    def sample_costs(self, plans: ArrayLike) -> Any:
        """The cost of each plan in each world: `(N, samples)`."""
        batch = as_batch(plans, self.shape, self.rollouts_per_plan)
        if not len(batch):
            return np.zeros((0, self.rollouts_per_plan))
        return self._costs_in_worlds(self._all_starts(), batch)

    def fingerprint(self) -> dict[str, str]:
        return super().fingerprint() | {"randomization": repr(self.randomization)}

    def _over_worlds(self, costs: Any) -> Any:
        spread, xp = self.randomization, jnp if isinstance(costs, jax.core.Tracer) else np
        tail = {"mean": spread.samples, "worst": 1, "cvar": spread.tail * spread.samples}[spread.reduce]
        # The mean over the worst `tail` worlds. The last of them may count in part.
        shares = np.clip(tail - np.arange(spread.samples), 0, 1) / tail
        worst_first = -xp.sort(-costs, axis=1)
        return (worst_first[:, shares > 0] * shares[shares > 0]).sum(axis=1)
