"""`python -m benchmarks.spreads`: `plan` with no settings, against the best `sigma0` set by hand."""

from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
import typer

import cbo_envs
import cbo_plan
from cbo_bench.console import print_table
from cbo_envs import costs
from cbo_envs.models.model_files import load_model

ROBOTS = ("boston_dynamics_spot", "google_barkour_vb", "booster_t1")
BUDGET, SPREADS = 20_000, (0.06, 0.15, 0.4)


def walking(robot: str) -> cbo_envs.MujocoTask:
    """Three seconds at half a metre a second, upright and near the first keyframe's pose."""
    model = load_model(robot)
    home = model.key_qpos[0].copy()

    def cost(state: cbo_envs.MujocoState, control: Any) -> Any:
        pace = 0.5 * jnp.minimum(state.time / 0.5, 1) * np.array([1, 0, 0])
        moving = 4 * costs.squared_distance(state.qvel[:3], pace) + 0.02 * costs.squared_distance(
            state.qvel[3:6]
        )
        upright = 50 * (state.qpos[2] - home[2]) ** 2 + 20 * costs.squared_distance(state.qpos[4:7])
        return moving + upright + 0.1 * costs.squared_distance(state.qpos[7:], home[7:])

    return cbo_envs.MujocoTask(
        model,
        horizon=3,
        num_knots=30,
        interpolation="linear",
        max_timestep=0.005,
        keyframe=0,
        running_cost=cost,
    )


def main(seeds: Annotated[int, typer.Option(min=1)] = 3, first_seed: int = 0) -> None:
    def median_cost(problem: cbo_envs.Problem, **settings: Any) -> float:
        return float(
            np.median(
                [
                    cbo_plan.plan(problem, max_evals=BUDGET, seed=seed, **settings).cost
                    for seed in range(first_seed, first_seed + seeds)
                ]
            )
        )

    rows = []
    for robot in ROBOTS:
        problem = cbo_envs.make_problem(walking(robot))
        ours, by_hand = (
            median_cost(problem),
            [median_cost(problem, sigma0=one) for one in SPREADS],
        )
        rows.append([robot, *(f"{cost:.3g}" for cost in (ours, *by_hand)), f"{ours / min(by_hand):.2f}"])
    print_table(f"Costs at {BUDGET:,} rollouts", ("Robot", "No settings", *map(str, SPREADS), "Ratio"), rows)


if __name__ == "__main__":
    typer.run(main)
