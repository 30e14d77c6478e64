"""Gymnasium's locomotion environments as tasks: their models as they ship, and minus their rewards as the cost."""

from typing import Any

import gymnasium as gym
import jax.numpy as jnp
import numpy as np

import cbo_envs

# Each one's reward for staying up, the price of its controls, and the heights and the pitch at which it is up.
RULES = {
    "Hopper-v5": (1.0, 1e-3, (0.7, np.inf), 0.2),
    "HalfCheetah-v5": (0.0, 0.1, None, None),
    "Walker2d-v5": (1.0, 1e-3, (0.8, 2.0), 1.0),
}
STEPS = 1000


def gymnasium_task(env_id: str) -> cbo_envs.MujocoTask:
    """Its start noise is Gaussian, where Gymnasium's is mostly uniform, and a fall is seen between steps too."""
    env: Any = gym.make(env_id).unwrapped
    alive, price, heights, pitch = RULES[env_id]

    def has_fallen(state: cbo_envs.MujocoState) -> Any:
        assert heights is not None
        assert pitch is not None
        return (
            (state.qpos[1] <= heights[0]) | (state.qpos[1] >= heights[1]) | (jnp.abs(state.qpos[2]) >= pitch)
        )

    def observation(state: cbo_envs.MujocoState) -> Any:
        return jnp.concatenate(
            [state.qpos[1:], state.qvel if heights is None else jnp.clip(state.qvel, -10, 10)]
        )

    return cbo_envs.MujocoTask(
        env.model,
        name=env_id,
        horizon=STEPS * env.dt,
        num_knots=STEPS,
        running_cost=lambda state, control: (price * jnp.sum(control**2) - state.qvel[0] - alive) / env.dt,
        terminate=None if heights is None else has_fallen,
        termination_cost=0,
        observation=observation,
        start_noise=env._reset_noise_scale / 3**0.5,
        x0=0.0,
    )
