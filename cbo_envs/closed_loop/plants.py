"""Perturbed plants of a task, and the closed loop that runs a controller on them."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cbo_envs.backends.selection import quick_backends, why_not_simd
from cbo_envs.backends.simulator import stack
from cbo_envs.closed_loop.feedback import MOTION_FIELDS, displaced
from cbo_envs.closed_loop.physics import Changes, LanePhysics, PlainPhysics
from cbo_envs.core.mujoco_fields import APPLIED_FORCES, STATE_FIELDS
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State
from cbo_envs.models import disturbances
from cbo_envs.models.randomization import Randomization
from cbo_envs.support import mujoco_log

# From the seconds since the start and a batch of measured states, to their commands `(batch, nu)`.
Control = Callable[[float, State], np.ndarray]


class Runs(NamedTuple):
    """Arrays `(runs, steps + 1, ...)`: the state at the start of each physics step and at the end, and the control.

    From where a run blew up, its states are NaN.
    """

    plants: np.ndarray  # of each run
    qpos: np.ndarray
    qvel: np.ndarray
    act: np.ndarray
    ctrl: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Plant:
    model: Changes
    latency: float
    seed: int  # of its start, its sensors and its pushes


class Plants:
    """`spread.samples` plants. The same one always runs alike, whichever others run beside it.

    Args:
        stream: seeds the draws.
        least_latency: their latencies are from this to `spread.latency`.
    """

    def __init__(
        self, task: MujocoTask, spread: Randomization, stream: Sequence[int], least_latency: float = 0.0
    ) -> None:
        self.task, self.spread, self.timestep = task, spread, task.timestep / spread.substeps
        rng, draw_model = np.random.default_rng(stream), spread.drawer(task.model)
        self._plants = [
            _Plant(draw_model(rng), rng.uniform(least_latency, spread.latency), int(rng.integers(2**63)))
            for _ in range(spread.samples)
        ]
        self.models = [plant.model for plant in self._plants]
        self.mean_latency = (least_latency + spread.latency) / 2
        noise, offsets = disturbances.sensor_noise(task.model)
        self.noise = spread.sensor_noise * np.pad(noise, (0, task.model.na))
        self._offsets = spread.sensor_noise * np.pad(offsets, (0, len(self.noise) - len(offsets)))
        self._own_starts: State = {}
        self._physics: dict[bool, PlainPhysics] = {}

    def others(self, spread: Randomization) -> "Plants":
        """New plants of the same task."""
        return Plants(self.task, spread, [self._plants[0].seed], 2 * self.mean_latency - self.spread.latency)

    def after(self, runs: Runs) -> "Plants":
        """The same plants, each of which starts where its run has ended."""
        plants = copy.copy(self)
        plants._own_starts = {field: getattr(runs, field)[:, -1] for field in MOTION_FIELDS}
        return plants

    def fit_into_lanes(self, start: State) -> bool:
        """A solver that is cut short runs to its end there, which only plants that differ anyway can afford."""
        spread = self.spread
        if any(np.any(start.get(field, 0)) for field in APPLIED_FORCES):
            return False
        if spread.mass or spread.friction or spread.gain:
            return bool(quick_backends(self.task, "mujoco")[0])
        return why_not_simd(self.task) is None

    def samples(self, steps: int, interval: float | None) -> np.ndarray:
        """The steps at whose start the state is measured, for a command every `interval` seconds or else each step."""
        period = max(1.0, (interval or 0) / self.timestep)
        due = np.round(np.arange(steps / period) * period).astype(int)
        return due[due < steps]

    def run(
        self,
        control: Control,
        start: State,
        seconds: float,
        interval: float | None,
        plants: Sequence[int],
        *,
        in_lanes: bool,
    ) -> Runs:
        """A run for each of `plants`. Until the first command arrives, the control is that of `start`."""
        model, steps, count = self.task.model, round(seconds / self.timestep), len(plants)
        physics, chosen = self._physics_for(in_lanes), [self._plants[plant] for plant in plants]
        rngs = [np.random.default_rng(plant.seed) for plant in chosen]
        start = {field: start[field] for field in STATE_FIELDS if field in start}
        states = stack([self.task.perturb(start, self.spread.start_noise, rng) for rng in rngs])
        states |= {field: values[list(plants)] for field, values in self._own_starts.items()}
        offsets = self._offsets * np.array([rng.uniform(-1, 1, len(self._offsets)) for rng in rngs])
        pushes = [disturbances.draw_pushes(model, self.spread.push, seconds, rng) for rng in rngs]
        delays = np.array([[round(plant.latency / self.timestep)] for plant in chosen])
        samples, rows = self.samples(steps, interval), np.arange(count)
        commands = np.tile(start["ctrl"], (1 + len(samples), count, 1))
        runs = Runs(
            np.array(plants),
            *(np.full((count, steps + 1, n), np.nan) for n in (model.nq, model.nv, model.na, model.nu)),
        )
        with mujoco_log.quiet(), np.errstate(invalid="ignore", over="ignore"):
            for tick, (first, end) in enumerate(zip(samples, [*samples[1:], steps], strict=True)):
                if not len(live := np.flatnonzero(np.isfinite(states["qpos"]).all(axis=1))):
                    break
                for velocity, own in zip(states["qvel"], pushes, strict=True):
                    while own and own[0][0] <= first * self.timestep:
                        velocity += own.pop(0)[1]
                commands[1 + tick] = control(first * self.timestep, self._measured(states, offsets, rngs))
                arrived = np.searchsorted(samples, np.arange(first, end) - delays, side="right")
                runs.ctrl[:, first:end] = commands[arrived, rows[:, None]]
                trace = {field: getattr(runs, field)[:, first:end] for field in MOTION_FIELDS}
                physics.advance(states, runs.ctrl[:, first:end], trace, runs.plants, live)
        for field in (*MOTION_FIELDS, "ctrl"):
            getattr(runs, field)[:, -1] = states[field]
        return runs

    def _measured(self, states: State, offsets: np.ndarray, rngs: list[np.random.Generator]) -> State:
        if not self.spread.sensor_noise:
            return states
        errors = offsets + self.noise * np.array([rng.uniform(-1, 1, len(self.noise)) for rng in rngs])
        return states | displaced(self.task.model, states, errors)

    def _physics_for(self, in_lanes: bool) -> PlainPhysics:
        if in_lanes not in self._physics:
            model = copy.copy(self.task.model) if self.spread.substeps > 1 else self.task.model
            model.opt.timestep /= self.spread.substeps
            self._physics[in_lanes] = (LanePhysics if in_lanes else PlainPhysics)(model, self.models)
        self._physics[in_lanes].reset()
        return self._physics[in_lanes]
