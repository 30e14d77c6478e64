"""`follow`: sampling MPC that stays on a plan.

It searches smooth corrections to the plan's controls. The plan's gains act inside every rollout, so a rollout does not
drift off as an open one would, and with no correction the follower is the policy.
"""

import math
from collections.abc import Mapping
from typing import Any

import mujoco
import numpy as np
from numpy.typing import ArrayLike

import cbo_envs
from cbo_common import checks
from cbo_envs.closed_loop.guided import Guided, on_coordinates, on_the_side_of
from cbo_envs.core.mujoco_fields import state_of
from cbo_envs.core.mujoco_task import as_mujoco
from cbo_envs.core.task import State
from cbo_plan.control.noise import Knots
from cbo_plan.control.replanners import SmoothCorrections
from cbo_plan.feedback.fitting import control_scales
from cbo_plan.feedback.policy import Policy
from cbo_plan.feedback.stabilizing import stabilize
from cbo_plan.feedback.staying import reference_rows, staying_task
from cbo_plan.search.short_runs import expecting_failures

INTERVAL, LOOKAHEAD, TICK = 0.04, 0.6, 0.01  # seconds: between searches, of each, and between its commands
BATCHES, POPULATION, LEAST_POPULATION = 3, 128, 32
WIDEST = 0.4  # of the noise, in units of sigma0
WORK_RATE = 1.2e7  # physics steps times degrees of freedom, in a second on two cores
STRONGEST_PULL = 0.7  # in units of sigma0. Far from the plan, gains would saturate and drown the corrections
PROBES, PROBE_SPREAD = 8, 0.05
TASK_SHARE = 0.15  # how much the task's costs vary between rollouts, over how much the distance does


def follow(
    problem: cbo_envs.Problem, plan: ArrayLike | Policy, *, seed: int = 0, rate: float | None = None
) -> "Follower":
    """MPC around a plan of a MuJoCo task, or around what `stabilize` made of one.

    Args:
        rate: commands a second, each held until the next. By default `act` is called at every step of the plant.
    """
    if not isinstance(plan, Policy):
        return Follower(problem, stabilize(problem, plan, seed=seed, rate=rate), seed)
    if plan.latency or rate not in (None, plan.rate):
        raise ValueError("To be followed, a policy must have no latency, and the same rate.")
    if (
        plan.plan.shape != problem.shape
        or plan.feedback.steps != problem.shape[0] * problem.task.steps_per_knot
    ):
        raise ValueError("This policy was made for another task.")
    return Follower(problem, plan, checks.whole("seed", seed, 0))


