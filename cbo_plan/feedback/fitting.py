"""Linear models that are fitted to a cloud of rollouts.

A cloud of perturbed states is carried along a motion, under the gains so far and some noise. For each interval of
time, a linear model is fitted to where the cloud went. The fit sees contacts and limits as errors really meet them,
which a derivative at one state does not.
"""

from collections.abc import Sequence
from typing import Any

import mujoco
import numpy as np

from cbo_envs import MujocoTask
from cbo_envs.backends.selection import get_simulator, quick_backends
from cbo_envs.closed_loop.feedback import MOTION_FIELDS, displaced, errors_from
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
# A cloud this narrow gives derivatives, in float64. They suit motions with no contacts, which must end just so.
EXACT, EXACT_VELOCITY_WEIGHT, EXACT_FINAL_SECONDS = 0.001, 0.1, 10.0


def error_weights(model: mujoco.MjModel) -> np.ndarray:
    """What the square of each number of an error costs. What no actuator moves, such as a base, matters most."""
    positions = np.where(disturbances.actuated_dofs(model), 1.0, FREE_WEIGHT)
    for dof, joint in enumerate(model.dof_jntid):
        kind, index = mujoco.mjtJoint(model.jnt_type[joint]), dof - model.jnt_dofadr[joint]
        if kind == mujoco.mjtJoint.mjJNT_SLIDE or (kind == mujoco.mjtJoint.mjJNT_FREE and index < 3):
            positions[dof] /= (
                np.clip(disturbances.size(model, model.dof_bodyid[dof]), SMALLEST_SIZE, LARGEST_SIZE) ** 2
            )
    return np.concatenate([positions, VELOCITY_WEIGHT * positions, np.full(model.na, 1e-3)])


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
        wanted = max(LEAST_MEMBERS, members_per_unknown * (len(self.noise) + model.nu))
        self._members, self.rollouts = wanted + -wanted % 32, 0
        fields = start.keys() & set(STATE_FIELDS)
        self._like = {
            field: np.broadcast_to(start[field], (self._members, *np.shape(start[field]))) for field in fields
        }

    def weights(self, effort: float, interval: float) -> Weights:
        """An effort is what a large change of a control costs, beside an error of 1."""
        final = (EXACT_FINAL_SECONDS if self.is_exact else FINAL_SECONDS) / interval
        return Weights(self.on_errors, effort / self.scales**2, final * self.on_errors)

    def fit(
        self,
        states: State,
        controls: Sequence[np.ndarray] | np.ndarray,
        bounds: tuple[Any, Any],
        gains: Any = None,
    ) -> LinearModels:
        """From each of `states` to the next, under its `controls` `(steps, nu)`, `bounds` and `gains`."""
        model, rng, fits = self.model, self._rng, []
        low, high = (np.broadcast_to(side, (len(controls), model.nu)) for side in bounds)
        errors = self.width * FIRST_ERROR * rng.normal(size=(self._members, len(self.noise)))
        for row, planned in enumerate(controls):
            first, end = ({field: states[field][at] for field in MOTION_FIELDS} for at in (row, row + 1))
            seconds = len(planned) * model.opt.timestep
            errors = self._pulled_in(errors) + self.width * self.noise * np.sqrt(
                seconds / SECONDS
            ) * rng.normal(size=errors.shape)
            changes = self._control_noise * rng.normal(size=(self._members, model.nu))
            if gains is not None:
                changes -= errors @ gains[row].T
            applied = planned + changes[:, None]
            applied = applied if self.is_exact else applied.clip(low[row], high[row])
            reached, is_sound = self._simulator.step(self._like | displaced(model, first, errors), applied)
            after = np.zeros_like(errors)
            after[is_sound] = errors_from(model, end, reached)[is_sound]
            fits.append(self._regression(np.hstack([errors, changes])[is_sound], after[is_sound], seconds))
            errors = after
        self.rollouts += self._members
        matrices, offsets = map(np.array, zip(*fits, strict=True))
        return LinearModels(matrices[..., : len(self.noise)], matrices[..., len(self.noise) :], offsets)

    def _pulled_in(self, errors: np.ndarray) -> np.ndarray:
        sizes = np.sqrt(errors**2 @ self.on_errors / self.on_errors[: self.model.nv].sum())
        return errors * np.minimum(1, self.width * LARGEST_ERROR / np.maximum(sizes, 1e-12))[:, None]

    def _regression(
        self, inputs: np.ndarray, outputs: np.ndarray, seconds: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """`[A B]` and the offset, by ridge regression towards free flight."""
        size, nv = len(self.noise), self.model.nv
        units = np.concatenate([10 * self.width * self.noise, self._control_noise])
        prior = np.eye(len(units), size) + seconds * np.eye(len(units), size, -nv) * (np.arange(size) < nv)
        if not len(inputs):
            return prior.T, np.zeros(size)
        centre, unexplained = inputs.mean(axis=0), outputs - inputs @ prior
        scaled = (inputs - centre) / units
        change = np.linalg.solve(scaled.T @ scaled + RIDGE * np.eye(len(units)), scaled.T @ unexplained)
        matrix = prior + change / units[:, None]
        return matrix.T, outputs.mean(axis=0) - centre @ matrix
