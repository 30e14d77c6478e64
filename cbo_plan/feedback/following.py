"""`follow`: a `Controller` whose cost is to stay on a plan, and whose plans are corrections to that plan's controls.

The plan's gains act inside every rollout, so a rollout does not drift off as an open one would, and with no correction
the follower is the policy.
"""

import math
import time
from collections.abc import Mapping
from typing import Any

import mujoco
import numpy as np
from numpy.typing import ArrayLike

import cbo_envs
from cbo_common import checks
from cbo_envs.backends.selection import quickest_backend
from cbo_envs.closed_loop.feedback import ON_A_STEP
from cbo_envs.closed_loop.guided import on_coordinates, on_the_side_of
from cbo_envs.core.mujoco_fields import APPLIED_FORCES, state_of
from cbo_plan.control.controller import Controller
from cbo_plan.control.models import LEAST_BATCHES, affordable_rollouts
from cbo_plan.feedback.policy import Policy
from cbo_plan.feedback.stabilizing import stabilize
from cbo_plan.feedback.staying import reference_rows, staying_task

INTERVAL, LOOKAHEAD, TICK = 0.04, 0.6, 0.01  # seconds: between searches, of each, and between its commands
LEAST_POPULATION, MOST_POPULATION = 32, 128
FEEDBACK_OVERHEAD = 7 / 6  # the work of a rollout with gains, over that of an open one
STRONGEST_PULL = 0.7  # in units of sigma0. Far from the plan, gains would saturate and drown the corrections
PROBES, PROBE_SPREAD = 8, 0.05
TASK_SHARE = 0.15  # how much the task's costs vary between rollouts, over how much the distance does


def follow(problem: cbo_envs.Problem, plan: ArrayLike | Policy, *, seed: int = 0) -> "Follower":
    """MPC around a plan of a MuJoCo task, or around what `stabilize` made of one. It keeps that policy's `rate`."""
    if not isinstance(plan, Policy):
        return Follower(problem, stabilize(problem, plan, seed=seed), seed)
    if plan.latency:
        raise ValueError("To be followed, a policy must have no latency.")
    if (
        plan.plan.shape != problem.shape
        or plan.feedback.steps != problem.shape[0] * problem.task.steps_per_knot
    ):
        raise ValueError("This policy was made for another task.")
    return Follower(problem, plan, checks.whole("seed", seed, 0))


