"""Tries feedback laws on plants that differ from the task's model, in C MuJoCo."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import mujoco
import numpy as np
from mujoco.batch import Batch, SimulationError

from cbo_envs.backends.c_mujoco import PIECE, MujocoSimulator
from cbo_envs.backends.course import Course, starts_of
from cbo_envs.core.mujoco_fields import STATE_FIELDS, model_of, needs_forces
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State
from cbo_envs.export.feedback import Law
from cbo_envs.models import random_models
from cbo_envs.problems.problem import Problem
from cbo_envs.problems.robust import Randomization
from cbo_envs.support import mujoco_log
from cbo_envs.support.runtime import num_threads


class Plant(NamedTuple):
    start: State  # it carries the plant's model, as a robust problem's world does
    substeps: int  # its physics steps in one of the plan's


class Outcomes(NamedTuple):
    """Arrays `(laws, plants, ...)`. A run that diverged has `inf` for its cost and its errors."""

    costs: np.ndarray
    successes: np.ndarray | None  # None if the task has no test of success
    mean_squares: np.ndarray  # of each number of the error, over the plan's steps
    final_errors: np.ndarray


class Loop:
    """Every law on every plant, stepped together. The laws differ only in `ctrl` and `gain`.

    Attributes:
        step: the plan's next physics step.
        stopped: the rows of `batch` that have failed or ended. There is a row for each law and plant.
    """

    def __init__(
        self, model: mujoco.MjModel, laws: Sequence[Law], plants: Sequence[Plant], step: int
    ) -> None:
        self._model, self._law, self._plants = model, laws[0], plants
        self._first_step = self.step = step
        self._ctrl = np.stack([law.ctrl[step:] for law in laws], axis=1)[:, :, None]
        self._gain = np.stack([law.gain[step:] for law in laws], axis=1).swapaxes(-1, -2)
        self.shape = (len(laws), len(plants))
        count = math.prod(self.shape)
        self.batch = Batch(model, count, min(count, num_threads()), persistent=True)
        self.batch.set_models([_plant_model(model, plant) for plant in plants] * len(laws))
        self._fields = [field for field in STATE_FIELDS if field in plants[0].start]
        for field in self._fields:
            self.batch.bind(field)[...] = [plant.start[field] for plant in plants] * len(laws)
        self._state = [self.batch.bind(field) for field in ("qpos", "qvel", "act")]
        self._controls = self.batch.bind("ctrl")
        self.stopped = np.zeros(count, bool)
        # A step is cut into ticks, so that every plant's own steps begin on one.
        substeps = np.tile([plant.substeps for plant in plants], len(laws))
        ticks = np.lcm.reduce(substeps)
        self._due = [tick * substeps % ticks == 0 for tick in range(ticks)]

    def errors(self, share: float = 0.0) -> np.ndarray:
        return self._law.errors(self._model, self.step, share, *self._state).reshape(*self.shape, -1)

    def final_errors(self) -> np.ndarray:
        """After the last step: the errors from the plan's end, which the law's last row need not be."""
        errors = self._law.errors(self._model, self._law.steps - 1, 1.0, *self._state)
        return np.where(self.stopped[:, None], np.inf, errors).reshape(*self.shape, -1)

    def command(self, errors: np.ndarray) -> np.ndarray:
        """Set the controls for these errors, and return them as they were before the bounds."""
        row = self.step - self._first_step
        wanted = self._ctrl[row] - errors @ self._gain[row]
        flat = wanted.reshape(self._controls.shape)
        np.minimum(np.maximum(flat, self._law.low[self.step]), self._law.high[self.step], out=self._controls)
        return wanted

    def advance(self) -> None:
        """Take one of the plan's steps, after `command`. Plants with shorter steps get commands in between."""
        for tick, due in enumerate(self._due):
            if tick:
                self.command(self.errors(tick / len(self._due)))
            self._call(self.batch.step, due)
        self.stopped |= self.batch.warning[..., 1].any(axis=1)  # MuJoCo resets what blew up, and only warns
        self.step += 1

    def forward(self, stage: int) -> None:
        self._call(self.batch.forward, True, stage=stage)

    def _call(self, method: Callable[..., None], rows: np.ndarray | bool, **arguments: int) -> None:
        try:
            method(np.flatnonzero(rows & ~self.stopped), **arguments)
        except SimulationError as error:
            self.stopped[error.ids] = True

    def states(self) -> State:
        return {field: self.batch.bind(field).copy() for field in self._fields}

    def plants(self) -> list[Plant]:
        """The plants, starting from where the first law has taken them."""
        states = self.states()
        return [
            plant._replace(start=plant.start | {field: values[row] for field, values in states.items()})
            for row, plant in enumerate(self._plants)
        ]


