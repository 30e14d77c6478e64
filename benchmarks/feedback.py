"""How often plans succeed on plants that are not their model: bare, with `stabilize`, and with `follow`.

Every figure is one of `cbo_plan.evaluate`. Plans are kept in a folder, so a second run only plays them.
"""

import dataclasses
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import cbo_bench
import cbo_envs
import cbo_plan
from cbo_bench.console import print_table
from cbo_bench.speed.timing import machine

CARTPOLE = "double-cartpole"
TASKS: dict[str, dict[str, Any]] = {
    CARTPOLE: {"backend": "mujoco"},
    **{name: {} for name in ("go1-trot", "unitree-g1-walk", "g1-walk")},
    **{name: {"stop_at": 2.5} for name in ("humanoid-walk", "walker-run")},
    **{name: {} for name in ("ant-goal", "hopper-goal", "cheetah-flip", "push-t", "arm-lift")},
}


# Exact sensors and no delay.
SIMULATED = cbo_envs.Randomization(mass=0.05, start_noise=0.01, substeps=2)


def _stored_plan(problem: cbo_envs.Problem, seed: int, budget: int, folder: Path) -> np.ndarray:
    name = problem.task.name
    if name == CARTPOLE:
        return np.asarray(cbo_bench.solve(name, seed=seed, out=folder / f"{name}-{seed}").plan)
    file = folder / f"{name}-{seed}-{budget}.npy"
    if not file.exists():
        np.save(file, cbo_plan.plan(problem, seed=seed, max_evals=budget).x)
    return np.load(file)


def _figures(problem: cbo_envs.Problem, plan: np.ndarray, runs: int, mpc_runs: int, seed: int) -> list[float]:
    """The shares in the order of the table's columns, and MPC's time over real time."""
    assert isinstance(problem.task, cbo_envs.MujocoTask)
    policy, model = cbo_plan.stabilize(problem, plan), problem.task.model
    robot, pushed = (cbo_envs.Randomization.of_a_robot(model, runs, pushes=flag) for flag in (False, True))

    def share(controller: Any, plants: cbo_envs.Randomization, samples: int = runs) -> float:
        return cbo_plan.evaluate(
            problem, controller, dataclasses.replace(plants, samples=samples), seed
        ).share

    figures = [share(policy, SIMULATED), share(plan, robot), share(policy, robot)]
    figures.append(share(policy, pushed) if pushed.push else np.nan)
    if figures[2] >= 0.9:
        return [*figures, np.nan, np.nan]
    follower, started = cbo_plan.follow(problem, policy), time.perf_counter()
    report = cbo_plan.evaluate(problem, follower, dataclasses.replace(robot, samples=mpc_runs), seed)
    return [
        *figures,
        report.share,
        (time.perf_counter() - started) / mpc_runs / np.ptp(report.first_run["time"]),
    ]


def main(
    only: Annotated[list[str] | None, typer.Option(help="A task's name. Repeatable.")] = None,
    plans: Annotated[int, typer.Option(min=1, help="For each task.")] = 2,
    runs: Annotated[int, typer.Option(min=1, help="For each plan.")] = 20,
    mpc_runs: Annotated[int, typer.Option(min=1, help="For each plan whose gains fall short of 90%.")] = 5,
    max_evals: Annotated[int, typer.Option(min=100)] = 20_000,
    folder: Annotated[Path, typer.Option(help="Where plans are kept.")] = Path("runs/feedback"),
) -> None:
    if unknown := set(only or ()) - set(TASKS):
        raise typer.BadParameter(f"{', '.join(sorted(unknown))}: choose from {', '.join(TASKS)}.")
    folder, rows = folder.expanduser(), []
    folder.mkdir(parents=True, exist_ok=True)
    for name in only or TASKS:
        figures = []
        for seed in range(plans):
            problem = cbo_envs.make_problem(name, seed=seed, **TASKS[name])
            if problem.rollout(plan := _stored_plan(problem, seed, max_evals, folder)).success:
                figures.append(_figures(problem, plan, runs, mpc_runs, seed))
        *shares, pace = np.ma.masked_invalid(figures or [[np.nan] * 6]).mean(axis=0).tolist()
        cells = ["" if one is None else f"{one:.0%}" for one in shares]
        rows.append([name, f"{len(figures)} of {plans}", *cells, "" if pace is None else f"{pace:.1f}"])
        print(*rows[-1], sep="  ", file=sys.stderr)
    header = (
        "Task",
        "Plans that succeed",
        "Gains, exact sensors",
        "Bare",
        "Gains",
        "Pushed",
        "follow",
        "Its time",
    )
    print_table(f"A robot's conditions, but for the first share, on {machine()}", header, rows)


if __name__ == "__main__":
    typer.run(main)
