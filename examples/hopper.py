"""Gymnasium's hopper as a task: go forward, and stay up."""

from importlib import resources

import jax.numpy as jnp

import cbo_envs


def running_cost(state, control):
    height, pitch = state.joint("rootz").qpos[0], state.joint("rooty").qpos[0]
    return {
        "posture": 20 * jnp.minimum(height - 1.0, 0) ** 2 + pitch**2,
        "effort": 0.01 * jnp.sum(control**2),
    }


task = cbo_envs.MujocoTask(
    str(resources.files("gymnasium") / "envs/mujoco/assets/hopper.xml"),
    horizon=1.6,
    num_knots=16,
    max_timestep=0.01,
    running_cost=running_cost,
    terminal_cost=lambda state: {"progress": -state.joint("rootx").qpos[0]},
    name="hopper",
)