def _plant_model(nominal: mujoco.MjModel, plant: Plant) -> mujoco.MjModel:
    model = copy.copy(model_of(nominal, plant.start))
    model.opt.timestep /= plant.substeps
    return model


class Trials(MujocoSimulator):
    """The `mujoco` backend's scoring, with controls that come from a `Loop`.

    Running costs are taken at the plan's own steps, and their `control_change` is the plan's.
    """

    _loop: Loop

    def __init__(self, problem: Problem, plan: np.ndarray) -> None:
        assert isinstance(problem.task, MujocoTask)
        super().__init__(problem.task)
        self._problem, self._plan = problem, plan

    def draw(self, spread: Randomization, substeps: Sequence[int], rng: np.random.Generator) -> list[Plant]:
        """`spread.samples` random plants, which take their `substeps` in turn."""
        model, plants = self.task.model, []
        random_models.check_effects(model, friction=spread.friction, gain=spread.gain)
        draw_model = random_models.Drawer(model, spread.mass, spread.friction, spread.gain)
        for index in range(spread.samples):
            start = self.task.perturb(self._problem.start, spread.start_noise, rng)
            plants.append(Plant(start | {"model": draw_model(rng)}, substeps[index % len(substeps)]))
        return plants

    def run(self, laws: Sequence[Law], plants: Sequence[Plant]) -> Outcomes:
        task, steps = self.task, laws[0].steps
        loop = self._loop = Loop(self._model, laws, plants, 0)
        for field in {*self._running_fields, *self._terminal_fields}:
            loop.batch.bind(field)
        count = len(loop.stopped)
        plans = np.broadcast_to(self._plan, (count, *task.shape))
        course = Course.of_plans(task, starts_of([self._problem.start]), np.zeros(count, int), plans)
        terms = {name: np.zeros(count) for name in task.term_names}
        self._squares = np.zeros_like(loop.errors())
        with mujoco_log.quiet(), jax.enable_x64(True), np.errstate(invalid="ignore", over="ignore"):
            for first in range(0, steps, PIECE):
                controls = np.zeros((count, min(PIECE, steps - first), task.nu))  # `_record` fills them in
                for name, term in self._play(loop.batch, controls, course, first, loop.stopped).items():
                    terms[name] += term
            for name, term in self._finish(loop.batch, course, steps, loop.stopped).items():
                terms[name] += term
            failed = (loop.stopped & ~course.ended) | ~np.isfinite(sum(terms.values()))
            costs = sum(factor * terms[name] for name, factor in self._problem.weights.items())
            terms = {name: np.where(failed, np.inf, term) for name, term in terms.items()}
            successes = task.verdict(terms, loop.states())
        return Outcomes(
            costs=np.where(failed, np.inf, costs).reshape(loop.shape),
            successes=None if successes is None else np.reshape(np.asarray(successes), loop.shape),
            mean_squares=np.where(loop.stopped.reshape(*loop.shape, 1), np.inf, self._squares / steps),
            final_errors=loop.final_errors(),
        )

    def _record(
        self, batch: Batch, controls: np.ndarray, stopped: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        loop, is_sound = self._loop, np.empty(controls.shape[:2], bool)
        seen: dict[str, list[np.ndarray]] = {field: [] for field in self._running_fields}
        derived = [field for field in seen if field not in STATE_FIELDS]
        stage = (
            mujoco.mjtStage.mjSTAGE_ACC if any(map(needs_forces, derived)) else mujoco.mjtStage.mjSTAGE_VEL
        )
        for step in range(controls.shape[1]):
            errors = loop.errors()
            self._squares += errors**2
            loop.command(errors)
            controls[:, step] = batch.bind("ctrl")
            if derived:
                loop.forward(stage)
            for field, values in seen.items():
                values.append(batch.bind(field).copy())
            loop.advance()
            is_sound[:, step] = ~stopped
        return {field: np.stack(values, axis=1) for field, values in seen.items()}, is_sound
