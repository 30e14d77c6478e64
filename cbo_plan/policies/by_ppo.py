"""PPO as a search for the layers of a `PolicyProblem`."""

import jax.numpy as jnp
import numpy as np

from cbo_envs import MujocoTask, PolicyProblem
from cbo_envs.envs.policies.endless import EndlessEpisodes
from cbo_envs.envs.policies.forms import Layers
from cbo_envs.export.servos import servo_actuators
from cbo_envs.support.runtime import num_threads
from cbo_plan.learning import ppo

HIDDEN = (64, 64)
SPREAD = 0.8  # of the first exploration
SERVO_SPREAD = 0.15  # under more, a robot with servos learns to lie down
STARTS, MOST_BATCHES = 128, 8
FORESIGHT = 2.0  # seconds, over which rewards count
FIRST_FORESIGHT = 0.2  # a share of it, for the start. Standing still then pays less than getting going
LARGEST_INPUT, LARGEST_COST = 10.0, 300.0  # in their usual sizes


class _Worlds:
    """Scales the observations and the costs of some episodes."""

    def __init__(self, space: PolicyProblem, rng: np.random.Generator) -> None:
        self._space, self._episodes = space, EndlessEpisodes(space, rng)
        self.costs: list[np.ndarray] = []
        self.usual_cost = 1.0
        self.look()

    @property
    def observations(self) -> np.ndarray:
        return self._episodes.observations

    def look(self) -> None:
        units = self._space.units
        inputs = ((self.observations - units.mean) / units.scale).astype(np.float32)
        self.seen = ppo.Seen(
            inputs, inputs.clip(-LARGEST_INPUT, LARGEST_INPUT), np.zeros(len(inputs), np.int32)
        )

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        units = self._space.units
        costs, ended, cut_off = self._episodes.step(
            (units.center + units.reach * actions).clip(units.low, units.high)
        )
        self.costs.append(costs[~ended])
        self.look()
        return -(costs / self.usual_cost).clip(-LARGEST_COST, LARGEST_COST), ended, cut_off


class PpoSearch:
    """A horizon's worth of its steps counts as an episode."""

    def __init__(self, space: PolicyProblem, mean: np.ndarray, seed: int) -> None:
        if not isinstance(space.form, Layers):
            raise ValueError('"ppo" trains layers. For a function of your own, name an optimizer.')
        self._space, self._form, task = space, space.form, space.problem.task
        space.draw_starts(STARTS if space.start_is_random else 1, seed)
        rngs = np.random.default_rng(seed).spawn(int(np.clip(num_threads(), 2, MOST_BATCHES)))
        self._worlds = [_Worlds(space, rng) for rng in rngs]
        matrices = [matrix.astype(np.float32) for matrix in self._form.matrices(mean)]
        has_servos = isinstance(task, MujocoTask) and len(servo_actuators(task.model)) > 0
        settings = ppo.Settings(
            actor=tuple(len(matrix) for matrix in matrices[:-1]),
            critic=HIDDEN,
            activation=jnp.tanh,
            steps=32,
            epochs=2,
            minibatches=8,
            discount=float(np.clip(1 - task.knot_interval / FORESIGHT, 0.9, 0.995)),
            trace=0.9,
            spread=SERVO_SPREAD if has_servos else SPREAD,
            entropy=0.005,
            rate=1e-3,
        )
        self._learner = learner = ppo.Learner(self._worlds, task.nu, np.zeros((1, 0)), settings, seed)
        learner.start_from([matrix[:, :-1].T for matrix in matrices], [matrix[:, -1] for matrix in matrices])
        self._usual_cost = 0.0
        self.episodes_a_round = int(
            np.ceil(settings.steps * len(rngs) * len(self._worlds[0].observations) / task.num_knots)
        )

    def generation(self, share: float) -> np.ndarray:
        """Returns the parameters after it."""
        space, learner, before = self._space, self._learner, self._learner.steps
        foresight = np.interp(share, [0, 0.5], [FIRST_FORESIGHT, 1]) / (1 - learner.settings.discount)
        learner.discount = max(0.8, 1 - 1 / foresight)
        # The first round only finds the costs' size.
        learner.improve(ppo.pace_at(share) * bool(self._usual_cost))
        space.episodes += self.episodes_a_round
        space.steps += learner.steps - before
        sizes = np.abs(np.concatenate([costs for worlds in self._worlds for costs in worlds.costs]))
        size = float(sizes.mean()) if sizes.any() else self._usual_cost or 1.0
        self._usual_cost += (size - self._usual_cost) * (0.02 if self._usual_cost else 1)
        for worlds in self._worlds:
            space.moments = space.moments + (worlds.observations[:, None] ** np.arange(3)[:, None]).sum(
                axis=0
            )
        space.normalize()
        for worlds in self._worlds:
            worlds.costs, worlds.usual_cost = [], self._usual_cost
            worlds.look()
        network = learner.actor.network
        layers = zip(network.weights, network.biases, strict=True)
        return np.concatenate(
            [np.vstack([weights, biases]).T.ravel() for weights, biases in layers], dtype=float
        )
