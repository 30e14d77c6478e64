"""Tasks for trajectory optimization: batched costs, Gymnasium environments and pictures."""

from cbo_envs import costs, splines
from cbo_envs.core.jax_task import JaxTask
from cbo_envs.core.limits import Limits
from cbo_envs.core.mujoco_state import MujocoState
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import Task
from cbo_envs.core.waypoints import Waypoint, plan_through
from cbo_envs.envs.functional import FunctionalEnv
from cbo_envs.envs.policies.policy import ObservationPolicy, load_policy
from cbo_envs.envs.policies.problem import PolicyProblem
from cbo_envs.export.animation import open_viewer, render_plan, save_animation
from cbo_envs.export.sampling import export_trajectory, sample_trajectory
from cbo_envs.export.trajectory import Trajectory
from cbo_envs.models.randomization import Randomization
from cbo_envs.models.urdf.loading import load_urdf, urdf_speed_limits
from cbo_envs.problems.playback import Rollout
from cbo_envs.problems.prefix import Prefix
from cbo_envs.problems.problem import Problem
from cbo_envs.problems.registry import available, listings, make_problem, make_task, register
from cbo_envs.support import migrations as _migrations

__all__ = [
    "FunctionalEnv",
    "JaxTask",
    "Limits",
    "MujocoState",
    "MujocoTask",
    "ObservationPolicy",
    "PolicyProblem",
    "Prefix",
    "Problem",
    "Randomization",
    "Rollout",
    "Task",
    "Trajectory",
    "Waypoint",
    "available",
    "costs",
    "export_trajectory",
    "listings",
    "load_policy",
    "load_urdf",
    "make_problem",
    "make_task",
    "open_viewer",
    "plan_through",
    "register",
    "render_plan",
    "sample_trajectory",
    "save_animation",
    "splines",
    "urdf_speed_limits",
]

_migrations.add_moved_modules()
for _listing in listings().values():
    register(_listing.env_id, _listing.name)
