"""`python -m benchmarks.limits`: `plan` with no settings under `Limits`, and how its jumps execute."""

import time
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import jax.numpy as jnp
import mujoco
import numpy as np
import typer

import cbo_envs
import cbo_plan
from cbo_bench.speed.timing import machine
from cbo_envs import costs
from cbo_envs.models import menagerie
from cbo_envs.tasks.panda_pick import SPEED_LIMITS

LINKS = (*(f"link{number}" for number in range(1, 8)), "hand", "left_finger", "right_finger")
CLEARANCE, GOAL = 0.03, np.array([0.43, 0.35, 0.3])
FOLLOWED_PLANTS = 5


def panda_over_a_wall() -> cbo_envs.MujocoTask:
    """The hand goes from one side of a wall to the other, and comes to rest."""
    spec = mujoco.MjSpec.from_file(str(menagerie.locate(Path("franka_emika_panda/scene.xml"))))
    spec.worldbody.add_geom(
        name="wall", type=mujoco.mjtGeom.mjGEOM_BOX, size=[0.25, 0.02, 0.2], pos=[0.55, 0, 0.2]
    )
    qpos = [-0.68, 0.22, 0, -1.98, 0, 2.2, -0.79, 0.04, 0.04]
    spec.add_key(name="beside", qpos=qpos, ctrl=[*qpos[:7], 255])

    def clear(state: cbo_envs.MujocoState, control: Any) -> dict[str, Any]:
        return {"wall": CLEARANCE - jnp.stack([state.distance(link, "wall") for link in LINKS])}

    return cbo_envs.MujocoTask(
        spec,
        name="panda-over-a-wall",
        keyframe="beside",
        horizon=2.5,
        num_knots=10,
        max_timestep=0.01,
        running_cost=lambda state, control: jnp.sum(state.qvel[:7] ** 2),
        limits=cbo_envs.Limits(torque=0.9, speed=SPEED_LIMITS, at_rest=True),
        constraints=clear,
        terminal_constraints=lambda state: {"goal": costs.distance(state.body("hand"), GOAL) - 0.01},
    )


def execution(problem: cbo_envs.Problem, plan: np.ndarray, seed: int) -> str:
    plants = cbo_envs.Randomization.of_a_robot(problem.task.model, FOLLOWED_PLANTS)  # type: ignore[attr-defined]
    policy = cbo_plan.stabilize(problem, plan, seed=seed)
    gains = cbo_plan.evaluate(problem, policy, seed=seed)
    followed = cbo_plan.evaluate(problem, cbo_plan.follow(problem, policy, seed=seed), plants, seed=seed)
    return f"It executes on {gains.share:.0%} with gains, and on {followed.share:.0%} when followed."


def main(
    task: Literal["jump", "wall"],
    seeds: Annotated[int, typer.Option(min=1)] = 10,
    first_seed: int = 0,
    execute: bool = False,
) -> None:
    print(f"On {machine()}")
    warnings.filterwarnings("ignore", "No feasible plan")
    problem = cbo_envs.make_problem("go1-jump" if task == "jump" else panda_over_a_wall())
    for seed in range(first_seed, first_seed + seeds):
        started = time.perf_counter()
        found = cbo_plan.plan(problem, seed=seed)
        seconds, reason = time.perf_counter() - started, problem.why_infeasible(found.x)
        fails = "It fails the task's test." if problem.rollout(found.x).success is False else None
        outcome = reason or fails or f"It succeeds. {execution(problem, found.x, seed) if execute else ''}"
        print(
            f"Seed {seed}: {found.evaluations:,} rollouts, {seconds:.0f} s, cost {found.cost:.3g}. {outcome}",
            flush=True,
        )


if __name__ == "__main__":
    typer.run(main)
