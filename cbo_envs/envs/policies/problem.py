"""`PolicyProblem`: a task and a form of policy, as a batched cost over the policy's parameters."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbo_common import checks
from cbo_envs.backends.simulator import stack
from cbo_envs.core import extras
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.plan_space import MAX_ROLLOUTS
from cbo_envs.core.task import State, Task
from cbo_envs.envs.episodes import spaces
from cbo_envs.envs.policies.episodes import Played, first_observations, play_episodes
from cbo_envs.envs.policies.forms import Layers, make_form
from cbo_envs.envs.policies.policy import ObservationPolicy, Units
from cbo_envs.export.servos import servo_actuators, torque_limit
from cbo_envs.models.randomization import MAX_SAMPLES
from cbo_envs.problems.problem import Problem
from cbo_envs.problems.robust import RobustProblem

USUAL_STARTS, PROBES = 4, 32
LEAST_SCALE = 1e-6  # an observation that varies less is taken for a constant


class PolicyProblem:
    """The mean cost of a policy's episodes, each from one of some fixed starts. It acts once for each knot.

    Args:
        problem: the task, its backend and its weights. A robust one gives its worlds as the starts.
        policy: "linear", which is the default, "mlp", the widths of hidden layers, or your own
            `function(parameters, observation) -> control` in `jax.numpy`.
        parameters: your function's first parameters: an array, or any pytree of them.
        starts: how many. By default 4 if the task's start is random, else 1.
        seed: draws them.

    Attributes:
        x0, sigma0, bounds: for an optimizer. There are no bounds.
        units: how observations and controls are scaled. For layers, by what some random policies saw.
        length: the knots of an episode. Set it lower to cut them short.
        episodes, steps: all that were played so far. A step is one knot.
        moments: of their observations: a count, the sum and the sum of the squares.
    """

    bounds = None
    start_is_random = True
    _worlds: RobustProblem | None = None

    def __init__(
        self,
        problem: Problem,
        policy: Any = None,
        *,
        parameters: Any = None,
        starts: int | None = None,
        seed: int = 0,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must come from cbo_envs.make_problem, got {type(problem).__name__}.")
        task = problem.task
        if problem.has_open_constraints:
            raise ValueError(
                "A policy's cost would ignore the constraints. Pass problem.with_penalties({...})."
            )
        self.problem = (
            problem
            if task.interpolation == "zero"
            else problem.with_knots(task.num_knots, task.knot_interval)
        )
        self.length = task.num_knots
        self.draw_starts(starts, seed)
        size = first_observations(self.problem.task, problem.backend, self.starts).shape[1]
        self.form = make_form(policy, parameters, size, task.nu)
        self.x0, self.sigma0, self.shape = self.form.x0, self.form.sigma0, self.form.x0.shape
        self.episodes, self.steps, self.moments = 0, 0, np.zeros((3, size))
        low, high = task.bounds or np.full((2, 1, task.nu), np.inf) * [[[-1]], [[1]]]
        self.units = Units(
            np.zeros(size), np.ones(size), np.zeros(task.nu), np.ones(task.nu), low.min(0), high.max(0)
        )
        if isinstance(self.form, Layers):
            self.units = self.units._replace(center=task.x0[0], reach=_reaches(self.problem.task))
            self.cost(self.x0 + self.sigma0 * np.random.default_rng(seed).normal(size=(PROBES, len(self.x0))))
            self.normalize()

    @property
    def rollouts_per_plan(self) -> int:
        return self._count

    def draw_starts(self, count: int | None, seed: int) -> None:
        """From now on, play from other starts and in other worlds. With the seed 0, the first is the problem's own."""
        problem, rng = self.problem, np.random.default_rng([checks.whole("seed", seed, 0), 5])
        if count is not None:
            checks.whole("starts", count, maximum=MAX_SAMPLES)
        if isinstance(problem, RobustProblem):
            self._worlds = problem.redrawn(seed, count) if seed or count else problem
            starts = self._worlds._all_starts()
        else:
            before, drawn = rng.bit_generator.state, [problem.task.start(rng)]
            self.start_is_random = rng.bit_generator.state != before
            count = count or (USUAL_STARTS if self.start_is_random else 1)
            drawn += [problem.task.start(rng) for _ in range(count - 1)]
            starts = [
                problem.starting_at(state).start if self.start_is_random else problem.start for state in drawn
            ]
            starts[0] = starts[0] if seed else problem.start
        self._count = len(starts)
        self.starts: State = stack([extras.split_weights(problem.task, start)[0] for start in starts])

    def cost(self, parameters: ArrayLike) -> np.ndarray:
        """Costs `(N,)` of parameters `(N, *shape)`; `inf` where an episode diverges."""
        costs = self.play(parameters).costs.reshape(-1, self._count)
        return costs.mean(axis=1) if self._worlds is None else self._worlds._over_worlds(costs)

    def play(self, parameters: ArrayLike) -> Played:
        rows = checks.real_array("parameters", parameters).astype(float)
        if rows.shape[1:] != self.shape or not 0 < len(rows) * self._count <= MAX_ROLLOUTS:
            raise ValueError(
                f"parameters must have shape (N, {self.shape[0]}), for 1 to {MAX_ROLLOUTS:,} episodes, "
                f"got {rows.shape}."
            )
        checks.whole("length", self.length, maximum=self.problem.task.num_knots)
        problem, control = self.problem, functools.partial(self.units.controls, self.form)
        weights = np.array(list(problem.weights.values()))
        played = play_episodes(
            problem.task, problem.backend, self.starts, rows, control, weights, self.length
        )
        self.episodes, self.steps = self.episodes + len(played.costs), self.steps + int(played.knots.sum())
        self.moments = self.moments + played.moments
        return played

    def normalize(self) -> None:
        """Scale the observations by all that were seen so far. That changes what the parameters mean."""
        count, total, squares = self.moments
        if count[0] and isinstance(self.form, Layers):
            mean = total / count
            deviation = np.sqrt(np.maximum(squares / count - mean**2, 0))
            self.units = self.units._replace(
                mean=mean, scale=np.where(deviation > LEAST_SCALE * (1 + np.abs(mean)), deviation, 1)
            )

    def policy(self, parameters: ArrayLike) -> ObservationPolicy:
        return ObservationPolicy(
            self.form, checks.finite_array("parameters", parameters, self.shape), self.units
        )

    def __repr__(self) -> str:
        return f"<PolicyProblem {self.problem.task.name!r}: {self.shape[0]} parameters, {self._count} starts>"


def _reaches(task: Task) -> np.ndarray:
    """What an output of 1 does to each control: half its range. A servo's whole torque often takes far less."""
    actions = spaces(task)[1]
    reaches = (actions.high - actions.low).astype(float) / 2
    if isinstance(task, MujocoTask):
        model = task.model
        for servo in servo_actuators(model):
            control = model.actuator_ctrladr[servo]
            reaches[control] = min(
                reaches[control], torque_limit(model, servo) / model.actuator_gainprm[servo, 0]
            )
    return reaches
