"""The short problem that a controller plans on: its knots, its physics, and how many rollouts a step can afford."""

import contextlib
import math

import numpy as np

from cbo_common import checks
from cbo_envs import MujocoTask, Problem
from cbo_envs.backends.accelerators import filling_batch
from cbo_envs.models.quick_models import Rough
from cbo_plan.search.physics import TRIAL_PLANS, TRIAL_SPREAD, quickest_near, rough_physics

LOOKAHEAD = 0.6  # seconds, where the problem's horizon is too long
LONGEST_HORIZON = 1.5  # that is planned over whole
MOST_KNOTS = 2000  # in a lookahead
# The work of a rollout is its physics steps times its degrees of freedom. Two cores do about this much in a second.
WORK_RATE = 1.4e7
BATCH, LEAST_BATCHES, MOST_BATCHES, MOST_POPULATION = 64, 3, 5, 192
SAMPLES_PER_CONTROL = 4  # in a batch. With many controls, larger batches gain more than further ones
EFFORT_OF_UNKNOWN_WORK = 4, 128  # batches and their size


def lookahead_problem(problem: Problem, interval: float, lookahead: float | None) -> Problem:
    """The problem with held knots of one control interval, or with its own if the task is tied to those."""
    task = problem.task
    if lookahead is not None:
        try:
            return _with_held_knots(problem, interval, checks.positive("lookahead", lookahead))
        except (TypeError, ValueError) as error:
            if lookahead == task.horizon:
                return problem
            raise ValueError(f"{task.name} cannot be given a lookahead of {lookahead} s: {error}") from error
    # Such as for bounds for each knot, or a class that sets its horizon.
    with contextlib.suppress(TypeError, ValueError):
        if task.horizon <= LONGEST_HORIZON:
            return _with_held_knots(problem, interval, task.horizon)
        # With no running cost, only the far end may say what to do.
        if isinstance(task, MujocoTask) and task.running_names:
            return _with_held_knots(problem, interval, LOOKAHEAD)
    return problem


def _with_held_knots(problem: Problem, interval: float, lookahead: float) -> Problem:
    task, knots = problem.task, max(1, round(lookahead / interval))
    if knots > MOST_KNOTS:
        raise ValueError(
            f"that is {knots:.6g} control intervals of {interval:g} s; the limit is {MOST_KNOTS:,}."
        )
    if isinstance(task, MujocoTask):
        return problem.with_knots(knots, interval)
    steps = interval / task.timestep
    if not math.isclose(steps, round(steps)):  # its dynamics may count on their step
        raise ValueError(f"the control interval is no multiple of its time step, {task.timestep:g} s.")
    return problem.with_knots(knots, interval, None if steps == task.steps_per_knot == 1 else task.timestep)


def on_quick_physics(model: Problem, search_backend: str | None) -> Problem:
    if search_backend is not None:
        return model.on_backend(search_backend)
    noise = np.random.default_rng(0).normal(size=(TRIAL_PLANS, *model.shape))
    noise = (noise + noise[:, :1]) / np.sqrt(2)  # half of it lasts
    plans = np.clip(model.x0 + TRIAL_SPREAD * model.sigma0 * noise, *(model.bounds or (-np.inf, np.inf)))

    def variant(backend: str, rough: Rough | None) -> Problem:
        return model.on_backend(backend).with_rough_physics(rough) if rough else model.on_backend(backend)

    # No later check would notice a capsule that meets an object otherwise than its mesh.
    options = rough_physics(model, capsules=False)
    return variant(*quickest_near(model, lambda *one: np.asarray(variant(*one).cost(plans), float), options))


def affordable_rollouts(task: MujocoTask, seconds: float) -> float:
    """From the model's size alone, so that a run repeats on every machine."""
    return WORK_RATE * seconds / (task.num_knots * task.steps_per_knot * (task.model.nv + 4))


def affordable_effort(model: Problem, interval: float) -> tuple[int, int]:
    """Batches for a control step, and their size."""
    if not isinstance(model.task, MujocoTask):
        return EFFORT_OF_UNKNOWN_WORK
    if size := filling_batch(model.backend):
        return 1, max(BATCH, size // model.rollouts_per_plan)  # there, only the steps in a row take time
    batches = int(affordable_rollouts(model.task, interval) / (BATCH * model.rollouts_per_plan))
    size = max(
        batches // MOST_BATCHES * BATCH, BATCH, 32 * math.ceil(SAMPLES_PER_CONTROL * model.task.nu / 32)
    )
    size = min(size, MOST_POPULATION)
    return int(np.clip(batches, LEAST_BATCHES, MOST_BATCHES)), size
