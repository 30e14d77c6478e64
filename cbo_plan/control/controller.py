"""Receding-horizon control with any optimizer."""

import time
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

import cbo_envs
import cbo_opt
from cbo_common import checks
from cbo_common.checks import broadcast
from cbo_common.compile_cache import keep_compiled_code
from cbo_common.forks import refuse_in_fork
from cbo_plan.control.models import affordable_effort, on_quick_physics, with_a_knot_a_step
from cbo_plan.control.noise import Knots
from cbo_plan.control.replanners import Replanner, ShiftedPopulation, SmoothCorrections
from cbo_plan.search import constraint_scales
from cbo_plan.search.short_runs import LEAST_POPULATION, expecting_failures

NOISE_FLOOR = 0.2
PENALTY = 1000.0  # on a constraint, over the weight at which it would count as much as the cost
EFFORT_ON_OWN_KNOTS = 4, 128  # iterations and population


class Controller:
    """Plans ahead from each state that it is given, and returns the first control.

    Args:
        problem: the planning model. It may be robust.
        control_interval: seconds between calls.
        iterations: batches for each call. By default they and the `population` follow the model's size.
        lookahead: seconds to plan over. By default the problem's horizon, or 0.6 if that is over 1.5 and there is
            a running cost.
        deadline: seconds that a call may take. It stops before a batch that would be late, but scores at least one.
        delay: seconds from a state's measurement until its control acts, up to `control_interval`. Planning starts
            from the state that the model predicts for then.
        noise_floor: search the problem's own knots, and move the optimizer's population on in time. Each call
            starts with at least this spread, in units of `sigma0`. Tasks that cannot be given a knot for each
            control step, such as a `JaxTask`, are always controlled in this way.
        search_backend: plan on this backend, with the problem's own physics step. By default on the quickest
            backend, and with the longest step up to 10 ms, that a short trial finds near enough.
        **settings: for `cbo_opt.make`, such as `population` and `seed`. A `sigma0` fixes the spread.

    Attributes:
        model: the problem that it plans on, with its own horizon, knots, physics step and backend.
        samples: the last batch of plans, best first.
        last_step_failed: whether every rollout of the last call failed, so that it went on with the plan before.
        rollouts: all so far.
    """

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
        noise_floor: float | None = None,
        search_backend: str | None = None,
        **settings: Any,
    ) -> None:
        refuse_in_fork("A Controller")
        keep_compiled_code()
        if not isinstance(problem, cbo_envs.Problem):
            raise TypeError(f"problem must come from cbo_envs.make_problem, got {type(problem).__name__}.")
        checks.number("control_interval", control_interval, high=problem.task.horizon, above=True)
        checks.number("delay", delay, high=control_interval)
        for name, value in (("lookahead", lookahead), ("deadline", deadline), ("noise_floor", noise_floor)):
            if value is not None:
                checks.number(name, value, above=True)
        self.problem, self.control_interval, self.deadline, self.delay = (
            problem,
            control_interval,
            deadline,
            delay,
        )
        self._method, self._noise_floor = optimizer, noise_floor
        regridded = (
            None if noise_floor is not None else with_a_knot_a_step(problem, control_interval, lookahead)
        )
        if regridded is None and lookahead not in (None, problem.task.horizon):
            raise ValueError(
                "With a noise_floor, or a task that cannot be given other knots, the lookahead is the problem's "
                f"horizon, {problem.task.horizon:g} s. Change that."
            )
        self._corrects = regridded is not None
        self._predictor = regridded or problem  # of delays, which a long physics step could not resolve
        if search_backend is None:
            may_change_step = self._corrects and not problem.task.constraint_names
            self.model = on_quick_physics(self._predictor, may_change_step=may_change_step)
        else:
            self.model = self._predictor.on_backend(search_backend)

        usual = affordable_effort(self.model, control_interval) if self._corrects else EFFORT_ON_OWN_KNOTS
        self._iterations = checks.whole("iterations", usual[0] if iterations is None else iterations)
        population = checks.whole("population", settings.get("population", usual[1]))
        if self._corrects:
            population = max(population, LEAST_POPULATION)
            settings = _on_the_models_knots(settings, problem, self.model)
        # Schedules span one control step.
        self._settings = settings | {"population": population, "max_evals": self._iterations * population}
        self.rollouts = 0
        self._reference_counts_from_a_call = False
        self.reset()

    def reset(self) -> None:
        """Forget the plan, for a new episode. The weights and the reference stay, and nothing is compiled again."""
        self._replanner: Replanner
        if self._corrects:
            space = Knots(self.model.x0, self.model.sigma0, self.model.bounds, self.control_interval)
            self._replanner = SmoothCorrections(space, self._method, self._iterations, self._settings)
        else:
            floor = self._noise_floor or NOISE_FLOOR
            self._replanner = ShiftedPopulation(
                self.model, self.control_interval, self._method, floor, self._settings
            )
        self.samples, self.last_step_failed = self.plan[None], False
        self._last_control: np.ndarray | None = None
        self._penalties: dict[str, float] | None = None
        self._last_problem = self.model
        self._reference_starts_next = self._reference_counts_from_a_call

    @property
    def optimizer(self) -> cbo_opt.Optimizer:
        return self._replanner.optimizer

    @property
    def plan(self) -> np.ndarray:
        """The best plan of the last call, on `model`."""
        return self._replanner.plan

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
        bodies are read from it. A dict without a `time` is taken to be one control interval after the last.
        """
        started = time.perf_counter()
        problem = self._last_problem = self._problem_at(state)
        if problem.has_open_constraints:
            problem = self._with_penalties(problem)
        if self._last_control is not None:
            self._replanner.move_on()
        self.last_step_failed = not self._search(problem, started)
        if self.last_step_failed:
            warnings.warn(
                "Every rollout of this control step failed, so the controller goes on with its last plan.",
                RuntimeWarning,
                stacklevel=2,
            )
        self._last_control = self._replanner.control()
        return self._last_control.copy()

    def _problem_at(self, state: Any) -> cbo_envs.Problem:
        is_mujoco = isinstance(self.model.task, cbo_envs.MujocoTask)
        if is_mujoco and isinstance(state, Mapping) and self._last_control is not None:
            state = {"time": self._time + self.control_interval, "ctrl": self._last_control} | dict(state)
        problem = self.model.starting_at(state)
        for path, leaf in jax.tree.leaves_with_path(problem.start):
            if not np.isfinite(leaf).all():
                raise ValueError(f"state{jax.tree_util.keystr(path)} holds a NaN or infinity.")
        self._time: Any = problem.start["time"] if is_mujoco else None
        if self._reference_starts_next:
            self.model = self.model.with_reference(
                self.model.start["reference"], start_time=float(problem.start["time"])
            )
            problem, self._reference_starts_next = self.model.starting_at(state), False
        if not self.delay:
            return problem
        held = self.model.x0[0] if self._last_control is None else self._last_control
        return problem.starting_at(self._predictor.starting_at(state).after_holding(held, self.delay).start)

    def _with_penalties(self, problem: cbo_envs.Problem) -> cbo_envs.Problem:
        """They are weighed at an episode's first state."""

        def cost(weights: dict[str, float], plans: np.ndarray) -> np.ndarray:
            self.rollouts += len(plans) * problem.rollouts_per_plan
            return np.asarray(problem.with_penalties({}).with_weights(weights).cost(plans), float)

        if self._penalties is None:
            scales = constraint_scales.scales(problem, problem.x0, np.random.default_rng(0), cost)
            self._penalties = {name: PENALTY * scale.weight for name, scale in scales.items()}
        return problem.with_penalties(self._penalties)

    def _search(self, problem: cbo_envs.Problem, started: float) -> bool:
        """Whether any rollout was sound."""
        was_sound = False
        for _ in range(self._iterations):
            batch_started, plans = time.perf_counter(), self._replanner.ask()
            costs = np.asarray(problem.cost(plans), float)
            self.rollouts += len(plans) * problem.rollouts_per_plan
            with expecting_failures(costs):
                self._replanner.tell(plans, costs)
            was_sound |= bool(np.isfinite(costs).any())
            now = time.perf_counter()
            if self.deadline is not None and (now - started) + (now - batch_started) > self.deadline:
                break
        self.samples = plans[np.argsort(costs)]
        return was_sound


def _on_the_models_knots(
    settings: dict[str, Any], problem: cbo_envs.Problem, model: cbo_envs.Problem
) -> dict[str, Any]:
    """`settings`, whose `sigma0` and `bounds` may have a row for each of the problem's knots."""
    times = np.arange(model.shape[0]) * model.task.knot_interval
    rows = np.minimum(times / problem.task.knot_interval, problem.shape[0] - 1).astype(int)
    settings = dict(settings)
    if "sigma0" in settings:
        settings["sigma0"] = broadcast("sigma0", settings["sigma0"], problem.shape)[rows]
    if settings.get("bounds") is not None:
        settings["bounds"] = tuple(
            broadcast("bounds", side, problem.shape)[rows] for side in settings["bounds"]
        )
    return settings
