"""What a policy earns and sees in each step of its training, as one compiled function.

The actor has a robot's own noisy sensors. The critic has exact ones, and also knows the base's height and velocity,
the feet and the plant.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbo_envs.backends.blocks import on_one_thread
from cbo_envs.models import disturbances
from cbo_envs.support.runtime import on_cpu
from cbo_track.learning import inputs
from cbo_track.learning.reference import Reference


class State(NamedTuple):
    """A row for each world, or for each frame of the plan."""

    qpos: Any
    qvel: Any
    places: Any  # of the anchor and the feet
    turn: Any  # the anchor's orientation
    frame: Any


class Errors(NamedTuple):
    """From the plan. The first four are those that a robot can measure."""

    turn: Any  # the plan's anchor, as seen from the robot's
    gyro: Any
    angles: Any
    speeds: Any
    velocity: Any  # the base's
    height: Any  # the anchor's
    feet: Any  # along the floor, they count from the anchor


def reward(errors: Errors, size: float) -> Any:
    """Where the robot has drifted to does not count, as it cannot know that. `size` is its own."""

    def near(error: Any, tolerance: float) -> Any:
        return jnp.exp(-jnp.sum(error.reshape(len(error), -1) ** 2, axis=1) / tolerance**2)

    return (
        1
        + near(errors.angles, 0.13 * errors.angles.shape[1] ** 0.5)
        + near(errors.turn, 0.3)
        + near(errors.velocity, 0.5)
        + 0.5 * near(errors.height, 0.043 * size)
        + 0.5 * near(errors.feet[..., :2], 0.14 * size)
        + 0.5 * near(errors.feet[..., 2], 0.035 * size)
    )


class Sensing:
    def __init__(self, reference: Reference) -> None:
        self.reference, model, dofs = reference, reference.robot.model, reference.dofs
        noise, offsets = disturbances.sensor_noise(model)
        turn = reference.robot.root_dofs[3:]
        self._noise = noise[np.r_[turn, model.nv + turn, dofs, model.nv + dofs]]
        self._largest_offsets, self.sensors = offsets[dofs], len(self._noise)
        places = reference.bodies["body_pos"][:, np.array([reference.anchor, *reference.feet]) - 1]
        plan = State(reference.qpos, reference.qvel, places, reference.anchor_turns, np.arange(len(places)))
        with on_cpu(x64=False):
            self._tables = jax.device_put((plan, inputs.balance_maps(reference)))
        self._compiled = jax.jit(self._sense, compiler_options=on_one_thread())

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        """Those of `_sense`, after its first."""
        with on_cpu(x64=False):
            return [np.asarray(result) for result in self._compiled(self._tables, *arguments)]

    def _sense(
        self,
        tables: tuple[State, Any],
        state: State,
        actions: Any,
        is_restarted: Any,
        frames: Any,
        noise: Any,
        offsets: Any,
        hidden: Any,
    ) -> tuple[Any, Any, Any]:
        """The rewards for reaching `state`, and then the actor's and the critic's inputs at `frames`.

        A world that is restarted is on the plan. `noise` is from 0 to 1, and `offsets` are from -1 to 1.
        """
        (plan, balance_maps), (count, joints) = tables, actions.shape
        errors = self._errors(state, jax.tree.map(lambda table: table[state.frame], plan))
        rewards = reward(errors, self.reference.robot.size)

        sizes = inputs.sizes(joints)
        exact = jnp.where(is_restarted[:, None], 0, jnp.hstack([*errors[:4], actions])) / sizes
        wrong = jnp.pad(self._noise * (2 * noise - 1), ((0, 0), (0, joints)))
        measured = (
            exact + (wrong + jnp.pad(self._largest_offsets * offsets, ((0, 0), (6, 2 * joints)))) / sizes
        )
        balance = jnp.stack([measured, exact], axis=1)[..., : self.sensors] @ balance_maps[frames]
        vectors = jnp.concatenate([4 * errors.velocity[:, None], 15 * errors.feet], axis=1)
        local = jnp.sum(vectors[..., None] * plan.turn[frames][:, None], axis=2).reshape(count, -1)
        unseen = jnp.where(
            is_restarted[:, None], 0, jnp.hstack([local, 20 * errors.height, 20 * errors.feet[..., 2]])
        )
        actor = jnp.hstack([measured, balance[:, 0]])
        critic = jnp.hstack([exact, balance[:, 1], unseen, hidden])
        return (
            rewards,
            actor.clip(-inputs.LARGEST, inputs.LARGEST),
            critic.clip(-inputs.LARGEST, inputs.LARGEST),
        )

    def _errors(self, state: State, wanted: State) -> Errors:
        reference, base = self.reference, self.reference.robot.root_dofs
        speeds, misses = state.qvel - wanted.qvel, state.places - wanted.places

        def between(row: int, column: int) -> Any:
            return jnp.sum(state.turn[..., row] * wanted.turn[..., column], axis=1)

        return Errors(
            turn=jnp.stack([between(2, 1), -between(2, 0), between(1, 0)], axis=1),
            gyro=speeds[:, base[3:]],
            angles=(state.qpos - wanted.qpos)[:, reference.joints],
            speeds=speeds[:, reference.dofs],
            velocity=speeds[:, base[:3]],
            height=misses[:, 0, 2:],
            feet=misses[:, 1:] - misses[:, :1] * np.array([1, 1, 0]),
        )
