"""Receding-horizon control with any optimizer."""

import functools
import math
import time
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

import cbo_envs
from cbo_common import checks
from cbo_envs import splines
from cbo_plan.control.models import affordable_effort, lookahead_problem, on_quick_physics
from cbo_plan.control.noise import MOST_SCALE, Noise
from cbo_plan.search import constraint_scales
from cbo_plan.search.corrections import EXTRA_ROWS, LEAST_POPULATION, Corrections, optimizer_of_corrections
from cbo_plan.search.options import prepare_for

PENALTY = 1000.0  # on a constraint, over the weight at which it would count as much as the cost
RETURN_TO_X0 = 0.3  # the share of the way that a plan's new last knots go


class Controller:
    """Plans ahead from each state that it is given, and returns the first control.

    Args:
        problem: the planning model. It may be robust.
        control_interval: seconds between calls.
        iterations: batches for each call. By default they and the `population` follow the model's size.
        lookahead: seconds to plan over. By default the problem's horizon, or 0.6 if that is over 1.5 and the task is
            a MuJoCo one with a running cost.
        deadline: seconds that a call may take. It stops before a batch that would be late, but scores at least one.
        delay: seconds from a state's measurement until its control acts, up to `control_interval`. Planning starts
            from the state that the model predicts for then.
        search_backend: plan on this backend, with the problem's own physics step. By default on the quickest
            backend, and with the longest step up to 10 ms, that a short trial finds near enough.
        **settings: for `cbo_opt.make`, such as `population` and `seed`. A `sigma0` fixes the spread.

    Attributes:
        model: the problem that it plans on, with its own horizon, knots, physics step and backend.
        plan: the best plan of the last call, on `model`.
        samples: the last batch of plans, best first.
        last_step_failed: whether every rollout of the last call failed, so that it went on with the plan before.
        rollouts: all so far.
    """

    control_interval: float | None
    _widest_noise = MOST_SCALE

    def __init__(
        self,
        problem: cbo_envs.Problem,
        control_interval: float,
        optimizer: str = "cbo-adaptive",
        *,
        iterations: int | None = None,
        lookahead: float | None = None,
        deadline: float | None = None,
        delay: float = 0.0,
        search_backend: str | None = None,
        **settings: Any,
    ) -> None:
        prepare_for("A Controller", problem)
        self.problem = problem
        self._method = optimizer
        self.control_interval = self.interval = checks.number(
            "control_interval", control_interval, high=problem.task.horizon, above=True
        )
        self.delay = checks.number("delay", delay, high=control_interval)
        self.deadline = None if deadline is None else checks.positive("deadline", deadline)
        # It also predicts the state after the delay, which a long physics step could not resolve.
        self._exact_model = self._lookahead_problem(lookahead)
        self.model = on_quick_physics(self._exact_model, search_backend)

        usual_iterations, usual_population = affordable_effort(self.model, self.interval)
        self._iterations = checks.whole("iterations", usual_iterations if iterations is None else iterations)
        population = checks.whole("population", settings.pop("population", usual_population))
        self._population = max(population, LEAST_POPULATION)
        sigma0, bounds = settings.pop("sigma0", None), settings.pop("bounds", None)
        self._sigma0 = None if sigma0 is None else self._on_the_models_knots("sigma0", sigma0)
        self._bounds: Any = self.model.task.bounds or (-np.inf, np.inf)
        if bounds is not None:
            self._bounds = tuple(self._on_the_models_knots("bounds", side) for side in bounds)
        self._settings = settings
        self.rollouts = 0
        self._reference_counts_from_a_call = False
        self.reset()

    def _lookahead_problem(self, lookahead: float | None) -> cbo_envs.Problem:
        return lookahead_problem(self.problem, self.interval, lookahead)

    def _on_the_models_knots(self, name: str, value: Any) -> np.ndarray:
        """A setting that may have a row for each of the problem's knots."""
        times = np.arange(self.model.shape[0]) * self.model.task.knot_interval
        rows = np.minimum(times / self.problem.task.knot_interval + 1e-9, self.problem.shape[0] - 1).astype(
            int
        )
        return checks.broadcast(name, value, self.problem.shape)[rows]

    def reset(self) -> None:
        """Forget the plan, for a new episode. The weights and the reference stay, and nothing is compiled again."""
        self._noise = Noise(
            self.model, self._sigma0, self._iterations, self._population - EXTRA_ROWS, self._widest_noise
        )
        variables = self._noise.rows, self.model.shape[1]
        self.optimizer = optimizer_of_corrections(
            self._method, variables, self._population, self._iterations, self._settings
        )
        self.plan = np.array(self.model.x0)
        self._warm_starts = np.stack([self.plan, self.plan])  # the next search's centre, and one more to try
        self.samples, self.last_step_failed = self.plan[None], False
        self._last_control: np.ndarray | None = None
        self._penalties: dict[str, float] | None = None
        self._last_problem = self.model
        self._reference_starts_next = self._reference_counts_from_a_call

    @property
    def violations(self) -> dict[str, float]:
        """Each constraint's worst value along `plan`, from the last state."""
        return self._last_problem.violations(self.plan)

    def set_weights(self, weights: Mapping[str, float]) -> None:
        """Put these factors on the task's named cost terms."""
        self.model, self._penalties = self.model.with_weights(weights), None

    def set_reference(
        self, reference: Any, dt: float | None = None, *, start_time: float | None = None
    ) -> None:
        """Track another motion, whose rows are `dt` seconds apart.

        It begins at the next call of `act`, and again after a `reset`. Or it begins at `start_time` on the plant's
        clock.
        """
        self.model = self.model.with_reference(reference, dt, start_time=start_time)
        self._reference_counts_from_a_call = self._reference_starts_next = start_time is None

    def act(self, state: Any) -> np.ndarray:
        """The control to apply.

        `state` is an `MjData`, a dict with at least `qpos` and `qvel`, or the task's own state. Goals that are mocap
        bodies are read from it. Applied forces are not, as nothing says how long a push lasts: they stay those of the
        problem's start. A dict without a `time` is taken to be one control interval after the last.
        """
        started, task = time.perf_counter(), self.model.task
        self._last_problem = self._problem_at(state)
        if self._last_control is not None:
            self._move_on(self.interval)
        self._replan(self._last_problem, started)
        # The plant holds one control, so it gets the plan's mean over the interval.
        moments = np.arange(0, self.interval - 1e-9, task.timestep) / task.knot_interval
        self._last_control = splines.interpolate(self.plan, moments, task.interpolation).mean(axis=0)
        return self._last_control.copy()

    def _problem_at(self, state: Any) -> cbo_envs.Problem:
        task, usual = self.model.task, self.model.start
        start = task.complete(state, usual)
        for path, leaf in jax.tree.leaves_with_path(start):
            if not np.isfinite(leaf).all():
                raise ValueError(f"state{jax.tree_util.keystr(path)} holds a NaN or infinity.")
        if isinstance(task, cbo_envs.MujocoTask):
            if isinstance(state, Mapping) and self._last_control is not None:
                expected = {"time": self._time + self.interval, "ctrl": self._last_control}
                start = task.complete(expected | dict(state), usual)
            start |= {field: usual[field] for field in ("qfrc_applied", "xfrc_applied")}
            self._time: float = float(start["time"])
        if self._reference_starts_next:
            self.model = self.model.with_reference(usual["reference"], start_time=self._time)
            self._reference_starts_next = False
        if self.delay:
            held = self.model.x0[0] if self._last_control is None else self._last_control
            start = self._exact_model.starting_at(start).after_holding(held, self.delay).start
        return self.model.starting_at(start)

    def _move_on(self, seconds: float) -> None:
        """The warm start. Knots that last one interval move on exactly, and any others by interpolation."""
        task, x0 = self.model.task, self.model.x0
        knots = round(seconds / task.knot_interval, 9)
        # A held knot that moves by part of its length becomes its mean over the new one, which is a linear mix.
        kind = "cubic" if task.interpolation == "cubic" else "linear"
        plans = splines.shift(np.stack([self.plan, *self._warm_starts]), knots, kind)
        past_the_end = np.clip(np.arange(1 - len(x0), 1) + knots, 0, 1)[:, None]
        plans = np.clip(plans + RETURN_TO_X0 * past_the_end * (x0 - plans), *self._bounds)
        self.plan, self._warm_starts = plans[0], plans[1:]
        self.optimizer.shift(np.zeros((self._noise.rows, self._noise.rows)), 1.0)  # back to no correction

    def _replan(self, problem: cbo_envs.Problem, started: float) -> None:
        if problem.has_open_constraints:
            problem = self._with_penalties(problem)
        noise, score = self._noise, functools.partial(self._costs, problem)
        center, other = self._warm_starts
        run = Corrections(self.optimizer, noise.mixing, center, self._bounds, other - center)
        for iteration in range(self._iterations):
            batch_started = time.perf_counter()
            run.iterate(score, noise.width(iteration), noise.stretch(iteration))
            run.undo_a_bad_move()
            now = time.perf_counter()
            if self.deadline is not None and (now - started) + (now - batch_started) > self.deadline:
                break
        self.samples = run.plans[np.argsort(run.costs)]
        self.last_step_failed = math.isinf(run.best_cost)
        if self.last_step_failed:
            message = (
                "Every rollout of this control step failed, so the controller goes on with its last plan."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            return
        noise.learn(run.evidence(), run.batches)
        # The centre's last move has not been scored. It is trusted only while the centre beats all samples.
        is_trusted = run.costs[-EXTRA_ROWS:].min() == run.best_cost
        self.plan = run.best
        self._warm_starts = np.stack([run.center, run.best] if is_trusted else [run.best, run.center])

    def _costs(self, problem: cbo_envs.Problem, plans: np.ndarray) -> np.ndarray:
        self.rollouts += len(plans) * problem.rollouts_per_plan
        return np.asarray(problem.cost(plans), float)

    def _with_penalties(self, problem: cbo_envs.Problem) -> cbo_envs.Problem:
        """They are weighed at an episode's first state."""

        def cost(weights: dict[str, float], plans: np.ndarray) -> np.ndarray:
            return self._costs(problem.with_penalties({}).with_weights(weights), plans)

        if self._penalties is None:
            scales = constraint_scales.scales(problem, problem.x0, np.random.default_rng(0), cost)
            self._penalties = {name: PENALTY * scale.weight for name, scale in scales.items()}
        return problem.with_penalties(self._penalties)
