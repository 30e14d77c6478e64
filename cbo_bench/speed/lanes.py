"""The simd backends against a bare `mujoco.batch` loop on the same cores."""

from collections.abc import Iterator
from importlib import resources
from typing import Any

import jax.numpy as jnp

import cbo_envs
from cbo_bench.speed.rollouts import bare_batch, scoring
from cbo_bench.speed.timing import Figure, speedup

PLANS = 1024
BARE_PLANS = 256  # C MuJoCo's rate does not rise past this, and each timing would take seconds


def _walking_cost(state: cbo_envs.MujocoState, control: Any) -> dict[str, Any]:
    return {
        "speed": (state.qvel[0] - 1) ** 2,
        "height": 10 * (state.body("torso")[2] - 1.2) ** 2,
        "posture": state.qpos[2] ** 2 + 1e-3 * jnp.sum(state.qvel[3:] ** 2),
        "effort": 0.01 * control @ control,
    }


def walker() -> cbo_envs.MujocoTask:
    """Gymnasium's walker2d as it ships, with a running cost."""
    file = resources.files("gymnasium") / "envs" / "mujoco" / "assets" / "walker2d.xml"
    return cbo_envs.MujocoTask(str(file), horizon=1.0, num_knots=10, running_cost=_walking_cost)


def _standing_cost(state: cbo_envs.MujocoState, control: Any) -> Any:
    height = (state.body("pelvis")[2] - 0.75) ** 2
    return (
        height + 0.1 * jnp.sum(state.qpos[7:] ** 2) + 1e-3 * jnp.sum(state.qvel**2) + 1e-3 * control @ control
    )


def g1_with_running_cost() -> cbo_envs.MujocoTask:
    g1: Any = cbo_envs.make_task("g1-humanoid")
    return cbo_envs.MujocoTask(
        g1.untuned_model(),
        horizon=2.0,
        num_knots=6,
        running_cost=_standing_cost,
        bounds=g1.bounds,
        sigma0=0.3,
    )


def simd_backends(repeats: int) -> Iterator[Figure]:
    tasks = {
        "G1, falling (σ 0.3)": cbo_envs.make_task("g1-humanoid"),
        "G1, calm (σ 0.03)": cbo_envs.make_task("g1-humanoid", sigma0=0.03),
        "G1, falling, with a running cost": g1_with_running_cost(),
        "walker2d, with a running cost": walker(),
    }
    for title, task in tasks.items():
        for backend in ("auto", "simd32"):
            problem = cbo_envs.make_problem(task, backend=backend)
            what = f"{problem.backend}: {title}, {PLANS} plans / bare mujoco.batch"
            yield speedup(what, scoring(problem, PLANS), bare_batch(problem, BARE_PLANS), repeats)