class Follower:
    """What `follow` returns. It remembers its corrections, so it drives one plant at a time.

    Attributes:
        policy: the plan and its gains.
        interval: the seconds after which `act` searches again.
        rollouts: all so far.
    """

    def __init__(self, problem: cbo_envs.Problem, policy: Policy, seed: int) -> None:
        task = as_mujoco(problem.task)
        self.problem, self.policy, self._seed, self.rollouts = problem, policy, seed, 0
        self._tick = max(1, round((1 / policy.rate if policy.rate else TICK) / task.timestep))  # in steps
        self._ticks_a_knot = max(1, round(INTERVAL / (self._tick * task.timestep)))
        self.interval = self._ticks_a_knot * self._tick * task.timestep
        knots = max(2, round(LOOKAHEAD / self.interval))
        self._ticks = knots * self._ticks_a_knot
        self._task = staying_task(problem, self._ticks, self._tick * task.timestep)
        self._guided, self._like = Guided(self._task), self._task.start(np.random.default_rng(0))
        self._space = Knots(np.zeros((knots, task.nu)), control_scales(task) / 2, None, self.interval)
        work = BATCHES * self._ticks * self._tick * (task.model.nv + 4)
        self._population = int(
            np.clip(WORK_RATE * self.interval / work // 32 * 32, LEAST_POPULATION, POPULATION)
        )
        self._trust = 1.0  # the factor on the gains
        self._weights = self._balanced_weights()
        self.reset()

    @property
    def plan(self) -> np.ndarray:
        return self.policy.plan

    def reset(self) -> None:
        """Forget the corrections. That also happens when the time goes back."""
        settings = {"population": self._population, "seed": self._seed}
        self._replanner = SmoothCorrections(self._space, "cbo-adaptive", BATCHES, settings)
        self._replanner.noise.widest = WIDEST
        self._searched_at: int | None = None
        self._last_position = -math.inf

    def act(self, state: mujoco.MjData | Mapping[str, Any]) -> np.ndarray:
        """The control `(nu,)`, for a state as `Policy.act` takes it."""
        law, model = self.policy.feedback, self._task.model
        position, states = self.policy.measure(state)
        share = law.locate(position)[1]
        given = state_of(state) if isinstance(state, mujoco.MjData) else state
        if position < self._last_position:
            self.reset()
        self._last_position, step, knot = (
            position,
            math.floor(position + 1e-6),
            self._ticks_a_knot * self._tick,
        )
        row = min(step, law.steps)
        (errors,) = law.errors(model, row, share, states)
        if self._searched_at is None or step >= self._searched_at + knot:
            if self._searched_at is not None:
                for _ in range(min((step - self._searched_at) // knot, len(self._space.x0))):
                    self._replanner.move_on()
            pull = np.sqrt(np.mean((law.gain[row : row + knot] @ errors / self._space.sigma0) ** 2))
            self._trust = STRONGEST_PULL / max(pull, STRONGEST_PULL)
            self._search(given, step)
            self._searched_at = step
        wanted = law.ctrl[row] + self._replanner.plan[0] - self._trust * law.gain[row] @ errors
        return np.clip(wanted, law.low[row], law.high[row])

    def _search(self, given: Mapping[str, Any], step: int) -> None:
        cost = self._cost_from(given, step, self._weights)
        for _ in range(BATCHES):
            corrections = self._replanner.ask()
            costs = cost(corrections)
            with expecting_failures(costs):
                self._replanner.tell(corrections, costs)

    def _cost_from(self, given: Mapping[str, Any], step: int, weights: np.ndarray) -> Any:
        """The cost of a batch of corrections, from a state at this step of the plan."""
        law, model, policy = self.policy.feedback, self._task.model, self.policy
        steps = step + np.arange(self._ticks * self._tick + 1)
        rows = np.minimum(steps[:-1], law.steps).reshape(self._ticks, self._tick)
        planned = law.ctrl[rows[:, 0]] if policy.rate else law.ctrl[rows].mean(axis=1)
        feedback, time = on_coordinates(model, law, rows[:, 0]), policy.start_time + step * model.opt.timestep
        feedback = feedback._replace(gains=self._trust * feedback.gains)
        start: State = {
            field: np.asarray(given.get(field, self.problem.start[field]))
            for field in self._like.keys() & self.problem.start.keys()
        }
        start |= {
            "time": np.array(time),
            "qpos": on_the_side_of(model, start["qpos"], law.qpos[rows[0, 0]]),
            "reference": reference_rows(
                self.problem, law, steps, minds_after=policy.holds_the_end or step >= law.steps
            ),
            "reference_times": np.array([time, model.opt.timestep]),
            "weights": weights,
        }

        def cost(corrections: np.ndarray) -> np.ndarray:
            self.rollouts += len(corrections)
            return self._guided.cost(
                start, planned + corrections.repeat(self._ticks_a_knot, axis=1), feedback
            )

        return cost

    def _balanced_weights(self) -> np.ndarray:
        """A task's costs may have any unit. So they are scaled by how they vary, from states along the plan."""
        law, names, rng, spreads = (
            self.policy.feedback,
            self._task.term_names,
            np.random.default_rng(self._seed),
            [],
        )
        noise = PROBE_SPREAD * self._space.sigma0 * rng.normal(size=(LEAST_POPULATION, *self._space.x0.shape))
        for step in np.linspace(0, law.steps, PROBES, endpoint=False).astype(int):
            alone = [np.array([name == term for name in names], float) for term in ("distance", "task")]
            costs = [self._cost_from(law.state(step), step, weights)(noise) for weights in alone]
            spreads.append([np.subtract(*np.percentile(np.nan_to_num(c), [75, 25])) for c in costs])
        distance, task = np.mean(spreads, axis=0)
        factor = TASK_SHARE * distance / task if 0 < task < np.inf and distance < np.inf else 0.0
        return np.array([factor if name == "task" else 1.0 for name in names])

    def __repr__(self) -> str:
        work = f"{self._population} rollouts {BATCHES} times every {self.interval:.3g} s"
        return f"<Follower on {self._guided.backend}, {work}>"