class Follower(Controller):
    """What `follow` returns. It remembers its corrections, so it drives one plant at a time.

    Attributes:
        policy: the plan and its gains.
        model: the task of staying on the plan, with a knot for each command. `plan` holds the latest corrections.
        interval: the seconds after which `act` searches again.
        control_interval: that of the policy's `rate`. Without one it is None, and `act` may be called at any rate.
    """

    _widest_noise = 0.4

    def __init__(self, problem: cbo_envs.Problem, policy: Policy, seed: int) -> None:
        self.policy = policy
        timestep = problem.task.timestep
        tick = timestep * max(1, round((1 / policy.rate if policy.rate else TICK) / timestep))
        interval = tick * max(1, round(INTERVAL / tick))
        self._task = task = staying_task(problem, max(2 * interval, LOOKAHEAD), tick)
        batch = affordable_rollouts(task, interval) / FEEDBACK_OVERHEAD / LEAST_BATCHES
        backend = quickest_backend(task, "mujoco")
        super().__init__(
            cbo_envs.make_problem(task, backend=backend),
            interval,
            iterations=LEAST_BATCHES,
            population=int(np.clip(batch - batch % LEAST_POPULATION, LEAST_POPULATION, MOST_POPULATION)),
            search_backend=backend,
            seed=seed,
        )
        self.problem = problem
        self.control_interval = 1 / policy.rate if policy.rate else None
        self._gain_factor = 1.0
        self.set_weights({"task": self._task_weight(np.random.default_rng(seed))})

    def _lookahead_problem(self, lookahead: float | None) -> cbo_envs.Problem:
        """The task of staying was made with the knots that it needs."""
        return self.problem

    def reset(self) -> None:
        """Forget the corrections. That also happens when the time goes back."""
        super().reset()
        self._searched_at: int | None = None
        self._last_position = -math.inf

    @property
    def violations(self) -> dict[str, float]:
        raise AttributeError("A follower's plans are corrections, so they have no violations. Use evaluate.")

    def set_reference(self, *_: Any, **__: Any) -> None:
        raise ValueError("A follower's reference is its plan. Call follow with another.")

    def act(self, state: mujoco.MjData | Mapping[str, Any]) -> np.ndarray:
        """The control `(nu,)`, for a state as `Policy.act` takes it."""
        feedback, task = self.policy.feedback, self._task
        position, states = self.policy.measure(state)
        if position < self._last_position:
            self.reset()
        self._last_position = position
        step = math.floor(position + ON_A_STEP)
        row, share = feedback.locate(position)
        (errors,) = feedback.errors(task.model, row, share, states)

        steps_between = round(self.interval / task.timestep)
        if self._searched_at is None or step >= self._searched_at + steps_between:
            if self._searched_at is not None:
                self._move_on((step - self._searched_at) * task.timestep)
            sigma0 = np.broadcast_to(task.sigma0, task.shape)[0]
            pulls = feedback.gain[row : row + steps_between] @ errors / sigma0
            self._gain_factor = STRONGEST_PULL / max(np.sqrt(np.mean(pulls**2)), STRONGEST_PULL)
            measured = state_of(state) if isinstance(state, mujoco.MjData) else state
            self._replan(self._problem_from(measured, step), time.perf_counter())
            self._searched_at = step
        correction = self.plan[(step - self._searched_at) // task.steps_per_knot]
        wanted = feedback.ctrl[row] + correction - self._gain_factor * feedback.gain[row] @ errors
        return np.clip(wanted, feedback.low[row], feedback.high[row])

    def _problem_from(self, measured: Mapping[str, Any], step: int) -> cbo_envs.Problem:
        """The lookahead from this physics step of the plan. Its start holds the gains, and the plan's controls."""
        feedback, task, policy, usual = self.policy.feedback, self._task, self.policy, self.problem.start
        steps = step + np.arange(task.num_knots * task.steps_per_knot + 1)
        rows = np.minimum(steps[:-1], feedback.steps).reshape(task.num_knots, -1)
        self._planned = feedback.ctrl[rows[:, 0]] if policy.rate else feedback.ctrl[rows].mean(axis=1)
        gains = on_coordinates(task.model, feedback, rows[:, 0])
        now = policy.start_time + step * task.timestep
        start = self.model.start | {
            field: np.asarray(usual[field] if field in APPLIED_FORCES else measured.get(field, usual[field]))
            for field in self.model.start.keys() & usual.keys() - {"weights"}
        }
        minds_after = policy.holds_the_end or step >= feedback.steps
        start |= {
            "time": np.array(now),
            "qpos": on_the_side_of(task.model, start["qpos"], feedback.qpos[rows[0, 0]]),
            "reference": reference_rows(self.problem, feedback, steps, minds_after=minds_after),
            "reference_times": np.array([now, task.timestep]),
            "feedback": gains._replace(gains=self._gain_factor * gains.gains),
        }
        return cbo_envs.Problem(task, self.model.backend, start)

    def _costs(self, problem: cbo_envs.Problem, plans: np.ndarray) -> np.ndarray:
        return super()._costs(problem, self._planned + plans)

    def _task_weight(self, rng: np.random.Generator) -> float:
        """A task's costs may have any unit. So they are scaled by how they vary, from states along the plan."""
        feedback, task, spreads = self.policy.feedback, self._task, []
        no_terms = dict.fromkeys(task.term_names, 0.0)
        hold = round(self.interval / task.knot_interval)
        draws = rng.normal(size=(LEAST_POPULATION, *task.shape))[:, np.arange(task.num_knots) // hold]
        for step in np.linspace(0, feedback.steps, PROBES, endpoint=False).astype(int):
            problem = self._problem_from(feedback.state(step), step)
            alone = [problem.with_weights(no_terms | {term: 1}) for term in ("distance", "task")]
            costs = [np.nan_to_num(self._costs(one, PROBE_SPREAD * task.sigma0 * draws)) for one in alone]
            spreads.append(np.subtract(*np.percentile(costs, [75, 25], axis=1)))
        of_distance, of_task = np.mean(spreads, axis=0)
        return TASK_SHARE * of_distance / of_task if 0 < of_task < np.inf and of_distance < np.inf else 0.0

    def __repr__(self) -> str:
        work = f"{self._population} rollouts {self._iterations} times every {self.interval:.3g} s"
        return f"<Follower on {self.model.backend}, {work}>"
