"""`python -m benchmarks.constraints`: `plan` with constraints, against hand-weighted L1 penalties."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import jax.numpy as jnp
import mujoco
import numpy as np
import typer

import cbo_envs
import cbo_plan
from cbo_bench.console import print_table
from cbo_envs import costs
from cbo_envs.models import menagerie

BUDGET, WEIGHTS = 20_000, (3, 30, 300, 3000, 30_000)
SLACK = 0.005  # for the rival alone: a penalty ends on its limit, as likely just outside as inside
BALL, BALL_RADIUS, GOAL = np.array([0.5, 0.0, 0.45]), 0.12, np.array([0.43, 0.35, 0.45])


def panda_past_a_ball(scene: str = "scene.xml", torque_share: float = 0.7) -> cbo_envs.MujocoTask:
    """The hand goes from one side of a keep-out ball to the other, with little motion and a share of its torques."""
    spec = mujoco.MjSpec.from_file(str(menagerie.locate(Path("franka_emika_panda", scene))))
    spec.worldbody.add_site(size=[BALL_RADIUS, 0, 0], pos=BALL, rgba=[0.9, 0.3, 0.2, 0.4])
    spec.option.iterations, spec.option.ls_iterations = 100, 50
    qpos = [-0.68, 0.1, 0, -1.67, 0, 1.77, -0.79, 0.04, 0.04]
    spec.add_key(name="beside", qpos=qpos, ctrl=[*qpos[:7], spec.actuators[-1].ctrlrange[1]])
    return cbo_envs.MujocoTask(
        spec,
        name="panda-past-a-ball",
        keyframe="beside",
        horizon=1.6,
        num_knots=8,
        interpolation="linear",
        max_timestep=0.01,
        running_cost=lambda state, control: jnp.sum(state.qvel[:7] ** 2),
        constraints=lambda state, control: {
            "zone": BALL_RADIUS + 0.08 - costs.distance(state.body("hand"), BALL),
            "torque": state.torque_excess(share=torque_share),
        },
        terminal_constraints=lambda state: {"goal": costs.distance(state.body("hand"), GOAL) - 0.01},
    )


def point_among_disks(disks: Any = ((2.0, 0.9, 0.6), (2.0, -0.7, 0.6))) -> cbo_envs.JaxTask:
    """A mass goes 4 m and stops, with the least effort. There is a way between the two disks, and one on each side."""
    x, y, radius = np.transpose(disks)
    return cbo_envs.JaxTask(
        lambda state, force, dt: state + dt * jnp.concatenate([state[2:] + dt * force / 2, force]),
        np.zeros(4),
        name="point-among-disks",
        nu=2,
        horizon=4,
        num_knots=10,
        max_timestep=0.1,
        bounds=(-5, 5),
        running_cost=lambda state, force: jnp.sum(force**2),
        constraints=lambda state, force: {"disks": radius - jnp.hypot(state[0] - x, state[1] - y)},
        terminal_constraints=lambda state: {
            "goal": costs.distance(state[:2], np.array([4, 0])) - 0.05,
            "rest": costs.distance(state[2:]) - 0.1,
        },
    )


def gentle_hopper() -> cbo_envs.Task:
    """`hopper-goal` over a metre, with slow joints and a torso that stays upright."""

    def limits(state: cbo_envs.MujocoState, control: Any) -> dict[str, Any]:
        speeds = dict.fromkeys(("thigh_joint", "leg_joint", "foot_joint"), 4.0)
        return {"speed": state.speed_excess(speeds), "pitch": jnp.abs(state.qpos[2]) - 0.15}

    return cbo_envs.make_task("hopper-goal", horizon=2.5, num_knots=25, goal_distance=1.0, constraints=limits)


TASKS: dict[str, Callable[[], cbo_envs.Task]] = {
    "panda": panda_past_a_ball,
    "point": lambda: point_among_disks([(2.0, 0.2, 0.8)]),
    "hopper": gentle_hopper,
}


def hand_weighted(problem: cbo_envs.Problem, weight: float) -> cbo_envs.Problem:
    return problem.with_penalties(dict.fromkeys(problem.task.constraint_names, weight))


def _summary(
    problem: cbo_envs.Problem, searched: cbo_envs.Problem, seeds: int, slack: float = 0.0
) -> tuple[int, float]:
    """The plans that are feasible, and their median cost."""
    plans = [cbo_plan.plan(searched, seed=seed, max_evals=BUDGET).x for seed in range(seeds)]
    found = [
        rollout.cost for rollout in map(problem.rollout, plans) if max(rollout.violations.values()) <= slack
    ]
    return len(found), float(np.median(found)) if found else np.inf


def main(
    seeds: Annotated[int, typer.Option(min=1)] = 10,
    rival_seeds: Annotated[int, typer.Option(min=1, help="For each weight.")] = 3,
) -> None:
    warnings.filterwarnings("ignore", "No feasible plan")
    rows = []
    for name, make in TASKS.items():
        print(f"{name} ...", file=sys.stderr)
        problem = cbo_envs.make_problem(make())
        feasible, cost = _summary(problem, problem, seeds)
        by_hand = {
            weight: _summary(problem, hand_weighted(problem, weight), rival_seeds, SLACK)
            for weight in WEIGHTS
        }
        weight = min(by_hand, key=lambda one: by_hand[one][1])
        rival = [f"{weight:,}", f"{by_hand[weight][0]} of {rival_seeds}", f"{by_hand[weight][1]:.3g}"]
        rows.append([name, f"{feasible} of {seeds}", f"{cost:.3g}", *rival])
    header = ("Task", "Feasible", "Median cost", "Best weight by hand", "Feasible", "Median cost")
    print_table(f"Constraints, in {BUDGET:,} rollouts", header, rows)


if __name__ == "__main__":
    typer.run(main)
