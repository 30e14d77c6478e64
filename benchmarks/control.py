"""`python -m benchmarks.control [SEEDS]`: MPC on plain C MuJoCo plants, against real time."""

import copy
import dataclasses
import math
import sys
import time
from collections.abc import Callable
from importlib import resources
from typing import Annotated, Any

import jax.numpy as jnp
import mujoco
import numpy as np
import typer

import cbo_envs
import cbo_plan
from cbo_bench.console import print_table
from cbo_bench.speed.timing import machine
from cbo_common import checks
from cbo_envs.core.mujoco_fields import state_of

OPTIMIZERS = ("cbo-adaptive", "cem", "mppi")
PUSH_START, PUSH_SECONDS = 4.0, 0.2


@dataclasses.dataclass(frozen=True)
class Scenario:
    problem: Callable[[], cbo_envs.Problem]
    interval: float
    seconds: float
    succeeded: Callable[[Any, mujoco.MjData], Any] = lambda task, data: bool(task.ended_well(state_of(data)))
    mass_error: float = 0.0  # each body's mass and inertia is off by a factor from 1 ± this
    push: float = 0.0  # newtons, sideways
    pushed_body: str | int = 1
    gets_the_data: bool = False  # the whole MjData, with the push in it, in place of the time, qpos and qvel
    walks: bool = False  # if so, an episode ends when the base falls to half its height


def _reacher() -> cbo_envs.Problem:
    spec = mujoco.MjSpec.from_file(str(resources.files("gymnasium") / "envs/mujoco/assets/reacher.xml"))
    spec.delete(spec.body("target"))
    spec.worldbody.add_body(name="goal", mocap=True, pos=[0.0, 0.15, 0.01])

    def cost(state: cbo_envs.MujocoState, control: Any) -> Any:
        return 100 * jnp.sum((state.body("fingertip") - state.body("goal")) ** 2) + 0.1 * jnp.sum(control**2)

    return cbo_envs.make_problem(cbo_envs.MujocoTask(spec, horizon=0.3, num_knots=6, running_cost=cost))


def _cartpole() -> cbo_envs.Problem:
    options = cbo_envs.listings()["double-cartpole"].control_recipe["options"]
    return cbo_envs.make_problem("double-cartpole", horizon=1.0, num_knots=8, **options)


def walking(speed: float = 0.5, direction: float = 0.0) -> Scenario:
    """Success: after 10 s it is up, and within half a metre of the point that it follows."""
    heading = np.radians(direction)

    def problem() -> cbo_envs.Problem:
        return cbo_envs.make_problem("g1-walk", speed=speed, direction=direction, distance=100.0)

    def succeeded(task: Any, data: mujoco.MjData) -> bool:
        wanted = speed * (data.time - 0.45) * np.array([np.cos(heading), np.sin(heading)])
        return bool(data.qpos[2] > 0.65 and np.linalg.norm(data.qpos[:2] - wanted) < 0.5)

    return Scenario(problem, 0.04, 10.0, succeeded, mass_error=0.1, push=100.0, walks=True)


def _keeps_its_gait(task: Any, data: mujoco.MjData) -> bool:
    """It is level and at its height, and its mean speed is within 10% of the task's. The run-up loses half a second."""
    way = task.speed * (data.time - 0.5)
    is_up = abs(data.qpos[2] / task.gait.height - 1) < 0.15 and data.xmat[1, 8] > 0.9
    return bool(is_up and abs(data.qpos[0] / way - 1) < 0.1)


def real_robot(name: str) -> Scenario:
    return Scenario(
        lambda: cbo_envs.make_problem(name), 0.04, 10.0, _keeps_its_gait, mass_error=0.1, walks=True
    )


SCENARIOS = {
    "go1-trot": real_robot("go1-trot"),
    "unitree-g1-walk": real_robot("unitree-g1-walk"),
    "G1, 0.5 m/s, pushed": walking(),
    "G1, 0.4 m/s, torso pushed": dataclasses.replace(
        walking(0.4),
        succeeded=lambda _, data: data.qpos[2] > 0.65,
        pushed_body="torso_link",
        gets_the_data=True,
    ),
    "cartpole": Scenario(
        _cartpole, 0.04, 10.0, lambda _, data: np.abs(data.qpos[1:] - [np.pi, 0]).max() < 0.3
    ),
    "reacher": Scenario(
        _reacher,
        0.05,
        3.0,
        lambda _, data: np.linalg.norm(data.body("fingertip").xpos - data.body("goal").xpos) < 0.01,
    ),
    "ant": Scenario(lambda: cbo_envs.make_problem("ant-goal"), 0.05, 6.0),
    "T block": Scenario(lambda: cbo_envs.make_problem("push-t"), 0.1, 15.0),
}


def episode(
    scenario: Scenario, problem: cbo_envs.Problem, optimizer: str, seed: int, **settings: Any
) -> tuple[bool, list[float], mujoco.MjData]:
    """Whether it succeeded, the seconds of each planning step after the two that compile, and the last state."""
    controller = cbo_plan.Controller(problem, scenario.interval, optimizer, seed=seed, **settings)
    task: Any = problem.task
    model, rng = copy.copy(task.model), np.random.default_rng(seed)
    factors = 1 + scenario.mass_error * rng.uniform(-1, 1, model.nbody)
    model.body_mass[:] *= factors
    model.body_inertia[:] *= factors[:, None]
    substeps = math.ceil(scenario.interval / model.opt.timestep - 1e-9)
    model.opt.timestep = scenario.interval / substeps
    data = mujoco.MjData(model)
    mujoco.mj_setConst(model, data)
    mujoco.mj_resetData(model, data)
    data.qpos[:], seconds = problem.start["qpos"], []
    for _ in range(round(scenario.seconds / scenario.interval)):
        measured = (
            data if scenario.gets_the_data else {"time": data.time, "qpos": data.qpos, "qvel": data.qvel}
        )
        started = time.perf_counter()
        data.ctrl[:] = controller.act(measured)
        seconds.append(time.perf_counter() - started)
        is_pushed = PUSH_START <= data.time + 1e-9 < PUSH_START + PUSH_SECONDS
        data.body(scenario.pushed_body).xfrc_applied[1] = is_pushed * scenario.push * (-1) ** seed
        mujoco.mj_step(model, data, substeps)
        if scenario.walks and data.qpos[2] < problem.start["qpos"][2] / 2:
            break
    return bool(scenario.succeeded(task, data)), seconds[2:], data


def main(
    seeds: Annotated[int, typer.Argument(min=1)] = 10,
    only: Annotated[list[str] | None, typer.Option(help="A row's name. Repeatable.")] = None,
    rivals: bool = True,
) -> None:
    rows = []
    for name in only or SCENARIOS:
        scenario = SCENARIOS[checks.choice("row", name, SCENARIOS)]
        problem = scenario.problem()
        for optimizer in OPTIMIZERS if rivals else OPTIMIZERS[:1]:
            print(f"Controlling: {name}, {optimizer} ...", file=sys.stderr)
            runs = [episode(scenario, problem, optimizer, seed) for seed in range(seeds)]
            median, late = 1000 * np.percentile(np.concatenate([run[1] for run in runs]), [50, 95])
            times = (f"{value:.1f} ms" for value in (median, late, 1000 * scenario.interval))
            rows.append((name, optimizer, f"{sum(run[0] for run in runs)}/{seeds}", *times))
    print_table(
        f"Control on {machine()}", ("Task", "Optimizer", "Successes", "Median", "95%", "Interval"), rows
    )


if __name__ == "__main__":
    typer.run(main)
