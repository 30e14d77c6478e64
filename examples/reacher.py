"""Gymnasium's two-link reacher as a task, with its target as a mocap body that can be moved."""

from importlib import resources

import jax.numpy as jnp
import mujoco

import cbo_envs

spec = mujoco.MjSpec.from_file(str(resources.files("gymnasium") / "envs/mujoco/assets/reacher.xml"))
spec.delete(spec.body("target"))
goal = spec.worldbody.add_body(name="goal", mocap=True, pos=[0.0, 0.15, 0.01])
goal.add_geom(size=[0.012, 0, 0], rgba=[0, 0.7, 0.3, 1], contype=0, conaffinity=0)


def running_cost(state, control):
    miss = state.body("fingertip") - state.body("goal")
    return {"distance": 100 * jnp.sum(miss**2), "effort": 0.1 * jnp.sum(control**2)}


task = cbo_envs.MujocoTask(spec, horizon=0.3, num_knots=6, running_cost=running_cost, name="reacher")
