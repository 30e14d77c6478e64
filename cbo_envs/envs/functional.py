"""An environment as two pure functions, for jit, vmap and scan."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbo_common import checks
from cbo_common.forks import refuse_in_fork
from cbo_envs.backends.selection import BACKENDS, choose_backend, get_simulator
from cbo_envs.backends.traced import TracedSimulator
from cbo_envs.core import derived_tasks, termination
from cbo_envs.core.task import State, Task, Terms
from cbo_envs.envs.episodes import observe, spaces, stepping_task


class EnvState(NamedTuple):
    physics: State
    knot: jax.Array
    totals: Terms
    ended: jax.Array


class FunctionalEnv:
    """`reset` and `step` for one episode, with the Gymnasium environment's observations and rewards.

    There is no autoreset: an episode that has ended stays as it is and earns 0. A NaN action ends it as
    diverged, since traced code cannot raise.
    """

    def __init__(self, task: str | Task, backend: str = "auto", **options: Any) -> None:
        self.task = stepping_task(task, options)
        traceable = [name for name, kind in BACKENDS.items() if kind.traceable]
        if checks.choice("backend for a functional environment", backend, ("auto", *traceable)) == "auto":
            backend = next((name for name in traceable if name in self.task.backends), traceable[-1])
        self.backend = choose_backend(self.task, backend)
        refuse_in_fork("FunctionalEnv")
        if self.task.constraint_names:
            raise ValueError(
                "A FunctionalEnv would ignore the task's constraints. gym.make reports them in info."
            )
        get_simulator(self.task, self.backend)  # a model that the backend cannot run is refused now
        self.observation_space, self.action_space = spaces(self.task)
        rng = np.random.default_rng(0)
        self._some_start = self.task.start(rng)
        self._start_is_random = rng.bit_generator.state != np.random.default_rng(0).bit_generator.state

    def reset(self, seed: Any) -> tuple[EnvState, jax.Array]:
        """The state and observation for an integer seed, as in `env.reset(seed=seed)`, or for a JAX key."""
        seed = seed if isinstance(seed, jax.Array) else jnp.asarray(seed, jnp.uint32)
        if seed.ndim or not jnp.issubdtype(seed.dtype, jnp.integer):
            seed = jax.random.bits(seed, dtype=jnp.uint32)
        physics = like = jax.tree.map(jnp.asarray, self._some_start)
        if self._start_is_random:  # drawn by NumPy on the host, so that a seed means the same everywhere

            def draw(value: Any) -> Any:
                drawn = self.task.start(np.random.default_rng(int(value)))
                # As 32-bit words: the callback's thread may not share this one's x64 setting.
                return jax.tree.map(lambda x, y: _to_words(np.asarray(x, y.dtype)), drawn, like)

            shapes = jax.tree.map(lambda y: _to_words(np.zeros(y.shape, y.dtype)), like)
            words = jax.pure_callback(draw, shapes, seed, vmap_method="sequential")
            physics = jax.tree.map(_from_words, words, like)
        totals = {name: jnp.zeros(()) for name in self.task.term_names}
        state = EnvState(physics, jnp.zeros((), jnp.int32), totals, jnp.zeros((), bool))
        return state, self._observe(state)

    def step(
        self, state: EnvState, action: Any
    ) -> tuple[EnvState, jax.Array, jax.Array, jax.Array, dict[str, Any]]:
        """`(state, observation, reward, terminated, info)`."""
        task, action = self.task, jnp.asarray(action, float)
        if action.shape != (task.nu,):
            raise ValueError(
                f"action must have shape ({task.nu},), got {action.shape}. Use jax.vmap for batches."
            )
        controls = jnp.tile(action, (task.steps_per_knot, 1))
        simulator = get_simulator(task, self.backend)
        assert isinstance(simulator, TracedSimulator)
        physics, running, diverged = simulator.advance_one(state.physics, controls)
        last, terminal = state.knot + 1 == task.num_knots, simulator.terminal_one(physics)
        ended_early = termination.shows_end(task, terminal) & ~diverged & ~state.ended
        last |= ended_early
        terminal = termination.with_forfeit(task, terminal, task.num_knots - state.knot - 1)
        terms = {
            name: running.get(name, 0) + jnp.where(last, terminal.get(name, 0), 0) for name in task.term_names
        }
        diverged = (diverged | ~jnp.isfinite(sum(terms.values()))) & ~state.ended
        terms = {
            name: jnp.where(state.ended, 0, jnp.where(diverged, jnp.inf, term))
            for name, term in terms.items()
        }
        stays = state.ended | diverged
        after = EnvState(
            physics=jax.tree.map(lambda old, new: jnp.where(stays, old, new), state.physics, physics),
            knot=state.knot + ~state.ended,
            totals={name: state.totals[name] + term for name, term in terms.items()},
            ended=state.ended | last | diverged,
        )
        info = {"cost_terms": termination.as_reported(task, terms), "diverged": diverged}
        if task.can_end_early:
            info["ended_early"] = ended_early
        if (success := task.verdict(after.totals, after.physics)) is not None:
            info["is_success"] = success & after.ended
        cost = jnp.where(diverged, termination.divergence_price(task), sum(terms.values()))
        return after, self._observe(after), -cost, after.ended, info

    def _observe(self, state: EnvState) -> jax.Array:
        if self.task.has_own_observation:
            twin = derived_tasks.with_observation_terms(self.task)
            simulator = get_simulator(twin, self.backend)
            assert isinstance(simulator, TracedSimulator)
            numbers = simulator.terminal_one(state.physics)
            return jnp.stack([numbers[name] for name in twin.term_names]).astype(jnp.float32)
        return observe(self.task, jax.tree.map(lambda x: x[None], state.physics), state.knot[None], jnp)[0]


def _to_words(array: np.ndarray) -> np.ndarray:
    return array[..., None].view(np.uint32) if array.dtype.itemsize == 8 else array


def _from_words(words: jax.Array, like: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(words, like.dtype) if like.dtype.itemsize == 8 else words
