"""`stabilize`: makes candidate gains for a plan, and keeps those that do best on perturbed plants."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

import cbo_envs
from cbo_common import checks
from cbo_common.forks import refuse_in_fork
from cbo_envs.closed_loop.law import Law
from cbo_envs.closed_loop.trials import Outcomes, Trials
from cbo_envs.support import mujoco_log
from cbo_plan.feedback import landing
from cbo_plan.feedback.aim import find_aim
from cbo_plan.feedback.linear import Linearizer, error_weights, lqr_gains
from cbo_plan.feedback.motion import open_loop
from cbo_plan.feedback.policy import Policy
from cbo_plan.feedback.resting import with_rest

WORLDS = cbo_envs.Randomization(samples=12, mass=0.04, start_noise=0.01)
SUBSTEPS = (1, 2, 4)
EFFORTS = (300.0, 30.0, 3.0, 0.3, 0.03)  # what a large change of a control costs, beside an error of 1
FINAL_SECONDS = 10.0  # the final error costs as much as one that lasts this long
NEARLY = 1.5  # gentler gains are kept if their squared error is within this factor of the least
LANDING_ROUNDS = 4
RELIABLE = 0.9  # with a lower share of successes, the approach is tuned too
STALLED = 0.9  # a round that leaves this share of the median cost has stalled
MOSTLY = 0.5  # with a lower share of successes, the hardest plants are lost ones, which teach nothing
MAX_STEPS = 50_000
MAX_DERIVATIVES = 30_000_000
MAX_WORLDS = 200


def stabilize(
    problem: cbo_envs.Problem, plan: ArrayLike, *, worlds: cbo_envs.Randomization | None = None, seed: int = 0
) -> Policy:
    """Put time-varying LQR around a plan of a MuJoCo task. docs/feedback.md describes how.

    Args:
        worlds: the plants on which gains are chosen. By default 12, with masses off by up to 4% and start noise
            of 0.01. They take the plan's time step, half of it and a quarter in turn.
        seed: draws those plants.
    """
    refuse_in_fork("stabilize")
    task = _checked_task(problem)
    worlds, rng = _checked_worlds(worlds), np.random.default_rng([checks.whole("seed", seed, 0), 2])
    rollout = _checked_rollout(problem, plan)
    trials, scales = Trials(problem, rollout.controls), _control_scales(task)
    plants, weights = trials.draw(worlds, SUBSTEPS, rng), error_weights(task.model)
    with mujoco_log.quiet(), np.errstate(over="ignore", invalid="ignore"):
        plain, states = open_loop(task, rollout)
        candidates = {"no feedback, as no gains did better": plain} | _candidates(task, plain, states, scales)
        methods, laws = list(candidates), list(candidates.values())
        outcomes = trials.run(laws, plants)
        errors = _typical_errors(outcomes, weights)
        # If the plan itself fails, successes are luck, and following it is all that counts.
        successes = outcomes.successes if rollout.success else None
        best = _gentlest_of_the_best(errors, successes)
        method, law = methods[best], laws[best]

        more = dataclasses.replace(worlds, samples=2 * worlds.samples)
        if successes is not None and not successes[best].all() and landing.is_affordable(law, more.samples):
            closest = int(np.argmin(errors))
            end = problem.start | {field: values[-1] for field, values in rollout.states.items()}
            tuned, share = _better_landing(trials, laws[closest], law, end, more, rng)
            if share < RELIABLE:
                start = landing.tune_approach(
                    task.model, laws[closest], trials.draw(more, SUBSTEPS, rng), scales
                )
                tuned = _better_landing(trials, start, tuned or law, end, more, rng)[0] or tuned
            if tuned:
                method, law = f"{methods[closest] if closest else 'the plan'}, with a tuned landing", tuned
        law = with_rest(task.model, law, states[-1], scales)
    return Policy(rollout.controls, law, plain, method, float(problem.start["time"]), task.model)


def _candidates(
    task: cbo_envs.MujocoTask, plain: Law, states: list[np.ndarray], scales: np.ndarray
) -> dict[str, Law]:
    """Laws by their description, the gentlest first."""
    weights, laws = error_weights(task.model), {}
    final = weights * FINAL_SECONDS / task.timestep
    by_state, by_control = Linearizer(task.model).along(states[:-1])
    for effort in EFFORTS:
        gains = lqr_gains(by_state, by_control, weights, effort / scales**2, final)
        laws[f"LQR at effort {effort:g}"] = dataclasses.replace(
            plain, gain=np.concatenate([gains, plain.gain[-1:]])
        )
    return laws


def _typical_errors(outcomes: Outcomes, weights: np.ndarray) -> np.ndarray:
    """Each law's squared error, on the way and at the end. The mean is geometric, so that no one plant decides."""
    squares = (outcomes.mean_squares + outcomes.final_errors**2) @ weights
    return np.exp(np.log(np.nan_to_num(squares, nan=np.inf).clip(1e-12, 1e12)).mean(axis=1))


