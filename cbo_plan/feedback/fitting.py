"""Linear models that are fitted to a cloud of rollouts.

A cloud of perturbed states is carried along a motion, under the gains so far and some noise. For each interval of
time, a linear model is fitted to where the cloud went. The fit sees contacts and limits as errors really meet them,
which a derivative at one state does not. At the width `EXACT`, the models are such derivatives.
"""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import mujoco
import numpy as np

from cbo_envs import MujocoTask
from cbo_envs.backends.selection import get_simulator, quick_backends
from cbo_envs.closed_loop.feedback import MOTION_FIELDS, displaced, errors_from
from cbo_envs.closed_loop.turns import quaternion_slices
from cbo_envs.core import torques
from cbo_envs.core.mujoco_fields import STATE_FIELDS
from cbo_envs.core.task import State
from cbo_envs.models import disturbances
from cbo_plan.feedback.lqr import LinearModels, Weights

MEMBERS_PER_UNKNOWN, LEAST_MEMBERS = 5, 256
SECONDS = 0.02  # of an interval, for which the noise below is meant
POSITION_NOISE, VELOCITY_NOISE, CONTROL_NOISE = 0.0005, 0.01, 0.03
FIRST_ERROR, LARGEST_ERROR = 0.003, 0.05  # members that stray further are pulled in, so the cloud never falls
FREE_WEIGHT, VELOCITY_WEIGHT = 10.0, 0.01  # of a joint with no actuator; of a velocity beside its position
FINAL_SECONDS = 0.2  # the final error costs as much as one that lasts this long
SMALLEST_SIZE, LARGEST_SIZE = 0.1, 1.0  # metres. A move by a tree's size counts as much as a radian
RIDGE = 0.01
# Derivatives suit motions that must be followed closely, and end just so.
EXACT, EXACT_VELOCITY_WEIGHT, EXACT_FINAL_SECONDS = 0.001, 0.1, 10.0
INTERVALS_AT_ONCE = 400
DRAWS = 16  # intervals' worth of noise

Controls = Sequence[np.ndarray] | np.ndarray


def error_weights(model: mujoco.MjModel) -> np.ndarray:
    """What the square of each number of an error costs. What no actuator moves, such as a base, matters most."""
    positions = np.where(disturbances.actuated_dofs(model), 1.0, FREE_WEIGHT)
    for dof, joint in enumerate(model.dof_jntid):
        kind, index = mujoco.mjtJoint(model.jnt_type[joint]), dof - model.jnt_dofadr[joint]
        if kind == mujoco.mjtJoint.mjJNT_SLIDE or (kind == mujoco.mjtJoint.mjJNT_FREE and index < 3):
            size = disturbances.size(model, model.dof_bodyid[dof])
            positions[dof] /= np.clip(size, SMALLEST_SIZE, LARGEST_SIZE) ** 2
    return np.concatenate([positions, VELOCITY_WEIGHT * positions, np.full(model.na, 1e-3)])


def coordinate_weights(model: mujoco.MjModel, on_errors: np.ndarray) -> np.ndarray:
    """Weights on an error as those on `qpos` and what follows it. A small turn is twice its quaternion's change."""
    weights = list(on_errors)
    for turn in quaternion_slices(model):
        weights[turn.start : turn.start + 3] = [4 * weights[turn.start]] * 4
    return np.array(weights)


def pulling_in(errors: np.ndarray, weights: np.ndarray, nv: int, width: float) -> np.ndarray:
    """`(members, 1)`: the factors that bring a cloud's strays back to `LARGEST_ERROR`."""
    sizes = np.sqrt(errors**2 @ (weights / weights[:nv].sum()).astype(errors.dtype))
    return np.minimum(1, width * LARGEST_ERROR / np.maximum(sizes, 1e-12))[:, None]


