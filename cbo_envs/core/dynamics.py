"""Physics that JAX can trace: what a task or a backend gives to the traced simulator."""

import abc
from typing import Any

import jax

State = Any  # a pytree of arrays


class Dynamics(abc.ABC):
    """The physics of one rollout. Its loops pass on a *carry*: the state in the form that runs fastest."""

    # Rollouts in one call on a CPU. XLA runs loops over at most 128 floats inline, which doubles their speed.
    cpu_block = 128
    # The most rollouts at once on each accelerator.
    accelerator_block = 16_384
    # Smaller batches are padded to this there, and so share one compilation.
    least_accelerator_block = 1
    # Environment batches are padded to a multiple of this, so that all sizes run the same vector code.
    lanes = 16

    def check(self, state: State) -> None:  # noqa: B027
        """Refuse a state, or a batch, that sets something that `step` would ignore."""

    def cannot_run(self, state: State) -> Any:
        """The same for one traced state, where nothing can be raised. Such a rollout counts as diverged."""
        return False

    def load(self, state: State) -> Any:
        return state

    def store(self, carry: Any, state: State, controls: jax.Array) -> State:
        """The state that `controls` led to from `state`."""
        return carry

    def view(self, carry: Any) -> Any:
        """What the terminal cost reads."""
        return carry

    @abc.abstractmethod
    def step(self, carry: Any, control: jax.Array) -> tuple[Any, Any]:
        """The next carry, and what the running cost reads of the given one."""
