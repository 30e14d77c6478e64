"""The optimizers on BBOB, a suite that we did not write: `python -m benchmarks.bbob [DIMENSION ...]`.

Each function's result is stored in runs/bbob as it finishes, so the same command resumes. Needs the extras `benchmarks`
and `baselines`.
"""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import cbo_opt
from cbo_bench import names
from cbo_bench.jobs import records
from cbo_bench.speed.timing import machine

INSTANCES = (1,)  # also the seeds; defaults were chosen on instance 101
EVALUATIONS_PER_DIMENSION = 1000
TARGETS = np.logspace(2, -8, 51)
GROUPS = {
    "Separable": range(1, 6),
    "Moderate": range(6, 10),
    "Ill-conditioned": range(10, 15),
    "Multimodal": range(15, 20),
    "Weak structure": range(20, 25),
}
# CBXpy has no one default that suits all of BBOB, so it gets the best of these on instance 101.
CBX_GRID = [
    {"N": count, "dt": dt, "sigma": sigma}
    for count in (30, 100)
    for dt, sigma in ((0.01, 5.1), (0.1, 2.0), (0.1, 3.0), (0.3, 1.5), (0.3, 2.2))
]
METHODS: dict[str, dict[str, Any]] = {
    **{name: {"method": name} for name in ("cbo-adaptive", "cbo", "cbo-polarized", "mppi", "mppi-annealed")},
    **{name: {"method": name} for name in ("predictive-sampling", "cem", "icem", "cma", "pycma")},
    "cbo-adaptive, restarts": {"method": "cbo-adaptive", "restarts": True},
    "pycma, restarts": {"method": "pycma", "restarts": True},
    "pycma, diagonal": {"method": "pycma", "diagonal": True},
    # evosax knows no bounds, and stalls where clipping makes the cost flat. BBOB is defined outside the box too.
    "evosax:CMA_ES, clipped": {"method": "evosax:CMA_ES"},
    **{
        f"evosax:{name}": {"method": f"evosax:{name}", "bounds": None}
        for name in ("CMA_ES", "Sep_CMA_ES", "SNES", "DifferentialEvolution")
    },
}
# nevergrad takes about a millisecond a point, so it runs in 10 dimensions only.
SLOW_METHODS = {f"nevergrad:{name}": {"method": f"nevergrad:{name}"} for name in ("TwoPointsDE", "PSO")}


def _error(settings: dict[str, Any], function: int, dimension: int, instance: int) -> float:
    """The best cost above the optimum. Every method starts at 0 with a spread of 2."""
    import ioh

    problem = ioh.get_problem(
        function, instance=instance, dimension=dimension, problem_class=ioh.ProblemClass.BBOB
    )
    budget = EVALUATIONS_PER_DIMENSION * dimension
    if "method" in settings:
        limits = {"bounds": (-5, 5), "max_evals": budget, "target_cost": problem.optimum.y + TARGETS[-1] / 2}
        cbo_opt.minimize(
            lambda x: np.array(problem(x)), np.zeros(dimension), 2.0, seed=instance, **(limits | settings)
        )
    else:
        _run_cbx(problem, settings, budget, instance)
    if problem.state.evaluations > budget:  # by the suite's own count
        raise RuntimeError(f"{settings} went over its budget.")
    return float(problem.state.current_best.y - problem.optimum.y)


def _run_cbx(problem: Any, settings: dict[str, Any], budget: int, seed: int) -> None:
    """Anisotropic CBO, clipped to the box, with the consensus on the best particle as in the paper."""
    from cbx.dynamics import CBO

    x = 2 * np.random.default_rng(seed).normal(size=(1, settings["N"], problem.meta_data.n_variables))
    dynamic = CBO(
        lambda points: np.array(problem(points[0]))[None],
        f_dim="3D",
        check_f_dims=False,
        x=x.clip(-5, 5),
        noise="anisotropic",
        dt=settings["dt"],
        sigma=settings["sigma"],
        alpha=1e12,
        seed=seed,
        verbosity=0,
        track_args={"names": []},
        post_process=lambda dynamic: np.clip(dynamic.x, -5, 5, out=dynamic.x),
    )
    for _ in range(budget // settings["N"]):
        dynamic.step()


def _path(folder: Path, settings: dict[str, Any], dimension: int) -> Path:
    return folder / f"{names.slug(settings, dimension)}.json"


def _machines(stored: dict[str, Any]) -> list[str]:
    """Where a file's results were made: more than one place if it was resumed."""
    return list(stored.get("machines", ["an unknown machine and commit"]))


def _reached(
    folder: Path, settings: dict[str, Any], dimension: int, instances: tuple[int, ...]
) -> np.ndarray:
    """For each function, the share of the targets reached."""
    path = _path(folder, settings, dimension)
    stored = records.read_json(path) if path.exists() else {"errors": {}, "machines": []}
    errors, machines = stored["errors"], sorted({*_machines(stored), machine()})
    for instance in instances:
        for function in range(1, 25):
            if (key := f"f{function} i{instance}") not in errors:
                errors[key] = _error(settings, function, dimension, instance)
                record = {"settings": settings, "dimension": dimension, "errors": errors}
                records.write_json(path, record | {"machines": machines})
    table = np.array(
        [[errors[f"f{function} i{instance}"] for instance in instances] for function in range(1, 25)]
    )
    return (table[..., None] <= TARGETS).mean(axis=(1, 2))


def main(folder: Path, dimensions: list[int]) -> None:
    for dimension in dimensions:
        tuned = max(CBX_GRID, key=lambda settings: _reached(folder, settings, dimension, (101,)).mean())
        methods = {f"CBXpy {tuned}": tuned} | METHODS | (SLOW_METHODS if dimension <= 10 else {})
        shares = {
            label: _reached(folder, settings, dimension, INSTANCES) for label, settings in methods.items()
        }
        print(f"\n| {dimension} dimensions | All | {' | '.join(GROUPS)} |\n|---|{'--:|' * 6}")
        for label in sorted(shares, key=lambda label: -shares[label].mean()):
            cells = [
                shares[label].mean(),
                *(shares[label][np.array(group) - 1].mean() for group in GROUPS.values()),
            ]
            print(f"| {label} | {' | '.join(f'{cell:.0%}' for cell in cells)} |")
        files = [records.read_json(_path(folder, settings, dimension)) for settings in methods.values()]
        machines = sorted({name for stored in files for name in _machines(stored)})
        print(f"\nOn {'; and '.join(machines)}.", flush=True)


def _command(
    dimensions: Annotated[
        list[int] | None, typer.Argument(min=2, max=1000, help="Default: 10 and 40.")
    ] = None,
) -> None:
    main(Path("runs/bbob"), dimensions or [10, 40])


if __name__ == "__main__":
    typer.run(_command)
