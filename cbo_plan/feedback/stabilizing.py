"""`stabilize`: makes candidate gains for a plan, and keeps those that do best on perturbed plants."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import cbo_envs
from cbo_common import checks
from cbo_common.blas import one_blas_thread
from cbo_common.compile_cache import keep_compiled_code
from cbo_common.forks import refuse_in_fork
from cbo_envs.closed_loop.feedback import LinearFeedback, errors_from
from cbo_envs.closed_loop.plants import Plants
from cbo_envs.closed_loop.reference import open_loop
from cbo_plan.evaluation.evaluating import conditions_for, mujoco_task_of
from cbo_plan.evaluation.trial import Trial
from cbo_plan.feedback import choosing
from cbo_plan.feedback.balance import find_balance, touches
from cbo_plan.feedback.choosing import GOOD_ENOUGH, Entry
from cbo_plan.feedback.easing import Goal, eased, goal_of
from cbo_plan.feedback.fitting import EXACT, SECONDS, ModelFitter, effort_scales
from cbo_plan.feedback.landing import tune_landing
from cbo_plan.feedback.lqr import lqr_gains
from cbo_plan.feedback.policy import Policy

PLANTS, REPORTED_PLANTS = 16, 40
STREAM = 2  # `evaluate` draws from another stream of the seed
# Exact sensors and another time step. Where no gains serve a robot, those for a simulator are better than none.
SIMULATED = cbo_envs.Randomization(PLANTS, mass=0.05, start_noise=0.01, substeps=2)
WIDTHS = (1.0, 3.0)  # of clouds
NEAR_THE_GOAL = 0.2
START_NOISE = 0.002
POOR, HOPELESS = 0.5, 0.3  # of the plants. Below them, gains for exact sensors and further models are tried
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

    def plants_for(spread: cbo_envs.Randomization) -> Plants:
        own_rate = spread.rate if rate is None else rate
        spread = dataclasses.replace(spread, rate=own_rate, latency=latency or spread.latency)
        return Plants(task, _checked_timing(task, spread, rate), stream, least_latency=latency)

    # From an exact start, a plan that sits on an unstable balance would seem to need no gains.
    usual = dataclasses.replace(conditions, samples=PLANTS, start_noise=START_NOISE)
    plants = plants_for(usual if worlds is None else conditions)
    rollout = _checked_rollout(problem, plan)
    motion = open_loop(task, rollout)
    if rate is not None or latency:
        motion = _with_held_commands(motion, plants)
    with np.errstate(over="ignore", invalid="ignore"), one_blas_thread():
        search = _Search(problem, motion, np.random.default_rng(stream), bool(rollout.success))
        best = search.best_on(plants, may_ease=worlds is not None)
        is_poor = (
            best.share < POOR if search.in_contact else best.share < GOOD_ENOUGH or not search.has_balance
        )
        if worlds is None and is_poor:
            simulated = plants_for(SIMULATED)
            other = search.best_on(simulated, may_ease=True)
            finalists = {f"{other.method}, for exact sensors": other.feedback, best.method: best.feedback}
            best = choosing.race(finalists, [Trial(problem, one, motion) for one in (plants, simulated)])
    reported = plants_for(dataclasses.replace(conditions, samples=REPORTED_PLANTS)).spread
    method, holds = best.method, search.has_balance
    return Policy(problem, rollout.controls, best.feedback, method, rate, latency, holds, reported, seed)


class _Search:
    """Tries one kind of gains after another, until enough plants succeed."""

    def __init__(
        self, problem: cbo_envs.Problem, motion: LinearFeedback, rng: np.random.Generator, succeeds: bool
    ) -> None:
        self._task = task = mujoco_task_of(problem)
        self._problem, self._motion, self._rng, self.has_balance = problem, motion, rng, False
        self.in_contact = touches(task.model, problem.start, motion.qpos)
        self._is_a_success = succeeds
        # Clouds see contacts change, but some plans hold only if they are followed so closely that none does.
        widths = (*WIDTHS, EXACT) if self.in_contact else (EXACT, WIDTHS[0])
        scales = effort_scales(task)
        self._fitters = [ModelFitter(task, problem.start, scales, rng, width) for width in widths]

    def best_on(self, plants: Plants, *, may_ease: bool) -> Entry:
        start, motion = self._problem.start, self._motion
        balance = find_balance(plants, self._fitters[0], start, motion, in_contact=self.in_contact)
        self.has_balance |= balance.share > 0
        ending = balance.feedback if balance.share else motion.rows(np.s_[-1:])
        entries: list[Entry] = []
        enough = HOPELESS if plants.noise.any() else 1  # the later models do badly under noise
        for fitter in self._fitters:
            bare = {} if entries else {"no feedback, as no gains did better": motion.then(ending)}
            entries.append(
                self._race(bare | self._candidates(plants, fitter, motion, ending), plants, motion)
            )
            if entries[-1].share >= enough:
                break
        best = choosing.best_of(entries)
        is_done = best.share == 1 and balance.share >= GOOD_ENOUGH
        if is_done or not may_ease or self.in_contact or not self._is_a_success:
            return best
        goal = goal_of(self._task, start | motion.state(-1), self._rng)
        if balance.share < GOOD_ENOUGH:
            at_rest = Goal(balance.feedback.state(0), np.diag(np.sqrt(self._fitters[0].on_errors)))
            tried = self._eased(plants, at_rest, goal, balance.feedback, "to end at rest")
            if tried and (tried.share >= GOOD_ENOUGH or tried.share > best.share):
                best, self.has_balance = tried, True
            if best is tried and best.share >= GOOD_ENOUGH:
                return best
        if best.share < 1:
            tried = self._eased(plants, goal, goal, ending, "off its bounds")
            if tried and tried.share > best.share:
                best, self.has_balance = tried, balance.share > 0
        return best

    def _race(self, candidates: dict[str, LinearFeedback], plants: Plants, motion: LinearFeedback) -> Entry:
        return choosing.race(candidates, [Trial(self._problem, plants, motion)])

    def _eased(
        self, plants: Plants, goal: Goal, of_task: Goal, ending: LinearFeedback, label: str
    ) -> Entry | None:
        """None if the motion cannot be bent to end near `goal`. A plant's miss also counts as the task minds it."""
        task, start, fitter = self._task, self._problem.start, self._fitters[0]
        motion = eased(fitter, start, self._motion, goal)
        miss = errors_from(task.model, goal.state, vars(motion))[-1] @ goal.metric
        if not np.linalg.norm(miss) < NEAR_THE_GOAL:
            return None
        candidates = self._candidates(plants, fitter, motion, ending).items()
        named = {f"{name}, on a motion eased {label}": one for name, one in candidates}
        best = self._race(named, plants, motion)
        if best.share == 1:
            return best
        both = Goal(goal.state, np.linalg.cholesky(sum(one.metric @ one.metric.T for one in (goal, of_task))))
        landed = tune_landing(best.feedback, self._edges(plants, fitter), fitter, start, plants, both)
        tuned = self._race({f"{best.method}, with a tuned landing": landed}, plants, motion)
        return tuned if tuned.share > best.share else best

    def _edges(self, plants: Plants, fitter: ModelFitter) -> np.ndarray:
        """The steps at which gains change."""
        usual = 0 if fitter.is_exact else SECONDS
        period = max(1.0, (1 / plants.spread.rate if plants.spread.rate else usual) / self._task.timestep)
        steps = self._motion.steps
        return np.union1d(np.arange(0, steps, period).round().astype(int), steps)

    def _candidates(
        self, plants: Plants, fitter: ModelFitter, motion: LinearFeedback, ending: LinearFeedback
    ) -> dict[str, LinearFeedback]:
        """`ending` is their last row. A wide cloud is carried along with no gains, and then with its own."""
        edges = self._edges(plants, fitter)
        states, interval = vars(motion.rows(edges)), edges[1] * self._task.timestep
        controls, bounds = np.split(motion.ctrl[:-1], edges[1:-1]), (states["low"][:-1], states["high"][:-1])
        models = fitter.fit(states, controls, bounds)
        if not fitter.is_exact:
            gains = lqr_gains(*models[:2], fitter.weights(1.0, interval))
            models = fitter.fit(states, controls, bounds, gains)
        source = "derivatives" if fitter.is_exact else f"a cloud of width {fitter.width:g}"
        return {
            f"gains from {source}, at {design}": choosing.with_gains(motion.then(ending), gains, edges)
            for design, gains in choosing.design_gains(models, fitter, plants, interval).items()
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
