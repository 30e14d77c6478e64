"""What the commands print of `cbo_plan.evaluate`: how a plan fares on perturbed plants, with and without feedback."""

import dataclasses
from typing import Any

import numpy as np

import cbo_envs
import cbo_plan
from cbo_bench.console import print_table
from cbo_common import checks
from cbo_common.progress import stage
from cbo_envs import Randomization
from cbo_envs.core.task import State
from cbo_plan.evaluation.evaluating import conditions_for, mujoco_task_of
from cbo_plan.feedback.stabilizing import PLANTS

KEYS = [field.name for field in dataclasses.fields(Randomization) if field.name not in ("reduce", "tail")]
SAMPLES = 20
_KINDS = [[field] for field in ("mass", "friction", "gain", "center_of_mass", "start_noise", "substeps")]
_KINDS += [["rate", "latency"], ["sensor_noise", "rate"], ["push"]]


def conditions_from_flags(problem: cbo_envs.Problem, given: dict[str, Any]) -> Randomization:
    """A robot's conditions, with the changes of `--perturb`."""
    task = mujoco_task_of(problem)
    changes = {checks.choice("--perturb key", key, KEYS): value for key, value in given.items()}
    return conditions_for(task, "--perturb", vars(Randomization.of_a_robot(task.model, SAMPLES)) | changes)


def stabilize_and_print(
    problem: cbo_envs.Problem, plan: np.ndarray, given: dict[str, Any], seed: int
) -> cbo_plan.Policy:
    """In the task's own model, under each perturbation alone, and under all at once."""
    conditions, exact = conditions_from_flags(problem, given), Randomization(samples=1)
    with stage("Choosing gains"):
        worlds = dataclasses.replace(conditions, samples=PLANTS) if given.keys() - {"samples"} else None
        policy = cbo_plan.stabilize(problem, plan, worlds=worlds, seed=seed)
    cases = {"The task's own model": exact}
    for kind in _KINDS:
        if getattr(conditions, kind[0]) != getattr(exact, kind[0]) or (
            "latency" in kind and conditions.latency
        ):
            alone = Randomization(conditions.samples, **{field: getattr(conditions, field) for field in kind})
            cases[alone.in_words()[:1].upper() + alone.in_words()[1:]] = alone
    cases["All at once"], rows = conditions, []
    with stage("Playing on perturbed plants"):
        for label, plants in cases.items():
            reports = [cbo_plan.evaluate(problem, controller, plants, seed) for controller in (plan, policy)]
            rows.append(
                [
                    label,
                    *(
                        f"{np.median(one.costs):.3g}, {one.successes} of {one.trials} succeed"
                        for one in reports
                    ),
                ]
            )
    print(f"Gains: {policy.method}")
    print_table("Median costs", ("Plant", "Without feedback", "With feedback"), rows)
    print(f"With feedback, {reports[1]}")
    print_joints(reports[1])
    return policy


def print_joints(report: cbo_plan.Report) -> None:
    header = ("Joint", "Torque asked", "Its limit", "Saturated, s", "Top speed", "Largest step of command")
    rows = [[name, *(f"{figure:.3g}" for figure in joint)] for name, joint in report.joints.items()]
    print_table("The worst of these plants", header, rows)


def follow_on_plants(
    problem: cbo_envs.Problem, policy: cbo_plan.Policy, given: dict[str, Any], seed: int
) -> cbo_plan.Report:
    follower = cbo_plan.follow(problem, policy, seed=seed)
    return cbo_plan.evaluate(problem, follower, conditions_from_flags(problem, given), seed, progress=True)


def film(problem: cbo_envs.Problem, report: cbo_plan.Report, fps: float) -> tuple[np.ndarray, list[State]]:
    """The times and states of the first plant, over the task's horizon."""
    run = report.first_run
    times = run["time"] - run["time"][0]
    last = min(
        np.searchsorted(times, problem.task.horizon - 1e-9), np.isfinite(run["qpos"]).all(axis=1).sum() - 1
    )
    steps = np.unique(np.linspace(0, last, max(2, round(times[last] * fps) + 1)).round().astype(int))
    return times[steps], [
        problem.start | {field: values[step] for field, values in run.items()} for step in steps
    ]


def print_robustness(problem: cbo_envs.Problem, plan: np.ndarray, seed: int) -> None:
    """One line, for a task that has a MuJoCo model to perturb."""
    if not isinstance(problem.task, cbo_envs.MujocoTask):
        return
    try:
        with stage("Trying the plan on perturbed plants"):
            line = str(cbo_plan.stabilize(problem, plan, seed=seed).robustness)
    except ValueError as error:
        line = f"It was not tried on perturbed plants. {error}"
    print(line)
