"""How often plans succeed on plants that are not their model, with and without `cbo_plan.stabilize`.

`make feedback` runs `python -m cbo_bench.benchmarks.feedback`. The plants are plain `mj_step` loops that share no
code with the trials by which gains are chosen. Plans are kept in a folder, so a second run only plays them.
"""

import copy
import sys
import time
from pathlib import Path
from typing import Annotated, NamedTuple

import mujoco
import numpy as np
import typer

import cbo_bench
import cbo_envs
import cbo_plan
from cbo_bench.benchmarks.timing import machine
from cbo_bench.console import print_table
from cbo_envs.support import mujoco_log

CARTPOLE = "double-cartpole"
CONTACT_TASKS = (
    *("g1-walk", "humanoid-walk", "walker-run", "ant-goal"),
    *("hopper-goal", "cheetah-flip", "push-t", "arm-lift"),
)


class Plant(NamedTuple):
    mass: float = 0.0  # each body is this much lighter or heavier, at random
    start_noise: float = 0.0
    substeps: int = 1
    extra_seconds: float = 0.0  # after the plan's end


ALL_AT_ONCE = Plant(0.02, 0.01, 2)
CARTPOLE_PLANTS = {
    "The task's own": Plant(),
    "Masses off by 2%": Plant(mass=0.02),
    "Start noise of 0.01": Plant(start_noise=0.01),
    "Half the time step": Plant(substeps=2),
    "All three": ALL_AT_ONCE,
    "A tenth of the time step": Plant(substeps=10),
    "Masses off by 5%, noise of 0.05, half the step": Plant(0.05, 0.05, 2),
    "The task's own, 3 s after the plan's end": Plant(extra_seconds=3.0),
}


def final_state(
    problem: cbo_envs.Problem, policy: cbo_plan.Policy, plant: Plant, seed: int, *, feedback: bool
) -> mujoco.MjData:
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
    controls = np.concatenate([task.knot_controls(policy.plan, knot) for knot in range(task.num_knots)])
    for step in range(round((task.horizon + plant.extra_seconds) / model.opt.timestep)):
        data.ctrl = policy.act(data) if feedback else controls[min(step // plant.substeps, len(controls) - 1)]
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


def successes(problem: cbo_envs.Problem, policy: cbo_plan.Policy, plant: Plant, seeds: range) -> np.ndarray:
    """The share of runs that succeed, without and with feedback."""
    if not plant.mass and not plant.start_noise:
        seeds = seeds[:1]  # nothing is random
    ends = [
        [final_state(problem, policy, plant, seed, feedback=on) for on in (False, True)] for seed in seeds
    ]
    return np.mean([[succeeds(problem, data) for data in pair] for pair in ends], axis=0)


def _stored_plan(problem: cbo_envs.Problem, seed: int, folder: Path) -> np.ndarray:
    name = problem.task.name
    if name == CARTPOLE:
        return np.asarray(cbo_bench.solve(name, seed=seed, out=folder / f"{name}-{seed}").plan)
    file = folder / f"{name}-{seed}.npy"
    if not file.exists():
        result = cbo_plan.plan(problem, seed=seed, search_backend="simd32")
        np.save(file, result.x)
    return np.load(file)


def _measure(
    name: str, seeds: range, plants: list[Plant], runs: int, folder: Path
) -> tuple[np.ndarray, float]:
    """Shares `(plans, plants, 2)` for the plans that succeed in their model, and median seconds in `stabilize`."""
    shares, seconds = [], []
    for seed in seeds:
        problem = cbo_envs.make_problem(name, seed=seed, backend="mujoco" if name == CARTPOLE else "auto")
        plan = _stored_plan(problem, seed, folder)
        if not problem.rollout(plan).success:
            print(f"{name}, seed {seed}: the plan fails in its own model", file=sys.stderr)
            continue
        started = time.process_time()
        policy = cbo_plan.stabilize(problem, plan)
        seconds.append(time.process_time() - started)
        print(f"{name}, seed {seed}: {policy.method}", file=sys.stderr)
        own_runs = range(seed * runs, (seed + 1) * runs)
        with mujoco_log.quiet():
            shares.append([successes(problem, policy, plant, own_runs) for plant in plants])
    return np.array(shares), float(np.median(seconds)) if seconds else np.nan


def _print_cartpole(seeds: range, runs: int, folder: Path) -> None:
    shares, seconds = _measure(CARTPOLE, seeds, list(CARTPOLE_PLANTS.values()), runs, folder)
    rows = [
        [label, *(f"{share:.0%}" for share in (*of_plant.mean(axis=0), of_plant[:, 1].min()))]
        for label, of_plant in zip(
            CARTPOLE_PLANTS, shares.swapaxes(0, 1) if len(shares) else (), strict=False
        )
    ]
    title = (
        f"{CARTPOLE}: {len(shares)} of {len(seeds)} plans succeed; stabilize takes {seconds:.1f} CPU-seconds"
    )
    print_table(title, ("Plant", "Without feedback", "With feedback", "On the worst plan"), rows)


def _print_contacts(names: list[str], seeds: range, runs: int, folder: Path) -> None:
    rows = []
    for name in names:
        shares, seconds = _measure(name, seeds, [ALL_AT_ONCE], runs, folder)
        figures = [""] * 3
        if len(shares):
            figures = [*(f"{share:.0%}" for share in shares.mean(axis=0)[0]), f"{seconds:.1f}"]
        rows.append([name, f"{len(shares)} of {len(seeds)}", *figures])
    header = ("Task", "Plans that succeed", "Without feedback", "With feedback", "CPU-seconds")
    print_table("Masses off by 2%, start noise of 0.01 and half the time step", header, rows)


def main(
    only: Annotated[list[str] | None, typer.Option(help="A task's name. Repeatable.")] = None,
    cartpole_plans: Annotated[int, typer.Option(min=1)] = 10,
    contact_plans: Annotated[int, typer.Option(min=1, help="For each task.")] = 3,
    runs: Annotated[int, typer.Option(min=1, help="For each plan and random plant.")] = 20,
    first_seed: Annotated[int, typer.Option(min=0)] = 0,
    folder: Annotated[Path, typer.Option(help="Where plans are kept.")] = Path("runs/feedback"),
) -> None:
    names = only or [CARTPOLE, *CONTACT_TASKS]
    if unknown := set(names) - {CARTPOLE, *CONTACT_TASKS}:
        raise typer.BadParameter(
            f"{', '.join(sorted(unknown))}: choose from {CARTPOLE}, {', '.join(CONTACT_TASKS)}."
        )
    folder = folder.expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    print(f"On {machine()}")
    if CARTPOLE in names:
        _print_cartpole(range(first_seed, first_seed + cartpole_plans), runs, folder)
    if others := [name for name in names if name != CARTPOLE]:
        _print_contacts(others, range(first_seed, first_seed + contact_plans), runs, folder)


if __name__ == "__main__":
    typer.run(main)
