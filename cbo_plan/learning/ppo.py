"""Proximal policy optimization (Schulman et al., 2017), for physics that is as cheap as the networks.

In a round, each core steps its own worlds for a short while. Then the actor and the critic are improved side by side.
New steps cost little, so those of a round are used once or twice.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax

from cbo_envs.backends.blocks import on_one_thread, on_threads
from cbo_envs.support.runtime import on_cpu
from cbo_plan.learning.networks import Network

SLOWING = 0.65  # the last share of a training, in which the learning rates fall
LEAST_PACE = 0.03  # the share to which they fall
CLIP = 0.2


class Seen(NamedTuple):
    """A row for each world. The inputs are float32, and about 1 in size."""

    actor: np.ndarray
    critic: np.ndarray  # it may hold what no robot could know
    phase: np.ndarray  # the row of the networks' codes


class Worlds(Protocol):
    """A batch of episodes. One that is over starts again by itself."""

    seen: Seen

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rewards, about 1 in size; which episodes have ended; and which were only cut off."""


Teacher = Callable[[Any], np.ndarray]  # from some worlds to the actions that it would take in them


@dataclasses.dataclass(frozen=True)
class Settings:
    actor: tuple[int, ...]  # the widths of the hidden layers
    critic: tuple[int, ...]
    activation: Callable[[Any], Any]
    steps: int  # of each world in a round
    epochs: int
    minibatches: int
    discount: float
    trace: float  # the λ of generalized advantage estimation
    spread: float  # of the first exploration
    entropy: float
    rate: float


class Actor(NamedTuple):
    network: Network
    log_spread: Any


class Batch(NamedTuple):
    seen: Seen
    actions: np.ndarray  # or a teacher's
    log_densities: np.ndarray
    advantages: np.ndarray
    returns: np.ndarray


class Learner:
    """`state` is a tree of arrays, and all that is needed to go on. `steps` counts those of all worlds."""

    def __init__(
        self, worlds: Sequence[Worlds], actions: int, codes: np.ndarray, settings: Settings, seed: Any
    ) -> None:
        self.worlds, self.settings, self.steps = worlds, settings, 0
        self.discount = settings.discount  # it may be changed between rounds
        self._rng, *self._rngs = np.random.default_rng(seed).spawn(1 + len(worlds))
        seen = worlds[0].seen
        network = Network.new(seen.actor.shape[1], settings.actor, actions, codes, self._rng)
        actor = Actor(network, np.full(actions, np.log(settings.spread), np.float32))
        critic = Network.new(seen.critic.shape[1], settings.critic, 1, codes, self._rng)
        with on_cpu(x64=False):
            self.state: dict[str, Any] = {
                "actor": (actor, _MUON.init(actor)),
                "critic": (critic, _MUON.init(critic)),
            }

    @property
    def actor(self) -> Actor:
        return self.state["actor"][0]

    def start_from(self, weights: list[np.ndarray], biases: list[np.ndarray]) -> None:
        actor, moments = self.state["actor"]
        network = actor.network._replace(weights=weights, biases=biases)
        self.state["actor"] = actor._replace(network=network), moments

    def act(self, seen: Seen) -> np.ndarray:
        """Without exploration."""
        return _outputs(self.actor.network, seen.actor, seen.phase, self.settings)

    def improve(self, pace: float, teacher: Teacher | None = None) -> None:
        """One round. `pace` is a factor on the learning rate.

        With a `teacher`, the actor copies that in the states which it reaches itself (DAgger; Ross et al., 2011).
        """
        settings, pairs = self.settings, zip(self.worlds, self._rngs, strict=True)
        parts = side_by_side([functools.partial(self._collect, *pair, teacher) for pair in pairs])
        batch = jax.tree.map(lambda *own: np.concatenate(own), *parts)
        advantages = (batch.advantages - batch.advantages.mean()) / (batch.advantages.std() + 1e-8)
        count = len(advantages) // settings.minibatches * settings.minibatches
        order = np.array([self._rng.permutation(count) for _ in range(settings.epochs)], np.int32)
        order = order.reshape(settings.epochs * settings.minibatches, -1)

        def descend(name: str, loss: Any, *data: np.ndarray) -> None:
            state = _compiled(_descend, 0, 1)(
                loss, settings, self.state[name], data, order, pace * settings.rate
            )
            self.state[name] = jax.block_until_ready(state)

        seen, loss = batch.seen, _imitation_loss if teacher else _actor_loss
        side_by_side(
            [
                lambda: descend(
                    "actor", loss, seen.actor, seen.phase, batch.actions, batch.log_densities, advantages
                ),
                lambda: descend("critic", _critic_loss, seen.critic, seen.phase, batch.returns),
            ]
        )
        self.steps += len(advantages)

    def _collect(self, worlds: Worlds, rng: np.random.Generator, teacher: Teacher | None) -> Batch:
        settings, log_spread = self.settings, np.asarray(self.actor.log_spread)
        noise = rng.standard_normal((settings.steps, len(worlds.seen.phase), len(log_spread)), np.float32)
        seen, actions, outcomes = [worlds.seen], [], []
        for exploration in np.exp(log_spread) * noise:
            action = self.act(worlds.seen) + exploration
            actions.append(teacher(worlds) if teacher else action)
            outcomes.append(worlds.step(action))
            seen.append(worlds.seen)
        rewards, ended, cut_off = map(np.array, zip(*outcomes, strict=True))
        critic = self.state["critic"][0]
        values = np.array([_outputs(critic, one.critic, one.phase, settings) for one in seen])[..., 0]
        advantages = estimate_advantages(
            (1 - self.discount) * rewards, values, ended, cut_off, self.discount, settings.trace
        )
        log_densities = -0.5 * np.einsum("...i,...i", noise, noise) - log_spread.sum()
        others = actions, log_densities, advantages, advantages + values[:-1]
        return Batch(Seen(*map(np.concatenate, zip(*seen[:-1], strict=True))), *map(np.concatenate, others))


