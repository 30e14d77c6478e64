"""Linear models that are fitted to a cloud of rollouts.

A cloud of perturbed states is carried along a motion, under the gains so far and some noise. For each stretch of
time, a linear model is fitted to where the cloud went. The fit sees contacts and limits as errors really meet them,
which a derivative at one state does not.
"""

from typing import Any

import mujoco
import numpy as np

from cbo_envs import MujocoTask
from cbo_envs.closed_loop.law import Law, displaced, errors_from
from cbo_envs.closed_loop.stepper import Stepper
from cbo_envs.core.task import State
from cbo_plan.feedback.linear import Models

MEMBERS_PER_UNKNOWN, LEAST_MEMBERS = 5, 256
SECONDS = 0.02  # of a stretch, for which the noise below is meant
POSITION_NOISE, VELOCITY_NOISE, CONTROL_NOISE = 0.0005, 0.01, 0.03
FIRST_ERROR, LARGEST_ERROR = 0.003, 0.05  # members that stray further are pulled in, so the cloud never falls
FREE_WEIGHT, VELOCITY_WEIGHT = 10.0, 0.01  # of a joint with no actuator; of a velocity beside its position
SMALLEST_SIZE, LARGEST_SIZE = 0.1, 1.0  # metres
RIDGE = 0.01


def fitting_weights(model: mujoco.MjModel) -> np.ndarray:
    """What the square of each number of an error costs. What no actuator moves, such as a base, matters most."""
    data = mujoco.MjData(model)
    mujoco.mj_fwdPosition(model, data)
    moments = np.zeros((model.nout, model.nv))
    mujoco.mju_sparse2dense(
        moments, data.actuator_moment, data.moment_rownnz, data.moment_rowadr, data.moment_colind
    )
    positions = np.where(moments.any(axis=0), 1.0, FREE_WEIGHT)
    for dof in range(model.nv):
        joint = model.dof_jntid[dof]
        kind, index = mujoco.mjtJoint(model.jnt_type[joint]), dof - model.jnt_dofadr[joint]
        if kind == mujoco.mjtJoint.mjJNT_SLIDE or (kind == mujoco.mjtJoint.mjJNT_FREE and index < 3):
            positions[dof] /= _size(model, data, model.body_rootid[model.dof_bodyid[dof]]) ** 2
    return np.concatenate([positions, VELOCITY_WEIGHT * positions, np.full(model.na, 1e-3)])


def _size(model: mujoco.MjModel, data: mujoco.MjData, root: int) -> float:
    """The move of a tree that counts as much as a radian: some radii of gyration."""
    own = model.body_rootid == root
    spread = model.body_mass[own] @ np.sum((data.xipos[own] - data.subtree_com[root]) ** 2, axis=1)
    radius = np.sqrt((spread + model.body_inertia[own].sum() / 2) / model.body_subtreemass[root])
    return float(np.clip(3 * radius, SMALLEST_SIZE, LARGEST_SIZE))


class Cloud:
    """`scales` has the size of a large change in each control, and `width` is a factor on all noise."""

    def __init__(
        self,
        task: MujocoTask,
        start: State,
        scales: np.ndarray,
        rng: np.random.Generator,
        width: float = 1.0,
        members_per_unknown: int = MEMBERS_PER_UNKNOWN,
    ) -> None:
        self._model, self._step, self._rng, self._width = task.model, Stepper(task, start), rng, width
        model = task.model
        self.weights = fitting_weights(model)
        self.noise = width * np.repeat([POSITION_NOISE, VELOCITY_NOISE], [model.nv, model.nv + model.na])
        self._control_noise = width * CONTROL_NOISE * scales
        wanted = max(LEAST_MEMBERS, members_per_unknown * (len(self.weights) + model.nu))
        self.members = wanted + -wanted % 32

    def fit(self, law: Law, edges: np.ndarray, gains: Any = None) -> Models:
        """From each of the law's steps `edges` to the next, with one of the `gains` for each."""
        model, rng, fits = self._model, self._rng, []
        errors = self._width * FIRST_ERROR * rng.normal(size=(self.members, len(self.weights)))
        for index in range(len(edges) - 1):
            first, end = edges[index : index + 2]
            seconds = (end - first) * model.opt.timestep
            errors = self._pulled_in(errors) + self.noise * np.sqrt(seconds / SECONDS) * rng.normal(
                size=errors.shape
            )
            changes = self._control_noise * rng.normal(size=(self.members, model.nu))
            if gains is not None:
                changes -= errors @ gains[index].T
            controls = np.clip(
                law.ctrl[first:end] + changes[:, None], law.low[first:end], law.high[first:end]
            )
            states, is_sound = self._step(displaced(model, law.state(first), errors), controls)
            after = np.zeros_like(errors)
            after[is_sound] = errors_from(model, law.state(end), states)[is_sound]
            fits.append(self._regression(np.hstack([errors, changes])[is_sound], after[is_sound], seconds))
            errors = after
        matrices, offsets = map(np.array, zip(*fits, strict=True))
        return Models(matrices[..., : len(self.weights)], matrices[..., len(self.weights) :], offsets)

    def _pulled_in(self, errors: np.ndarray) -> np.ndarray:
        sizes = np.sqrt(errors**2 @ self.weights / self.weights[: self._model.nv].sum())
        return errors * np.minimum(1, self._width * LARGEST_ERROR / np.maximum(sizes, 1e-12))[:, None]

    def _regression(
        self, inputs: np.ndarray, outputs: np.ndarray, seconds: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """`[A B]` and the offset, by ridge regression towards free flight."""
        size, nv = len(self.weights), self._model.nv
        units = np.concatenate([10 * self.noise, self._control_noise])
        prior = np.eye(len(units), size) + seconds * np.eye(len(units), size, -nv) * (np.arange(size) < nv)
        if not len(inputs):
            return prior.T, np.zeros(size)
        centre, unexplained = inputs.mean(axis=0), outputs - inputs @ prior
        scaled = (inputs - centre) / units
        change = np.linalg.solve(scaled.T @ scaled + RIDGE * np.eye(len(units)), scaled.T @ unexplained)
        matrix = prior + change / units[:, None]
        return matrix.T, outputs.mean(axis=0) - centre @ matrix
