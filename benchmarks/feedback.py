"""How often plans succeed on plants that are not their model: bare, with `stabilize`, and with `follow`.

`make feedback` runs `python -m benchmarks.feedback`. The plants are plain `mj_step` loops that share no
code with the trials by which gains are chosen. Plans are kept in a folder, so a second run only plays them.
"""

import copy
import sys
import time
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import mujoco
import numpy as np
import typer

import cbo_bench
import cbo_envs
import cbo_plan
from cbo_bench.console import print_table
from cbo_bench.speed.timing import machine
from cbo_envs.support import mujoco_log

CARTPOLE = "double-cartpole"
TASKS: dict[str, dict[str, Any]] = {
    CARTPOLE: {"backend": "mujoco"},
    **{name: {} for name in ("go1-trot", "unitree-g1-walk", "g1-walk")},
    **{name: {"stop_at": 2.5} for name in ("humanoid-walk", "walker-run")},
    **{name: {} for name in ("ant-goal", "hopper-goal", "cheetah-flip", "push-t", "arm-lift")},
}


class Plant(NamedTuple):
    mass: float = 0.05  # each body is this much lighter or heavier, at random
    start_noise: float = 0.01
    substeps: int = 2
    extra_seconds: float = 0.0  # after the plan's end
    period: float = 0.0  # if not 0, commands are held this long, and act a period late


ALL_AT_ONCE = Plant()
# What else a task's gains are tried on: a label, the plant, and the arguments of `stabilize`.
HARDER: dict[str, tuple[str, Plant, dict[str, Any]]] = {
    CARTPOLE: ("3 s after the end", Plant(extra_seconds=3.0), {}),
    "unitree-g1-walk": ("50 Hz, 20 ms late", Plant(period=0.02), {"rate": 50, "latency": 0.02}),
}


def final_state(problem: cbo_envs.Problem, actor: Any, plant: Plant, seed: int) -> mujoco.MjData:
    """`actor` is a plan, or has `act`."""
    task, rng = problem.task, np.random.default_rng(seed)
    assert isinstance(task, cbo_envs.MujocoTask)
    model = copy.copy(task.model)
    data = mujoco.MjData(model)
    factors = 1 + plant.mass * rng.choice([-1, 1], model.nbody)
    model.body_mass[:] *= factors
    model.body_inertia[:] *= factors[:, None]
    model.opt.timestep /= plant.substeps
    mujoco.mj_setConst(model, data)
    for field in problem.start.keys() & set(dir(data)):
        setattr(data, field, problem.start[field])
    mujoco.mj_integratePos(model, data.qpos, rng.normal(size=model.nv), plant.start_noise)
    data.qvel += plant.start_noise * rng.normal(size=model.nv)
    plan = getattr(actor, "plan", actor)
    controls = np.concatenate([task.knot_controls(plan, knot) for knot in range(task.num_knots)])
    hold, waiting = round(plant.period / model.opt.timestep), controls[0]
    for step in range(round((task.horizon + plant.extra_seconds) / model.opt.timestep)):
        if actor is plan:
            data.ctrl = controls[min(step // plant.substeps, len(controls) - 1)]
        elif not hold:
            data.ctrl = actor.act(data)
        elif step % hold == 0:
            data.ctrl, waiting = waiting, actor.act(data)
        mujoco.mj_step(model, data)
    mujoco.mj_forward(model, data)
    return data


def succeeds(problem: cbo_envs.Problem, data: mujoco.MjData) -> bool:
    """By the task's `ended_well`. The cartpole has none, and its whole cost is that of its final state."""
    if data.warning.number.any():
        return False
    if problem.task.name == CARTPOLE:
        (x, _, z), cart = data.site("tip").xpos, data.qpos[0]
        return bool((z - 4) ** 2 + (x - cart) ** 2 + cart**2 + data.qvel @ data.qvel < 0.1)
    fields = problem.start.keys() & set(dir(data))
    return bool(problem.task.ended_well({field: np.asarray(getattr(data, field)) for field in fields}))


def share(problem: cbo_envs.Problem, actor: Any, plant: Plant, seeds: range) -> float:
    with mujoco_log.quiet():
        return float(np.mean([succeeds(problem, final_state(problem, actor, plant, seed)) for seed in seeds]))


def _stored_plan(problem: cbo_envs.Problem, seed: int, budget: int, folder: Path) -> np.ndarray:
    name = problem.task.name
    if name == CARTPOLE:
        return np.asarray(cbo_bench.solve(name, seed=seed, out=folder / f"{name}-{seed}").plan)
    file = folder / f"{name}-{seed}-{budget}.npy"
    if not file.exists():
        np.save(file, cbo_plan.plan(problem, seed=seed, max_evals=budget).x)
    return np.load(file)


def _figures(problem: cbo_envs.Problem, plan: np.ndarray, runs: range, mpc_runs: range) -> list[float]:
    """The shares with no feedback, gains and MPC; MPC's time over the plan's; and the share on the harder plant."""
    policy, followed, pace, harder = cbo_plan.stabilize(problem, plan), np.nan, np.nan, np.nan
    bare, with_gains = (share(problem, actor, ALL_AT_ONCE, runs) for actor in (plan, policy))
    if with_gains < 1:
        followers, started = (
            [cbo_plan.follow(problem, policy, seed=seed) for seed in mpc_runs],
            time.perf_counter(),
        )
        shares = [
            share(problem, one, ALL_AT_ONCE, mpc_runs[row : row + 1]) for row, one in enumerate(followers)
        ]
        followed, pace = (
            float(np.mean(shares)),
            (time.perf_counter() - started) / len(shares) / problem.task.horizon,
        )
    if problem.task.name in HARDER:
        _, plant, arguments = HARDER[problem.task.name]
        harder = share(
            problem, cbo_plan.stabilize(problem, plan, **arguments) if arguments else policy, plant, runs
        )
    return [bare, with_gains, followed, pace, harder]


def main(
    only: Annotated[list[str] | None, typer.Option(help="A task's name. Repeatable.")] = None,
    plans: Annotated[int, typer.Option(min=1, help="For each task.")] = 3,
    runs: Annotated[int, typer.Option(min=1, help="For each plan.")] = 20,
    mpc_runs: Annotated[int, typer.Option(min=1, help="For each plan whose gains ever fail.")] = 5,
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
                figures.append(
                    _figures(problem, plan, range(seed * runs, (seed + 1) * runs), range(mpc_runs))
                )
        *shares, pace, harder = np.ma.masked_invalid(figures or [[np.nan] * 5]).mean(axis=0).tolist()
        cells = ["" if one is None else f"{one:.0%}" for one in shares] + [
            "" if pace is None else f"{pace:.1f}"
        ]
        rows.append(
            [
                name,
                f"{len(figures)} of {plans}",
                *cells,
                "" if harder is None else f"{HARDER[name][0]}: {harder:.0%}",
            ]
        )
        print(*rows[-1], sep="  ", file=sys.stderr)
    header = ("Task", "Plans that succeed", "Bare", "stabilize", "follow", "Its time", "Gains alone")
    print_table(f"Masses off by 5%, start noise of 0.01 and half the time step, on {machine()}", header, rows)


if __name__ == "__main__":
    typer.run(main)