def pace_at(share: float) -> float:
    """The factor on the learning rate, when this share of a training is done."""
    return max(LEAST_PACE, min(1, (1 - share) / SLOWING))


def estimate_advantages(
    rewards: np.ndarray,
    values: np.ndarray,
    ended: np.ndarray,
    cut_off: np.ndarray,
    discount: float,
    trace: float,
) -> np.ndarray:
    """`values` has one more step than the others. A step that is cut off has no advantage."""
    advantages = np.zeros_like(values)
    for step in reversed(range(len(rewards))):
        later = discount * ~ended[step] * (values[step + 1] + trace * advantages[step + 1])
        advantages[step] = ~cut_off[step] * (rewards[step] + later - values[step])
    return advantages[:-1]


def side_by_side(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    results = [None] * len(jobs)

    def work(indices: Iterator[int]) -> None:
        with on_cpu(x64=False):
            for index in indices:
                results[index] = jobs[index]()

    on_threads(work, list(range(len(jobs))))
    return results


def _actor_loss(actor: Actor, settings: Settings, data: Any) -> Any:
    inputs, phases, actions, log_densities, advantages = data
    noise = (actions - actor.network(inputs, phases, settings.activation)) * jnp.exp(-actor.log_spread)
    change = -0.5 * jnp.sum(noise**2, axis=1) - actor.log_spread.sum() - log_densities
    ratios = jnp.exp(jnp.minimum(change, 2))
    gains = jnp.minimum(ratios * advantages, ratios.clip(1 - CLIP, 1 + CLIP) * advantages)
    return -gains.mean() - settings.entropy * actor.log_spread.sum()


def _imitation_loss(actor: Actor, settings: Settings, data: Any) -> Any:
    inputs, phases, advice, *_ = data
    return jnp.mean((actor.network(inputs, phases, settings.activation) - advice) ** 2)


def _critic_loss(critic: Network, settings: Settings, data: Any) -> Any:
    inputs, phases, returns = data
    return jnp.mean((critic(inputs, phases, settings.activation)[:, 0] - returns) ** 2)


def _hidden_matrices(parameters: Actor | Network) -> Any:
    """Muon takes these, and Adam the rest."""
    if isinstance(parameters, Actor):
        return Actor(_hidden_matrices(parameters.network), None)
    hidden = [optax.contrib.MuonDimensionNumbers()] * (len(parameters.weights) - 1)
    return Network([*hidden, None], [None] * len(parameters.biases), None, None)


_MUON = optax.contrib.muon(1.0, beta=0.9, consistent_rms=0.2, muon_weight_dimension_numbers=_hidden_matrices)


@functools.cache
def _compiled(function: Callable[..., Any], *static: int) -> Any:
    """Each core has work of its own, so XLA's threads would gain nothing."""
    return jax.jit(function, static_argnums=static, compiler_options=on_one_thread())


def _outputs(network: Network, inputs: np.ndarray, phases: np.ndarray, settings: Settings) -> np.ndarray:
    with on_cpu(x64=False):
        return np.asarray(_compiled(Network.__call__, 3)(network, inputs, phases, settings.activation))


def _descend(loss: Any, settings: Settings, state: Any, data: Any, order: Any, rate: float) -> Any:
    """A step for each row of `order`, which picks a minibatch."""

    def step(state: Any, rows: Any) -> Any:
        parameters, moments = state
        gradient = jax.grad(loss)(parameters, settings, [part[rows] for part in data])
        changes, moments = _MUON.update(gradient, moments, parameters)
        return (jax.tree.map(lambda old, change: old + rate * change, parameters, changes), moments), None

    return jax.lax.scan(step, state, order)[0]
