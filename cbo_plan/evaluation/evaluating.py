"""`evaluate`: plays a plan, or anything with `act`, on perturbed plants."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

import cbo_envs
from cbo_common import checks
from cbo_common.compile_cache import keep_compiled_code
from cbo_common.forks import refuse_in_fork
from cbo_common.progress import stage
from cbo_envs.closed_loop.feedback import MOTION_FIELDS, LinearFeedback
from cbo_envs.closed_loop.plants import Plants, Runs
from cbo_envs.closed_loop.reference import open_loop
from cbo_envs.core.task import State
from cbo_envs.envs.policies.episodes import observation_of
from cbo_plan.evaluation.joints import Joints
from cbo_plan.evaluation.report import Report
from cbo_plan.evaluation.trial import Trial

MAX_PLANTS, MAX_STEPS = 1000, 1_000_000
STREAM = 3  # of the seed. `stabilize` chooses its gains on another


class Measured(dict[str, Any]):
    """A state as a controller gets it: `state["qpos"]` and `state.qpos` are the same."""

    def __getattr__(self, field: str) -> Any:
        if field not in self:
            raise AttributeError(f"A measured state has no {field!r}, but: {', '.join(self)}.")
        return self[field]


def evaluate(
    problem: cbo_envs.Problem,
    controller: Any,
    plants: cbo_envs.Randomization | Mapping[str, Any] | None = None,
    seed: int = 0,
    *,
    in_lanes: bool = True,
    progress: bool = False,
) -> Report:
    """Play a controller on plants that differ from a MuJoCo task's model. docs/feedback.md says what a success is.

    Args:
        controller: a plan, or anything with `act(state)`. Any `reset()` of it is called before each plant.
        plants: by default a robot's conditions, without pushes: see `Randomization.of_a_robot`.
        in_lanes: let a plan or its gains run on many plants at once. Otherwise all is plain `mj_step`.
        progress: show a bar on standard error.
    """
    refuse_in_fork("evaluate")
    keep_compiled_code()
    task = mujoco_task_of(problem)
    spread = _at_the_controllers_rate(conditions_for(task, "plants", plants), controller, task)
    if (steps := task.num_knots * task.steps_per_knot * spread.substeps) > MAX_STEPS:
        raise ValueError(f"A plant would take {steps:,} physics steps; the limit is {MAX_STEPS:,}.")
    is_plan = not hasattr(controller, "act")
    feedback = (
        open_loop(task, problem.rollout(controller)) if is_plan else getattr(controller, "feedback", None)
    )
    has_gains = isinstance(feedback, LinearFeedback)
    reference = feedback if has_gains else getattr(getattr(controller, "policy", None), "feedback", None)
    if reference is not None and reference.qpos.shape != (steps // spread.substeps + 1, task.model.nq):
        raise ValueError("This controller was made for another task.")
    trial = Trial(problem, Plants(task, spread, [checks.whole("seed", seed, 0), STREAM]), reference)
    if isinstance(feedback, LinearFeedback):
        groups, needs_whole_state = trial.play([feedback], in_lanes=in_lanes), bool(feedback.gain.any())
    else:
        groups = _one_at_a_time(trial, controller)
        needs_whole_state = getattr(controller, "needs_whole_state", True)
    return _report(trial, groups, bool(needs_whole_state), progress)


def mujoco_task_of(problem: cbo_envs.Problem) -> cbo_envs.MujocoTask:
    if not isinstance(problem, cbo_envs.Problem):
        raise ValueError(f"problem must come from cbo_envs.make_problem, got {checks.shown(problem)}.")
    if not isinstance(problem.task, cbo_envs.MujocoTask):
        raise ValueError(
            f"{problem.task.name} is no MujocoTask, so it has no model to perturb or to find gains on."
        )
    problem.task.refresh()
    return problem.task


def conditions_for(task: cbo_envs.MujocoTask, option: str, given: Any) -> cbo_envs.Randomization:
    if given is None:
        return cbo_envs.Randomization.of_a_robot(task.model)
    spread = cbo_envs.Randomization.given_as(option, given)
    checks.whole(f"{option}.samples", spread.samples, maximum=MAX_PLANTS)
    spread.check_effects(task.model)
    return spread


def _at_the_controllers_rate(
    spread: cbo_envs.Randomization, controller: Any, task: cbo_envs.MujocoTask
) -> cbo_envs.Randomization:
    """One that counts on its own interval keeps it. Gains work at any rate, so theirs is only the default."""
    is_learned = isinstance(controller, cbo_envs.ObservationPolicy)
    interval = task.knot_interval if is_learned else getattr(controller, "control_interval", None)
    return dataclasses.replace(
        spread, rate=1 / interval if interval else spread.rate or getattr(controller, "rate", None)
    )


def _one_at_a_time(trial: Trial, controller: Any) -> Iterator[Runs]:
    problem, task, rate = trial.problem, trial.task, trial.plants.spread.rate
    act: Callable[[State], Any] = controller.act
    if isinstance(controller, cbo_envs.ObservationPolicy):
        act = lambda state: controller.act(observation_of(problem, state))  # noqa: E731

    def control(time: float, states: State) -> np.ndarray:
        measured = Measured({field: values[0].copy() for field, values in states.items()})
        measured["time"] = float(measured["time"])
        return checks.broadcast(
            "What act returned", np.nan_to_num(act(measured), nan=np.inf, posinf=np.inf), (1, task.nu)
        )

    start = problem.start | {"ctrl": problem.x0[0] if trial.reference is None else trial.reference.ctrl[0]}
    for plant in range(trial.plants.spread.samples):
        if hasattr(controller, "reset"):
            controller.reset()
        yield trial.plants.run(control, start, trial.seconds, rate and 1 / rate, [plant], in_lanes=False)


def _report(trial: Trial, groups: Iterable[Runs], needs_whole_state: bool, progress: bool) -> Report:
    plants, joints = trial.plants, Joints(trial.plants)
    first_run: State = {}
    failures, costs = [], []
    with stage("Playing on perturbed plants", plants.spread.samples, progress) as current:
        for runs in groups:
            scores = trial.scores(runs, with_costs=True)
            terms = trial.terms(scores)
            costs.append(
                sum(factor * terms[name] for name, factor in trial.problem.weights.items() if factor)
            )
            for run, failure in enumerate(trial.failures(runs, scores)):
                failures += [failure] if failure else []
                joints.add(runs, run, failure.time if failure else trial.seconds)
            first_run = first_run or {
                field: getattr(runs, field)[0].copy() for field in (*MOTION_FIELDS, "ctrl")
            }
            current.done += len(runs.plants)
    first_run["time"] = trial.problem.start["time"] + plants.timestep * np.arange(len(first_run["qpos"]))
    return Report(
        plants.spread.samples,
        failures,
        np.hstack(costs),
        joints.report(),
        plants.spread,
        trial.test,
        needs_whole_state,
        first_run,
    )
