"""The interface of a backend."""

import abc
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cbo_envs.core.task import State, Task, Terms

# MuJoCo's own test for a blow-up. Every backend applies it, to controls and states alike.
LARGEST_VALUE = 1e10


def is_wild(array: np.ndarray) -> np.ndarray:
    """For each row of a batch, whether it holds a NaN or a number beyond `LARGEST_VALUE`."""
    return ~np.all(np.abs(array) <= LARGEST_VALUE, axis=tuple(range(1, array.ndim)))


def stack(states: list[State]) -> State:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


def batch_of(states: list[State], indices: np.ndarray) -> State:
    """A read-only batch with a state for each index. What they all share, such as a reference, is not copied."""

    def column(*leaves: Any) -> np.ndarray:
        is_shared = all(leaf is leaves[0] for leaf in leaves)
        values = leaves[0] if is_shared else np.stack(leaves)[indices]
        return np.broadcast_to(values, (len(indices), *np.shape(leaves[0])))

    return jax.tree.map(column, *states)


def take(states: State, index: Any) -> State:
    return jax.tree.map(lambda leaf: leaf[index], states)


class Simulator(abc.ABC):
    """Advances and scores batches of one task's states. It keeps no state of its own between calls."""

    why_float64: str | None = None  # if it does not compute in float32 as it was asked to

    def __init__(self, task: Task) -> None:
        self.task = task
        self._by_thread = threading.local()

    @property
    def rescored(self) -> int:
        """The rollouts of the calling thread that were handed to C MuJoCo, over this simulator's life."""
        return getattr(self._by_thread, "rescored", 0)

    def count_rescored(self, rollouts: int) -> None:
        self._by_thread.rescored = self.rescored + rollouts

    def check_state(self, state: State) -> None:  # noqa: B027
        """Refuse a state, or a batch, that sets something that this backend would ignore."""

    def costs_in_worlds(
        self, worlds: list[State], plans: Any, first_knot: int = 0, terminal_weight: float = 1.0
    ) -> Any:
        """The costs `(N, worlds)` from each of several states, which may carry models of their own."""
        xp = jnp if isinstance(plans, jax.core.Tracer) else np
        return xp.stack([self.cost(world, plans, first_knot, terminal_weight) for world in worlds], axis=1)

    @abc.abstractmethod
    def cost(self, state: State, plans: Any, first_knot: int = 0, terminal_weight: float = 1.0) -> Any:
        """The costs `(N,)` of playing plans `(N, num_knots, nu)` from `first_knot` on, from one state."""

    @abc.abstractmethod
    def advance(self, states: State, controls: np.ndarray) -> tuple[State, Terms, np.ndarray]:
        """Apply `controls` `(batch, steps, nu)`: the new states, the running cost and which rows diverged.

        They are those of one knot, or of a part of it. With held knots they differ only in states with disturbances.
        """

    def trace(self, states: State, controls: np.ndarray) -> tuple[State, np.ndarray, np.ndarray]:
        """As `advance`, with each step's running terms per second: `(terms, batch, steps)`."""
        names, diverged = self.task.running_names, np.zeros(len(controls), bool)
        table = np.zeros((len(names), *controls.shape[:2]))
        for step in range(controls.shape[1]):
            states, terms, failed = self.advance(states, controls[:, step : step + 1])
            table[..., step] = (
                np.reshape([terms[name] for name in names], table.shape[:2]) / self.task.timestep
            )
            diverged |= failed
        return states, table, diverged

    def step(self, states: State, controls: np.ndarray) -> tuple[State, np.ndarray]:
        """The physics alone, under a control for each step: the new states, and which of them are sound."""
        raise NotImplementedError

    @abc.abstractmethod
    def terminal(self, states: State, controls: np.ndarray | None = None) -> Terms:
        """The terminal cost of a batch of states. `controls` are those in force, which MuJoCo's states hold too."""
