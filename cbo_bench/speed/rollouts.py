"""Rollouts against their plain counterparts."""

from collections.abc import Iterator

import mujoco
import numpy as np
from mujoco.batch import Batch

import cbo_envs
from cbo_bench.speed.timing import Figure, Work, speedup
from cbo_envs.support import mujoco_log
from cbo_envs.support.runtime import num_threads

PLANS = 1024
BARE_PLANS = 256  # C MuJoCo's rate does not rise past this, and each timing would take seconds


def random_plans(problem: cbo_envs.Problem, count: int) -> np.ndarray:
    """An optimizer's first population."""
    plans = problem.x0 + problem.sigma0 * np.random.default_rng(0).normal(size=(count, *problem.shape))
    return plans if problem.bounds is None else plans.clip(*problem.bounds)


def scoring(problem: cbo_envs.Problem, count: int) -> Work:
    plans = random_plans(problem, count)
    return Work(lambda: problem.cost(plans), count)


def bare_batch(problem: cbo_envs.Problem, plans: int | np.ndarray) -> Work:
    """Only the physics, from the problem's start: no cost and no checks, on as many cores as we use."""
    plans = random_plans(problem, plans) if isinstance(plans, int) else plans
    task, count = problem.task, len(plans)
    assert isinstance(task, cbo_envs.MujocoTask)
    batch = Batch(task.untuned_model(), count, num_threads())

    def simulate() -> None:
        with mujoco_log.quiet():
            batch.reset(stage=mujoco.mjtStage.mjSTAGE_NONE)
            for field in ("qpos", "qvel", "act", "mocap_pos", "mocap_quat"):
                batch.bind(field)[...] = problem.start[field]
            for knot in range(task.num_knots):
                batch.ctrl = plans[:, knot]
                batch.step(nstep=task.steps_per_knot)

    return Work(simulate, count)


def simd_backends(repeats: int) -> Iterator[Figure]:
    tasks = {
        "G1, falling (σ 0.3)": cbo_envs.make_task("g1-humanoid"),
        "G1, calm (σ 0.03)": cbo_envs.make_task("g1-humanoid", sigma0=0.03),
        "g1-walk for 2 s, with its running cost": cbo_envs.make_task("g1-walk", horizon=2.0, num_knots=20),
        "walker-run, with its running cost": cbo_envs.make_task("walker-run"),
    }
    for title, task in tasks.items():
        for backend in ("auto", "simd32"):
            problem = cbo_envs.make_problem(task, backend=backend)
            what = f"{problem.backend}: {title}, {PLANS} plans / bare mujoco.batch"
            yield speedup(what, scoring(problem, PLANS), bare_batch(problem, BARE_PLANS), repeats)


def native_backends(repeats: int) -> Iterator[Figure]:
    cartpole, tunnel = map(cbo_envs.make_problem, ("double-cartpole", "tunnel"))
    # C MuJoCo's rate does not rise past a few hundred plans, and 5000 would take it ten seconds a timing.
    bare = bare_batch(cartpole, 500)
    for count in (5000, 1000):
        yield speedup(
            f"jax: cartpole, {count} plans / bare mujoco.batch", scoring(cartpole, count), bare, repeats
        )
    plans = random_plans(tunnel, 1000)
    numpy = Work(lambda: tunnel.task.independent_scores(tunnel.start, plans), 1000)
    yield speedup("jax: tunnel, 1000 plans / NumPy, on one core", scoring(tunnel, 1000), numpy, repeats)
    g1 = cbo_envs.make_problem("g1-humanoid", backend="mujoco")
    yield speedup("mujoco: G1, 256 plans / bare mujoco.batch", scoring(g1, 256), bare_batch(g1, 256), repeats)
