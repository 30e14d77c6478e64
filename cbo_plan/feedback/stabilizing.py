"""`stabilize`: makes candidate gains for a plan, and keeps those that do best on perturbed plants."""

import dataclasses
import functools
from collections.abc import Callable

import mujoco
import numpy as np
import threadpoolctl
from numpy.typing import ArrayLike

import cbo_envs
from cbo_common import checks
from cbo_common.compile_cache import keep_compiled_code
from cbo_common.forks import refuse_in_fork
from cbo_envs.closed_loop.law import Law
from cbo_envs.closed_loop.timing import Timing
from cbo_envs.closed_loop.trials import Trials
from cbo_envs.support import mujoco_log
from cbo_plan.feedback.candidates import Candidates
from cbo_plan.feedback.ending import Ending
from cbo_plan.feedback.judging import Entry, Judge, Robustness, best_of
from cbo_plan.feedback.motion import open_loop
from cbo_plan.feedback.policy import Policy
from cbo_plan.feedback.resting import balance
from cbo_plan.feedback.standing import stand

WORLDS = cbo_envs.Randomization(samples=12, mass=0.05, start_noise=0.01)
SUBSTEPS = (1, 2, 4)
REPORT_PLANTS, REPORT_SUBSTEPS = 20, (2,)
WIDTHS = (1.0, 3.0)  # of clouds
MAX_STEPS = 50_000
MAX_DERIVATIVES = 30_000_000
MAX_WORLDS = 200
MAX_WAITING = 10  # commands that are on their way


def stabilize(
    problem: cbo_envs.Problem,
    plan: ArrayLike,
    *,
    worlds: cbo_envs.Randomization | None = None,
    seed: int = 0,
    rate: float | None = None,
    latency: float = 0.0,
) -> Policy:
    """Put time-varying linear feedback around a plan of a MuJoCo task. docs/feedback.md describes how.

    Args:
        worlds: the plants on which gains are chosen. By default 12, with masses off by up to 5% and start noise
            of 0.01. They take the plan's time step, half of it and a quarter in turn.
        seed: draws those plants.
        rate: commands a second, each held until the next. By default one for every step of the plant.
        latency: seconds from measuring a state until its command acts.
    """
    refuse_in_fork("stabilize")
    keep_compiled_code()
    task = _checked_task(problem)
    timing, worlds = _checked_timing(task, rate, latency), _checked_worlds(worlds)
    rng, rollout = np.random.default_rng([checks.whole("seed", seed, 0), 2]), _checked_rollout(problem, plan)
    trials, scales = Trials(problem, rollout.controls), control_scales(task)
    judge, plants = (
        Judge(trials, timing, by_success=bool(rollout.success)),
        trials.draw(worlds, SUBSTEPS, rng),
    )
    # The idle threads of BLAS would slow the physics.
    with (
        mujoco_log.quiet(),
        np.errstate(over="ignore", invalid="ignore"),
        threadpoolctl.threadpool_limits(1, "blas"),
    ):
        plain, states = open_loop(task, rollout)
        candidates, touches = Candidates(problem, plain, states, scales, timing), _touches(task.model, states)
        methods: list[Callable[[], dict[str, Law]]] = [
            functools.partial(candidates.from_a_cloud, rng, width) for width in WIDTHS
        ]
        methods.insert(len(methods) if touches else 0, candidates.from_derivatives)
        entries: list[Entry] = []
        for method in methods:
            bare = {} if entries else {"no feedback, as no gains did better": candidates.without_gains}
            entries += judge.race(bare | method(), plants)
            if best_of(entries).share == 1:
                break
        best, balanced = best_of(entries), balance(problem, plain, states[-1], scales, timing)
        if rollout.success and not touches:
            end = problem.start | {field: values[-1] for field, values in rollout.states.items()}
            ending = Ending(problem, trials, judge, plants, worlds, SUBSTEPS, scales, timing, rng)
            best = ending.mend(entries, plain, states, end, balanced)
        rest = balanced[0] if balanced else stand(problem, plain, scales, timing, rng)
    law = rest.after(best.law) if rest else best.law

    def measure() -> Robustness:
        spread, others = dataclasses.replace(worlds, samples=REPORT_PLANTS), np.random.default_rng([seed, 3])
        return judge.robustness(candidates.without_gains, law, trials.draw(spread, REPORT_SUBSTEPS, others))

    start, bare_law = float(problem.start["time"]), candidates.without_gains
    return Policy(
        rollout.controls, law, bare_law, best.method, start, task.model, rate, latency, bool(rest), measure
    )


def _touches(model: mujoco.MjModel, states: list[np.ndarray]) -> bool:
    data = mujoco.MjData(model)
    for state in states[:: max(1, len(states) // 100)]:
        mujoco.mj_setState(model, data, state, mujoco.mjtState.mjSTATE_INTEGRATION)
        mujoco.mj_fwdPosition(model, data)
        if data.ncon:
            return True
    return False


def _checked_timing(task: cbo_envs.MujocoTask, rate: float | None, latency: float) -> Timing | None:
    checks.non_negative("latency", latency)
    if rate is None and not latency:
        return None
    period = 1.0 if rate is None else 1 / checks.positive("rate", rate) / task.timestep
    if period < 1 - 1e-9:
        raise ValueError(
            f"rate={rate:g} is above that of the physics, {1 / task.timestep:.4g} steps a second. Lower it, or give "
            "the task a shorter max_timestep."
        )
    if period * task.timestep + latency > task.horizon:
        raise ValueError(
            f"With this rate and latency, no second command acts within the plan's {task.horizon:g} s."
        )
    if (lag := latency / task.timestep) > MAX_WAITING * period:
        raise ValueError(
            f"A latency of {latency:g} s is {lag / period:.3g} commands; the limit is {MAX_WAITING}. It is in "
            "seconds. With no rate, there is a command for each physics step."
        )
    return Timing(max(period, 1.0), lag)


def control_scales(task: cbo_envs.MujocoTask) -> np.ndarray:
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
