"""What the optimizers themselves cost."""

import importlib.util
import time
from collections.abc import Iterator

import jax
import numpy as np

import cbo_envs
import cbo_opt
from cbo_bench.speed.timing import Figure, Work, speedup

POPULATION, DIMENSION = 1000, 200


def _nearly_free_cost(x: np.ndarray) -> np.ndarray:
    return np.sin(x[..., 0])


def ask_and_tell(method: str, population: int = POPULATION) -> Work:
    optimizer = cbo_opt.make(method, np.zeros(DIMENSION), 1.0, population=population, max_evals=10**9)
    x = optimizer.ask()

    def iterate() -> None:
        nonlocal x
        optimizer.tell(x, _nearly_free_cost(x))
        x = optimizer.ask()

    return Work(iterate)


def _cbxpy() -> Work:
    from cbx.dynamics import CBO

    size = {"N": POPULATION, "d": DIMENSION}
    return Work(CBO(_nearly_free_cost, f_dim="3D", noise="anisotropic", sigma=1.0, verbosity=0, **size).step)


def _bare_pycma() -> Work:
    import cma

    options = {"popsize": POPULATION, "verbose": -9, "verb_log": 0, "seed": 1}
    strategy = cma.CMAEvolutionStrategy(np.zeros(DIMENSION), 1.0, options)

    def iterate() -> None:
        x = strategy.ask()
        strategy.tell(x, _nearly_free_cost(np.array(x)).tolist())

    return Work(iterate)


def overheads(repeats: int) -> Iterator[Figure]:
    for method, rival, make_rival in (("cbo", "cbx", _cbxpy), ("cbo-adaptive", "cma", _bare_pycma)):
        what = f"{method} ask and tell, {POPULATION} × {DIMENSION} / the package {rival}"
        if importlib.util.find_spec(rival):
            yield speedup(what, ask_and_tell(method), make_rival(), repeats, "iterations")
        else:
            yield Figure(what, [np.nan], "", "needs cbo-robotics[benchmarks]")


def paper_methods() -> tuple[str, ...]:
    """The paper's CMA-ES is that of evosax, which is an extra."""
    return "cbo", "evosax:CMA_ES" if importlib.util.find_spec("evosax") else "pycma", "mppi"


def iteration_times(
    problem: cbo_envs.Problem, method: str, population: int, iterations: int
) -> tuple[float, list[float]]:
    """Milliseconds: what two first iterations spend on compiling, and each later one, rollouts included."""
    if method not in cbo_opt.NATIVE:
        cbo_opt.make(method, np.zeros(2), 1.0)  # imports are not compilation
    moments = [time.perf_counter()]
    optimizer = cbo_opt.make(method, problem.x0, problem.sigma0, population=population)
    for _ in range(2 + iterations):
        x = optimizer.ask()
        optimizer.tell(x, problem.cost(x))
        moments.append(time.perf_counter())
    first, second, *later = (1000 * np.diff(moments)).tolist()
    return max(0.0, first + second - 2 * float(np.mean(later))), later


def paper_table(repeats: int) -> Iterator[Figure]:
    """The paper's runtime table: one iteration on 1000 cartpole plans, rollouts included."""
    problem = cbo_envs.make_problem("double-cartpole")
    for method in paper_methods():
        jax.clear_caches()
        compiling, later = iteration_times(problem, method, POPULATION, 15 * repeats)
        detail = (
            f"compile {compiling:,.0f} ms, mean {np.mean(later):.1f} ms, deviation {np.std(later):.1f} ms"
        )
        yield Figure(f"{method}: an iteration on {POPULATION} cartpole plans", later, " ms", detail=detail)
