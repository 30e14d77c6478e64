"""Our environments against Gymnasium's own."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from cbo_bench.speed.gymnasium_tasks import gymnasium_task
from cbo_bench.speed.timing import Figure, Work, speedup
from cbo_envs.envs.single import TaskEnv
from cbo_envs.envs.vector import TaskVectorEnv

GYMNASIUM_STEPS = 100


def _random_steps(env: Any) -> Work:
    """With the resets that they lead to."""
    actions = np.random.default_rng(0).uniform(-1, 1, (GYMNASIUM_STEPS, *env.action_space.shape))
    env.reset(seed=0)

    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if action.ndim == 1 and (terminated or truncated):
                env.reset()

    return Work(play, actions[..., 0].size)


def environments(repeats: int) -> Iterator[Figure]:
    for env_id in ("Hopper-v5", "HalfCheetah-v5"):
        task = gymnasium_task(env_id)
        pairs = {
            f"one {env_id} / Gymnasium's": (TaskEnv(task), gym.make(env_id)),
            f"64 × {env_id} on simd32 / its SyncVectorEnv": (
                TaskVectorEnv(task, 64, "simd32"),
                gym.make_vec(env_id, 64, "sync"),
            ),
        }
        for what, (ours, theirs) in pairs.items():
            yield speedup(what, _random_steps(ours), _random_steps(theirs), repeats, "steps")
