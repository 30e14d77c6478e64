"""`python -m benchmarks.niching`: the share of global optima found, on functions of CEC 2013's niching suite.

Every method has the same budget and bounds. An optimum counts if a method returns a point in it whose value is within
`ACCURACY`. Needs the extra `benchmarks`.
"""

import sys
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import typer

import cbo_opt
from cbo_bench.console import print_table
from cbo_bench.speed.timing import machine

# By ioh's id: a name and the dimension.
FUNCTIONS = {
    1104: ("Himmelblau", 2),
    1106: ("Shubert", 2),
    1107: ("Vincent", 2),
    1110: ("Modified Rastrigin", 2),
    1112: ("Composition 2", 2),
    1109: ("Vincent", 3),
    1116: ("Composition 3", 5),
    1118: ("Composition 3", 10),
    1120: ("Composition 4", 20),
}
ACCURACY = 0.01
# CBXpy has no one default for all, so on each function it gets the best of these kernel widths, chosen afterwards.
CBX_WIDTHS, CBX_PARTICLES = (0.01, 0.03, 0.1), 128

Cost = Callable[[np.ndarray], np.ndarray]


def _polarized(cost: Cost, dimension: int, budget: int, seed: int) -> list[np.ndarray]:
    start = np.full(dimension, 0.5)
    return [
        cbo_opt.minimize(
            cost, start, 0.3, "cbo-polarized", bounds=(0, 1), max_evals=budget, seed=seed
        ).optima[0]
    ]


def _restarted_cma(cost: Cost, dimension: int, budget: int, seed: int) -> list[np.ndarray]:
    """From random points, with its default population, which finds more optima than a growing one."""
    import cma

    rng, found = np.random.default_rng(seed), []
    while budget > 0:
        options = {
            "bounds": [0, 1],
            "tolfun": ACCURACY / 10,
            "verbose": -9,
            "seed": int(rng.integers(1, 2**31)),
        }
        run = cma.CMAEvolutionStrategy(rng.uniform(size=dimension), 0.1, options)
        while not run.stop() and (budget := budget - run.popsize) >= 0:
            points = run.ask()
            run.tell(points, cost(np.array(points)).tolist())
        found += [run.best.x] if run.countevals else []
    return [np.array(found)]


def _polar_cbo(cost: Cost, dimension: int, budget: int, seed: int) -> list[np.ndarray]:
    from cbx.dynamics import PolarCBO

    found = []
    for width in CBX_WIDTHS:
        dynamic = PolarCBO(
            lambda points: cost(points[0])[None],
            f_dim="3D",
            check_f_dims=False,
            x=np.random.default_rng(seed).uniform(size=(1, CBX_PARTICLES, dimension)),
            kappa=width * np.sqrt(dimension / 2),
            noise="anisotropic",
            dt=0.1,
            sigma=2.0,
            alpha=30.0,
            kernel_factor_mode="const",
            seed=seed,
            verbosity=0,
            track_args={"names": []},
            post_process=lambda dynamic: np.clip(dynamic.x, 0, 1, out=dynamic.x),
        )
        for _ in range(budget // CBX_PARTICLES):
            dynamic.step()
        found.append(dynamic.x[0])
    return found


METHODS = {"cbo-polarized": _polarized, "CBXpy's PolarCBO": _polar_cbo, "pycma, restarts": _restarted_cma}


def shares_found(method: Any, number: int, budget: int, seed: int) -> list[float]:
    """For each of the method's settings."""
    import ioh

    dimension = FUNCTIONS[number][1]
    problem = ioh.problem.CEC2013.create(number, 1, dimension)
    low, width = problem.bounds.lb, problem.bounds.ub - problem.bounds.lb
    optima, best = np.array([optimum.x for optimum in problem.optima]), problem.optimum.y

    def cost(points: np.ndarray) -> np.ndarray:
        return best - np.array(problem(low + width * np.clip(points, 0, 1)))

    def share(points: np.ndarray) -> float:
        good = low + width * points[cost(points) < ACCURACY]
        return len(set(np.linalg.norm(good[:, None] - optima, axis=2).argmin(axis=1))) / len(optima)

    return [share(points) for points in method(cost, dimension, budget, seed)]


def main(
    seeds: Annotated[int, typer.Option(min=1)] = 3,
    budget: Annotated[int, typer.Option(min=1000)] = 50_000,
) -> None:
    rows = []
    for number, (name, dimension) in FUNCTIONS.items():
        print(f"{name}, {dimension} dimensions ...", file=sys.stderr)
        shares = [
            [shares_found(method, number, budget, seed) for seed in range(seeds)]
            for method in METHODS.values()
        ]
        rows.append([name, dimension, *(f"{np.mean(own, axis=0).max():.0%}" for own in shares)])
    print_table(
        f"Optima found in {budget:,} evaluations, on {machine()}", ["Function", "Dimensions", *METHODS], rows
    )


if __name__ == "__main__":
    typer.run(main)