def _gentlest_of_the_best(errors: np.ndarray, successes: np.ndarray | None) -> int:
    """Of the laws with the most successes, the first that follows the plan nearly as well as any."""
    if successes is not None:
        counts = successes.sum(axis=1)
        errors = np.where(counts == counts.max(), errors, np.inf)
    return int(np.argmax(errors <= NEARLY * errors.min()))


def _better_landing(
    trials: Trials,
    start: Law,
    rival: Law,
    end: dict[str, np.ndarray],
    worlds: cbo_envs.Randomization,
    rng: np.random.Generator,
) -> tuple[Law | None, float]:
    """`start`, tuned to succeed more often than `rival`, or None; and the share of successes of the better one.

    Each round is judged on new plants. It goes on while a round gains successes or lowers the median cost.
    """
    task, plants, better = trials.task, trials.draw(worlds, SUBSTEPS, rng), None
    aim, share = find_aim(trials, end, rng), 0.0
    for _ in range(LANDING_ROUNDS):
        tuned = landing.tune_landing(task.model, start, plants, aim, _control_scales(task))
        judges = trials.draw(dataclasses.replace(worlds, samples=2 * worlds.samples), SUBSTEPS, rng)
        outcomes = trials.run([better or rival, start, tuned], judges)
        assert outcomes.successes is not None
        best, before, after = outcomes.successes.mean(axis=1)
        _, old_cost, new_cost = np.median(outcomes.costs, axis=1)
        if after > best:
            better = tuned
        share = max(best, after)
        if share == 1 or (after <= before and new_cost >= STALLED * old_cost):
            break
        start = tuned
        if after >= MOSTLY:
            plants = [judges[index] for index in np.argsort(outcomes.costs[2])[-worlds.samples :]]
    return better, share


def _control_scales(task: cbo_envs.MujocoTask) -> np.ndarray:
    """A large change of each control: half of its range, or else twice the task's `sigma0`."""
    scales = 2 * np.broadcast_to(task.sigma0, task.shape).max(axis=0)
    if task.bounds is None:
        return scales
    ranges = (task.bounds[1] - task.bounds[0]).max(axis=0)
    return np.where(np.isfinite(ranges) & (ranges > 0), ranges / 2, scales)


def _checked_task(problem: cbo_envs.Problem) -> cbo_envs.MujocoTask:
    if not isinstance(problem, cbo_envs.Problem):
        raise ValueError(f"problem must come from cbo_envs.make_problem, got {checks.shown(problem)}.")
    task = problem.task
    if not isinstance(task, cbo_envs.MujocoTask):
        raise ValueError(
            f"Feedback needs a MuJoCo model's derivatives, and {task.name} is no MujocoTask. Use a Controller."
        )
    model, steps = task.model, task.num_knots * task.steps_per_knot
    if model.nhistory:
        raise ValueError(
            "Feedback needs derivatives, and MuJoCo has none for an actuator or a sensor with a delay or a "
            "history (nsample). Use a Controller."
        )
    size = 2 * model.nv + model.na
    if steps > MAX_STEPS:
        raise ValueError(f"The plan has {steps:,} physics steps; the limit for feedback is {MAX_STEPS:,}.")
    if (numbers := steps * size * (size + model.nu)) > MAX_DERIVATIVES:
        raise ValueError(
            f"{steps:,} physics steps of a state with {size} numbers have {numbers:,} derivatives; the limit "
            f"for feedback is {MAX_DERIVATIVES:,}."
        )
    return task


def _checked_worlds(worlds: cbo_envs.Randomization | None) -> cbo_envs.Randomization:
    if worlds is None:
        return WORLDS
    if not isinstance(worlds, cbo_envs.Randomization):
        raise ValueError(f"worlds must be a cbo_envs.Randomization, got {checks.shown(worlds)}.")
    checks.whole("worlds.samples", worlds.samples, maximum=MAX_WORLDS)
    return worlds


def _checked_rollout(problem: cbo_envs.Problem, plan: ArrayLike) -> cbo_envs.Rollout:
    rollout = problem.rollout(plan)
    if not np.isfinite(rollout.cost):
        raise ValueError(f"The plan has no motion to follow. {problem.why_diverged(plan)}")
    if rollout.terminated:
        raise ValueError(
            f"The task's terminate ends the plan after {rollout.times[-1]:.4g} s, so it has no whole motion to follow."
        )
    return rollout
