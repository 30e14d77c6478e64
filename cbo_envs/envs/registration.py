"""Gymnasium ids."""

import gymnasium as gym

from cbo_envs.core.task import Task


def register(env_id: str, task: str | Task) -> None:
    """Make a task available to `gym.make` and `gym.make_vec` under `env_id`, such as "my/Arm-v0"."""
    if not isinstance(task, str | Task):
        raise TypeError(f"task must be a name, a MujocoTask or a JaxTask, got {type(task).__name__}.")
    gym.register(
        env_id,
        entry_point="cbo_envs.envs.single:TaskEnv",
        vector_entry_point="cbo_envs.envs.vector:TaskVectorEnv",
        kwargs={"task": task},
    )