def control_scales(task: MujocoTask) -> np.ndarray:
    """A large change of each control: half of its range, or else twice the task's `sigma0`."""
    scales = 2 * np.broadcast_to(task.sigma0, task.shape).max(axis=0)
    if task.bounds is None:
        return scales
    ranges = (task.bounds[1] - task.bounds[0]).max(axis=0)
    return np.where(np.isfinite(ranges) & (ranges > 0), ranges / 2, scales)


def effort_scales(task: MujocoTask) -> np.ndarray:
    """The same, but no more than takes an actuator to its limit. A stiff servo gets there with a small change."""
    model, scales = task.model, control_scales(task)
    strengths = np.abs(torques.constant_moments(model)) * np.abs(model.actuator_gainprm[:, 0])
    limits = np.abs(torques.limits_of_joints(model)).max(axis=0)
    reach = np.divide(limits[:, None], strengths, out=np.full(strengths.shape, np.inf), where=strengths > 0)
    scales[model.actuator_ctrladr] = np.minimum(scales[model.actuator_ctrladr], reach.min(axis=0))
    return scales


class ModelFitter:
    """On the quickest backend that runs a task.

    Args:
        start: what a motion's states leave out, such as the poses of mocap bodies, is as in this.
        scales: the size of a large change in each control.
        width: a factor on all noise.

    Attributes:
        noise: the deviation of what is added to each number of an error, in `SECONDS` and at a width of 1.
    """

    def __init__(
        self,
        task: MujocoTask,
        start: State,
        scales: np.ndarray,
        rng: np.random.Generator,
        width: float = 1.0,
        members_per_unknown: int = MEMBERS_PER_UNKNOWN,
    ) -> None:
        self.model, self.scales, self._rng, self.width = task.model, scales, rng, width
        self.is_exact = width <= EXACT
        model, (quick, _) = task.model, quick_backends(task, "mujoco")
        self._simulator = get_simulator(task, quick[-1 if self.is_exact else 0] if quick else "mujoco")
        evenly = np.repeat([1.0, EXACT_VELOCITY_WEIGHT, 1e-3], [model.nv, model.nv, model.na])
        self.on_errors = evenly if self.is_exact else error_weights(model)
        self.noise = np.repeat([POSITION_NOISE, VELOCITY_NOISE], [model.nv, model.nv + model.na])
        self._control_noise = width * CONTROL_NOISE * scales
        self._units = np.concatenate([10 * width * self.noise, self._control_noise])  # of the unknowns
        wanted = max(LEAST_MEMBERS, members_per_unknown * (len(self.noise) + model.nu))
        self._members, self.rollouts = wanted + -wanted % 32, 0
        self._start = {field: start[field] for field in STATE_FIELDS if field in start}

    def weights(self, effort: float, interval: float) -> Weights:
        """An effort is what a large change of a control costs, beside an error of 1."""
        final = (EXACT_FINAL_SECONDS if self.is_exact else FINAL_SECONDS) / interval
        return Weights(self.on_errors, effort / self.scales**2, final * self.on_errors)

    def fit(self, states: State, controls: Controls, bounds: Any, gains: Any = None) -> LinearModels:
        """From each of `states` to the next, under its `controls` `(steps, nu)`, `bounds` and `gains`."""
        model, fits = self.model, []
        low, high = (np.broadcast_to(side, (len(controls), model.nu)) for side in bounds)
        if self.is_exact:
            return self._derivatives(states, controls, high)
        size = len(self.noise)
        errors = np.float32(self.width * FIRST_ERROR) * self._normal()[:, :size]
        for row, planned in enumerate(controls):
            first, end = ({field: states[field][at] for field in MOTION_FIELDS} for at in (row, row + 1))
            seconds = len(planned) * model.opt.timestep
            noise = self.width * self.noise * np.sqrt(seconds / SECONDS)
            inputs = self._normal() * np.concatenate([noise, self._control_noise], dtype=np.float32)
            inputs[:, :size] += errors * pulling_in(errors, self.on_errors, model.nv, self.width)
            errors, changes = inputs[:, :size], inputs[:, size:]
            if gains is not None:
                changes -= errors @ gains[row].T.astype(np.float32)
            is_held = (planned == planned[0]).all()
            applied = (planned[: 1 if is_held else None] + changes[:, None]).clip(low[row], high[row])
            applied = np.broadcast_to(applied, (self._members, *planned.shape))
            reached, is_sound = self._step(displaced(model, first, errors), applied)
            errors = errors_from(model, end, reached).astype(np.float32)
            errors[~is_sound] = 0
            used = slice(None) if is_sound.all() else is_sound
            fits.append(self._regression(inputs[used], errors[used], seconds))
        self.rollouts += self._members
        matrices, offsets = map(np.array, zip(*fits, strict=True))
        return LinearModels(matrices[..., :size], matrices[..., size:], offsets)

    @functools.cached_property
    def _draws(self) -> np.ndarray:
        return self._rng.standard_normal(
            DRAWS * self._members * (len(self.noise) + self.model.nu), np.float32
        )

    def _normal(self) -> np.ndarray:
        """For each member and unknown. New draws for every interval would take as long as the physics."""
        count = len(self._draws) // DRAWS
        return self._draws[self._rng.integers(len(self._draws) - count) :][:count].reshape(self._members, -1)

    def _step(self, states: State, controls: np.ndarray) -> tuple[State, np.ndarray]:
        count, start = len(controls), self._start
        like = {field: np.broadcast_to(value, (count, *np.shape(value))) for field, value in start.items()}
        return self._simulator.step(like | states, controls)

    def _derivatives(self, states: State, controls: Controls, high: np.ndarray) -> LinearModels:
        """Forward differences, for many intervals of one length at once. Controls are nudged away from `high`."""
        model, size, units = self.model, len(self.noise), self._units
        groups = collections.defaultdict(list)
        for row, planned in enumerate(controls):
            groups[len(planned), row // INTERVALS_AT_ONCE].append(row)
        matrices, offsets = np.zeros((len(controls), size, len(units))), np.zeros((len(controls), size))
        for rows in groups.values():
            planned, each = np.array([controls[row] for row in rows]), np.repeat(rows, 1 + len(units))
            is_high = np.pad(planned.max(axis=1) + units[size:] > high[rows], ((0, 0), (size, 0)))
            nudges = np.where(is_high, -units, units)[:, None]
            changes = np.concatenate(nudges * np.eye(1 + len(units), len(units), -1))  # the first is none
            first, end = ({field: states[field][at] for field in MOTION_FIELDS} for at in (each, each + 1))
            applied = planned.repeat(1 + len(units), axis=0) + changes[:, None, size:]
            reached, _ = self._step(displaced(model, first, changes[:, :size]), applied)
            after = np.nan_to_num(errors_from(model, end, reached)).reshape(len(rows), -1, size)
            matrices[rows], offsets[rows] = (after[:, 1:] - after[:, :1]).swapaxes(1, 2) / nudges, after[:, 0]
        return LinearModels(matrices[..., :size], matrices[..., size:], offsets)

    def _regression(
        self, inputs: np.ndarray, outputs: np.ndarray, seconds: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """`[A B]` and the offset, by ridge regression towards free flight."""
        size, nv, units = len(self.noise), self.model.nv, self._units
        prior = np.eye(len(units), size) + seconds * np.eye(len(units), size, -nv) * (np.arange(size) < nv)
        if not len(inputs):
            return prior.T, np.zeros(size)
        mean = np.full(len(inputs), 1 / len(inputs), inputs.dtype)
        centre, unexplained = mean @ inputs, outputs - inputs[:, :size]
        unexplained[:, :nv] -= seconds * inputs[:, nv : 2 * nv]
        scaled = (inputs - centre) / units.astype(inputs.dtype)
        change = np.linalg.solve(scaled.T @ scaled + RIDGE * np.eye(len(units)), scaled.T @ unexplained)
        matrix = prior + change / units[:, None]
        return matrix.T, mean @ outputs - centre @ matrix
