"""`stabilize`: makes candidate gains for a plan, and keeps those that do best on perturbed plants."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import threadpoolctl
from numpy.typing import ArrayLike

import cbo_envs
from cbo_common import checks
from cbo_common.compile_cache import keep_compiled_code
from cbo_common.forks import refuse_in_fork
from cbo_envs.closed_loop.feedback import LinearFeedback
from cbo_envs.closed_loop.plants import Plants
from cbo_envs.closed_loop.reference import open_loop
from cbo_plan.evaluation.evaluating import conditions_for, mujoco_task_of
from cbo_plan.evaluation.trial import Trial
from cbo_plan.feedback import choosing
from cbo_plan.feedback.balance import find_balance, touches
from cbo_plan.feedback.choosing import Entry
from cbo_plan.feedback.easing import eased
from cbo_plan.feedback.fitting import SECONDS, ModelFitter, control_scales
from cbo_plan.feedback.lqr import lqr_gains
from cbo_plan.feedback.policy import Policy

PLANTS, REPORTED_PLANTS = 16, 40
STREAM = 2  # `evaluate` draws from another stream of the seed
# Where no gains serve a robot, those for a simulator are better than none.
SIMULATED = cbo_envs.Randomization(PLANTS, mass=0.05, start_noise=0.01, substeps=2)
NARROW, WIDTHS = 0.1, (1.0, 3.0)  # of clouds: with no contacts, and with
GOOD_ENOUGH = 0.75  # of the plants
MAX_STEPS, MAX_DERIVATIVES = 50_000, 30_000_000
MAX_WAITING = 10  # commands that are on their way


def stabilize(
    problem: cbo_envs.Problem,
    plan: ArrayLike,
    *,
    worlds: cbo_envs.Randomization | Mapping[str, Any] | None = None,
    seed: int = 0,
    rate: float | None = None,
    latency: float = 0.0,
) -> Policy:
    """Put time-varying linear feedback around a plan of a MuJoCo task. docs/feedback.md describes how.

    Args:
        worlds: the plants on which gains are chosen. By default 16 under a robot's conditions, without pushes.
        seed: draws those plants.
        rate: commands a second, each held until the next, in place of the plants' own.
        latency: seconds from measuring a state until its command acts, in place of the plants' range.
    """
    refuse_in_fork("stabilize")
    keep_compiled_code()
    task = _checked_task(problem)
    conditions = conditions_for(task, "worlds", worlds)
    stream = [checks.whole("seed", seed, 0), STREAM]

    def plants_for(spread: cbo_envs.Randomization, samples: int) -> Plants:
        timing: dict[str, Any] = {
            "rate": spread.rate if rate is None else rate,
            "latency": latency or spread.latency,
        }
        spread = dataclasses.replace(spread, samples=samples, **timing)
        return Plants(task, _checked_timing(task, spread, rate), stream, least_latency=latency)

    plants = plants_for(conditions, conditions.samples if worlds else PLANTS)
    rollout = _checked_rollout(problem, plan)
    motion = open_loop(task, rollout)
    if rate is not None or latency:
        motion = _with_held_commands(motion, plants)
    # The idle threads of BLAS would slow the physics.
    with np.errstate(over="ignore", invalid="ignore"), threadpoolctl.threadpool_limits(1, "blas"):
        search = _Search(problem, motion, np.random.default_rng(stream), may_ease=bool(rollout.success))
        best = search.best_on(plants)
        if worlds is None and best.share < GOOD_ENOUGH:
            simulated = plants_for(SIMULATED, PLANTS)
            other = search.best_on(simulated)
            finalists = {best.method: best.feedback, f"{other.method}, for exact sensors": other.feedback}
            best = choosing.race(finalists, [Trial(problem, one, motion) for one in (plants, simulated)])
    reported = dataclasses.replace(plants.spread, samples=REPORTED_PLANTS)
    return Policy(
        problem,
        rollout.controls,
        best.feedback,
        best.method,
        rate,
        latency,
        search.has_balance,
        reported,
        seed,
    )


class _Search:
    """Tries one kind of gains after another, until all plants succeed."""

    def __init__(
        self, problem: cbo_envs.Problem, motion: LinearFeedback, rng: np.random.Generator, *, may_ease: bool
    ) -> None:
        task = mujoco_task_of(problem)
        self._problem, self._motion, self.has_balance = problem, motion, False
        self._in_contact = touches(task.model, problem.start, motion.qpos)
        self._may_ease = may_ease and not self._in_contact
        self._fitter = functools.partial(ModelFitter, task, problem.start, control_scales(task), rng)
        self._widths = WIDTHS if self._in_contact else (NARROW, *WIDTHS)

    def best_on(self, plants: Plants) -> Entry:
        start, motion, fitter = self._problem.start, self._motion, self._fitter(self._widths[0])
        trial = Trial(self._problem, plants, motion)
        balance = find_balance(plants, fitter, start, motion, in_contact=self._in_contact)
        self.has_balance |= balance.share > 0
        ending = balance.feedback if balance.share else motion.rows(np.s_[-1:])
        entries: list[Entry] = []
        for width in self._widths:
            bare = {} if entries else {"no feedback, as no gains did better": motion.then(ending)}
            entries.append(choosing.race(bare | self._candidates(plants, motion, ending, width), [trial]))
            if entries[-1].share == 1:
                break
        best = choosing.best_of(entries)
        if not self._may_ease or (best.share == 1 and balance.share == 1):
            return best
        for last, label in ((balance.feedback, "to end at rest"), (None, "off its bounds")):
            bent = eased(fitter, start, motion, (last or motion).state(-1))
            trial = Trial(self._problem, plants, bent)
            candidates = self._candidates(plants, bent, last or ending, NARROW)
            tried = choosing.race(
                {f"{name}, on a motion eased {label}": one for name, one in candidates.items()}, [trial]
            )
            if tried.share > best.share or (last and tried.share >= GOOD_ENOUGH and not balance.share):
                best, self.has_balance = tried, self.has_balance or last is not None
            if best.share >= GOOD_ENOUGH:
                break
        return best

    def _candidates(
        self, plants: Plants, motion: LinearFeedback, last: LinearFeedback, width: float
    ) -> dict[str, LinearFeedback]:
        """`last` is their last row. The cloud is carried along with no gains, and then with its own."""
        fitter, rate, timestep = self._fitter(width), plants.spread.rate, plants.task.timestep
        period = max(1.0, 1 / rate / timestep if rate else round(SECONDS / timestep))
        edges = np.unique(np.append(np.arange(0, motion.steps, period).round().astype(int), motion.steps))
        states = vars(motion.rows(edges))
        controls, bounds = np.split(motion.ctrl[:-1], edges[1:-1]), (states["low"][:-1], states["high"][:-1])
        first = fitter.fit(states, controls, bounds)
        models = fitter.fit(
            states, controls, bounds, lqr_gains(*first[:2], fitter.weights(1.0, period * timestep))
        )
        return {
            f"gains fitted to a cloud of width {width:g}, at {design}": choosing.with_gains(
                motion.then(last), gains, edges
            )
            for design, gains in choosing.design_gains(models, fitter, plants, period * timestep).items()
        }


def _with_held_commands(motion: LinearFeedback, plants: Plants) -> LinearFeedback:
    """Each step's control is the mean of the plan's over the time in which a command from that step would act."""
    rate, timestep = plants.spread.rate, plants.task.timestep
    hold, lag = max(1, round(1 / rate / timestep)) if rate else 1, round(plants.mean_latency / timestep)
    sums = np.cumsum(np.pad(motion.ctrl, ((1, hold + lag), (0, 0)), "edge"), axis=0)[lag:]
    return dataclasses.replace(motion, ctrl=(sums[hold:] - sums[:-hold])[: len(motion.ctrl)] / hold)


def _checked_timing(
    task: cbo_envs.MujocoTask, spread: cbo_envs.Randomization, rate: float | None
) -> cbo_envs.Randomization:
    if rate is not None and rate * task.timestep > 1 + 1e-9:
        raise ValueError(
            f"rate={rate:g} is above that of the physics, {1 / task.timestep:.4g} steps a second. Lower it, or give "
            "the task a shorter max_timestep."
        )
    if rate is not None and 1 / rate + spread.latency > task.horizon:
        raise ValueError(
            f"With this rate and latency, no second command acts within the plan's {task.horizon:g} s."
        )
    if (waiting := spread.latency * (spread.rate or 1 / SECONDS)) > MAX_WAITING:
        raise ValueError(
            f"A latency of {spread.latency:g} s is {waiting:.3g} commands; the limit is {MAX_WAITING}."
        )
    return spread


def _checked_task(problem: cbo_envs.Problem) -> cbo_envs.MujocoTask:
    task = mujoco_task_of(problem)
    model, steps = task.model, task.num_knots * task.steps_per_knot
    if model.nhistory:
        raise ValueError(
            "Gains see no history, so an actuator or a sensor may have no delay and no nsample. Use a Controller."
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


def _checked_rollout(problem: cbo_envs.Problem, plan: ArrayLike) -> cbo_envs.Rollout:
    rollout = problem.rollout(plan)
    if not np.isfinite(rollout.cost):
        raise ValueError(f"The plan has no motion to follow. {problem.why_diverged(plan)}")
    if rollout.terminated:
        raise ValueError(
            f"The task's terminate ends the plan after {rollout.times[-1]:.4g} s, so it has no whole motion to follow."
        )
    return rollout
