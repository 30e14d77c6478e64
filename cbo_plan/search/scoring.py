"""Where a batch is scored: in this process, or on a Dask cluster."""

import dataclasses
import uuid
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cbo_envs import Prefix, Problem
from cbo_envs.models.quick_models import Rough

KEPT_PROBLEMS = 8
_on_this_worker: dict[str, Problem] = {}


@dataclasses.dataclass(frozen=True)
class Job:
    """What to do with a batch, as data that can travel. Without a `prefix`, the batch is of whole plans."""

    backend: str
    prefix: Prefix | None = None
    plan: Any = None
    terminal_weight: float = 1.0
    weights: dict[str, float] | None = None  # on the terms of `Problem.with_penalties`
    rough: Rough | None = None

    def __call__(self, problem: Problem, batch: np.ndarray) -> np.ndarray:
        there = problem if problem.backend == self.backend else problem.on_backend(self.backend)
        if self.rough is not None:
            there = there.with_rough_physics(self.rough)
        if self.weights is not None:
            there = there.with_penalties({}).with_weights(self.weights)
        if self.prefix is None:
            costs = there.cost(batch)
        else:
            costs = self.prefix.window_costs(there, self.plan, batch, self.terminal_weight)
        if there is not problem:
            problem.rescored += there.rescored
        return costs


Scorer = Callable[[Job, np.ndarray], np.ndarray]


def as_scorer(scorer: Any, problem: Problem) -> Scorer:
    if scorer is None:
        return lambda job, batch: job(problem, batch)
    if hasattr(scorer, "submit") and hasattr(scorer, "nthreads"):
        return Cluster(scorer, lambda: problem)
    if not callable(scorer):
        raise ValueError(
            f"scorer must be a distributed.Client or a function (job, batch), got {scorer!r:.60}."
        )
    return scorer


class Cluster:
    """Splits each batch over a Dask client's workers. Each gets the problem once, by calling `build`."""

    def __init__(self, client: Any, build: Callable[[], Problem]) -> None:
        self._client, self._build, self._key = client, build, uuid.uuid4().hex

    def __call__(self, job: Job, batch: np.ndarray) -> np.ndarray:
        def send(parts: list[np.ndarray], build: Any) -> list[Any]:
            shared = (self._key, build, jax.enable_x64.value, job)
            return self._client.gather([self._client.submit(_score, *shared, p, pure=False) for p in parts])

        parts = np.array_split(batch, int(np.clip(len(self._client.nthreads()), 1, len(batch))))
        costs = send(parts, None)
        again = iter(send([part for part, got in zip(parts, costs, strict=True) if got is None], self._build))
        return np.concatenate([next(again) if got is None else got for got in costs])


def _score(key: str, build: Any, x64: bool, job: Job, batch: np.ndarray) -> np.ndarray | None:
    """None if this worker has yet to be sent the problem."""
    with jax.enable_x64(x64):
        if (problem := _on_this_worker.get(key)) is None:
            if build is None:
                return None
            if len(_on_this_worker) >= KEPT_PROBLEMS:
                _on_this_worker.clear()
            problem = _on_this_worker[key] = build()
        return np.asarray(job(problem, batch))
