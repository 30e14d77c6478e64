"""`make hands`: `panda-pick` under `plan`, `leap-cube` under `Controller`, and a planning step of judo beside ours."""

import subprocess
import time
from pathlib import Path
from typing import Annotated, Any

import mujoco
import numpy as np
import typer

import cbo_envs
import cbo_plan
from cbo_bench.speed.timing import machine
from cbo_envs.core.mujoco_fields import data_at, state_of

GOALS, SECONDS, INTERVAL = 5, 40.0, 0.05
BUDGET = None  # that of `plan`
JUDO_SIZE = {"iterations": 1, "population": 32, "lookahead": 1.0, "sigma0": 0.6}
_JUDO = """
import statistics, timeit
from judo.controller import make_controller
print(statistics.median(timeit.repeat(make_controller("leap_cube", "mppi").update_action, number=1, repeat=20)))
"""


def pick(seed: int) -> tuple[bool, bool, float, float, float]:
    """Whether x0 and the plan succeed, the ratio of their costs, the seconds, and the share that executes."""
    problem, started = cbo_envs.make_problem("panda-pick", seed), time.perf_counter()
    found = cbo_plan.plan(problem, seed=seed, max_evals=BUDGET)
    seconds, first = time.perf_counter() - started, problem.rollout(problem.x0)
    share = cbo_plan.evaluate(problem, cbo_plan.stabilize(problem, found.x), seed=seed).share
    return (
        bool(first.success),
        bool(problem.rollout(found.x).success),
        found.cost / first.cost,
        seconds,
        share,
    )


def turn(seed: int, settings: dict[str, Any], seconds: float) -> tuple[int, bool, float]:
    """The goals reached in a row, whether the cube fell, and the median seconds of planning."""
    problem, rng = cbo_envs.make_problem("leap-cube", seed), np.random.default_rng([seed, 1])
    task: Any = problem.task
    controller, data = (
        cbo_plan.Controller(problem, INTERVAL, seed=seed, **settings),
        data_at(task.model, problem.start),
    )
    reached, times = 0, []
    while reached < GOALS and data.time < seconds and task.is_in_hand(state_of(data)):
        started = time.perf_counter()
        data.ctrl = controller.act(data)
        times.append(time.perf_counter() - started)
        mujoco.mj_step(task.model, data, round(INTERVAL / task.timestep))
        if task.ended_well(state_of(data)):
            reached, data.mocap_quat = reached + 1, task.start(rng)["mocap_quat"]
    return reached, not task.is_in_hand(state_of(data)), float(np.median(times))


def main(
    seeds: Annotated[int, typer.Option(min=1)] = 10,
    judo: Annotated[Path | None, typer.Option(help="A Python that has judo-rai.")] = None,
) -> None:
    print(f"On {machine()}")
    by_x0, solved, ratios, seconds, shares = np.transpose([pick(seed) for seed in range(seeds)])
    print(
        f"panda-pick: {solved.sum():.0f} of {seeds} plans succeed, and {by_x0.sum():.0f} of their x0. They cost "
        f"{np.median(ratios):.2f} of that, take {np.median(seconds):.0f} s, "
        f"and execute on {shares.mean():.0%} of plants under a robot's conditions.",
        flush=True,
    )
    recipe = cbo_envs.listings()["leap-cube"].control_recipe["settings"]
    reached, fell, steps = np.transpose([turn(seed, recipe, SECONDS) for seed in range(seeds)])
    print(
        f"leap-cube: {np.sum(reached == GOALS)} of {seeds} reach {GOALS} goals within {SECONDS:g} s, "
        f"and {fell.sum():.0f} "
        f"drop the cube. Goals: {reached.astype(int).tolist()}. Planning takes {1000 * np.median(steps):.0f} ms."
    )
    if judo is not None:
        theirs = float(subprocess.run([judo, "-c", _JUDO], capture_output=True, text=True, check=True).stdout)
        ours = turn(0, JUDO_SIZE, 1.0)[2]
        print(
            f"32 rollouts of 100 steps, each on its own scene: judo {1000 * theirs:.0f} ms, we {1000 * ours:.0f} ms."
        )


if __name__ == "__main__":
    typer.run(main)
