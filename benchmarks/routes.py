"""`python -m benchmarks.routes`: three ways to find all routes past two disks, at an equal budget."""

from collections.abc import Callable
from typing import Annotated

import jax.numpy as jnp
import numpy as np
import typer

import cbo_envs
import cbo_opt
import cbo_plan
from benchmarks.constraints import point_among_disks
from cbo_bench.console import print_table

BUDGET, RESTARTS, NEAR = 60_000, 6, 1.05
CENTRES = (-0.7, 0.9)  # of the disks, across the way


def _problem() -> cbo_envs.Problem:
    """The constraints are costs here, so that all three methods can search it."""
    task = point_among_disks()
    return cbo_envs.make_problem(
        task.replace(
            constraints=None,
            terminal_constraints=None,
            running_cost=lambda state, force: (
                jnp.sum(force**2)
                + 200 * jnp.sum(jnp.maximum(task.running_constraints(state, force)["disks"], 0))
            ),
            terminal_cost=lambda state: 50 * jnp.sum((state - np.array([4, 0, 0, 0])) ** 2),
        )
    )


def route_of(problem: cbo_envs.Problem, plan: np.ndarray) -> int:
    states = problem.rollout(plan).states
    return int(np.searchsorted(CENTRES, states[np.abs(states[:, 0] - 2).argmin(), 1]))


def _own_optima(problem: cbo_envs.Problem) -> list[float]:
    """By pycma, from a plan that was made for each route."""
    times, costs = np.linspace(0, 1, problem.shape[0]), []
    for side in (-1, 0, 1):
        x0 = np.column_stack([1.5 - 3 * times, side * 1.9 * np.cos(2 * np.pi * times)])
        found = cbo_opt.minimize(problem.cost, x0, 0.02, "pycma", max_evals=BUDGET // 4, population=32)
        assert route_of(problem, found.x) == side + 1
        costs.append(found.cost)
    return costs


def _particles(problem: cbo_envs.Problem, seed: int) -> list[np.ndarray]:
    result = cbo_opt.minimize(
        problem.cost,
        problem.x0,
        problem.sigma0,
        "cbo-polarized",
        bounds=problem.bounds,
        max_evals=BUDGET,
        seed=seed,
    )
    return list(result.optima[0][:20])


METHODS: dict[str, Callable[[cbo_envs.Problem, int], list[np.ndarray]]] = {
    "plan_many": lambda problem, seed: [
        one.x for one in cbo_plan.plan_many(problem, 3, max_evals=BUDGET, seed=seed)
    ],
    "Restarts of plan": lambda problem, seed: [
        cbo_plan.plan(problem, max_evals=BUDGET // RESTARTS, seed=RESTARTS * seed + run).x
        for run in range(RESTARTS)
    ],
    "cbo-polarized": _particles,
}


def main(
    seeds: Annotated[int, typer.Option(min=1)] = 10, rival_seeds: Annotated[int, typer.Option(min=1)] = 3
) -> None:
    problem, rows = _problem(), []
    optima = np.array(_own_optima(problem))
    for name, method in METHODS.items():
        counts = []
        for seed in range(seeds if name == "plan_many" else rival_seeds):
            plans = method(problem, seed)
            routes = np.array([route_of(problem, plan) for plan in plans])
            counts.append(len(set(routes[problem.cost(np.array(plans)) < NEAR * optima[routes]])))
        rows.append([name, f"{counts.count(3)} of {len(counts)}", f"{np.mean(counts):.1f}"])
    print_table(
        f"Routes within 5% of their own optima, in {BUDGET:,} rollouts", ("Method", "All three", "Mean"), rows
    )


if __name__ == "__main__":
    typer.run(main)
