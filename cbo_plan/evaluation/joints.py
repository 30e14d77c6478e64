"""How hard each joint is driven in a run."""

import numpy as np

from cbo_envs.closed_loop.plants import Plants, Runs
from cbo_envs.core import torques
from cbo_envs.models import disturbances
from cbo_plan.evaluation.report import JointReport


class Joints:
    """Collects the worst figures of the hinges and slides that an actuator drives."""

    def __init__(self, plants: Plants) -> None:
        self._plants, model = plants, plants.task.model
        self._moments, self._limits = torques.constant_moments(model), torques.limits_of_joints(model)
        is_single = np.bincount(model.dof_jntid)[model.dof_jntid] == 1
        self._dofs = np.flatnonzero(disturbances.actuated_dofs(model) & is_single)
        self._worst = np.zeros((4, model.nv))

    def add(self, runs: Runs, run: int, seconds: float) -> None:
        """The first `seconds` of a run."""
        plants, model = self._plants, self._plants.task.model
        rows = np.s_[run, : 1 + round(seconds / plants.timestep)]
        states = {field: getattr(runs, field)[rows] for field in ("qpos", "qvel", "act", "ctrl")}
        qvel, ctrl = states["qvel"], states["ctrl"]
        asked = torques.asked_of_joints(model, plants.models[runs.plants[run]], states)
        saturated = plants.timestep * np.sum(
            ((asked < self._limits[0]) | (asked > self._limits[1]))[:-1], axis=0
        )
        steps = np.abs(np.diff(ctrl, axis=0)).max(axis=0, initial=0)[model.actuator_ctrladr]
        of_joints = np.max((self._moments != 0) * steps, axis=1)
        self._worst = np.maximum(
            self._worst, [np.fmax.reduce(np.abs(asked)), saturated, np.fmax.reduce(np.abs(qvel)), of_joints]
        )

    def report(self) -> dict[str, JointReport]:
        model, reports = self._plants.task.model, {}
        for dof in self._dofs:
            torque, *others = self._worst[:, dof].tolist()
            joint, limit = model.dof_jntid[dof], float(np.abs(self._limits[:, dof]).max())
            reports[model.joint(joint).name or f"joint{joint}"] = JointReport(torque, limit, *others)
        return reports
