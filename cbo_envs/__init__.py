"""Tasks for trajectory optimization: batched costs, Gymnasium environments and pictures."""

from cbo_envs import splines
from cbo_envs.envs.functional import FunctionalEnv
from cbo_envs.envs.registration import BUILT_IN as _BUILT_IN
from cbo_envs.envs.registration import register
from cbo_envs.jax_task import JaxTask
from cbo_envs.mujoco_state import MujocoState
from cbo_envs.mujoco_task import MujocoTask
from cbo_envs.problem import Problem, Rollout
from cbo_envs.registry import available, make_problem, make_task
from cbo_envs.rendering.animation import render_plan, save_animation
from cbo_envs.robust import Randomization

__all__ = [
    "FunctionalEnv",
    "JaxTask",
    "MujocoState",
    "MujocoTask",
    "Problem",
    "Randomization",
    "Rollout",
    "available",
    "make_problem",
    "make_task",
    "register",
    "render_plan",
    "save_animation",
    "splines",
]

for _env_id, _task in _BUILT_IN.items():
    register(_env_id, _task)
