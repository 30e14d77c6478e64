"""Batches of plans that are played with a law's gains in the loop, at the speed of open ones."""

import mujoco
import numpy as np

import cbo_sim
from cbo_envs.backends.selection import get_simulator, quick_backends
from cbo_envs.closed_loop.feedback import LinearFeedback
from cbo_envs.closed_loop.turns import quaternion_slices
from cbo_envs.core.mujoco_task import MujocoTask
from cbo_envs.core.task import State


class Guided:
    """Scores plans of `task`, whose knots are held. Feedback acts at the start of each."""

    def __init__(self, task: MujocoTask) -> None:
        quick, _ = quick_backends(task, "mujoco")
        self.backend = quick[0] if quick else "mujoco"
        self._simulator = get_simulator(task, self.backend)

    def cost(self, start: State, plans: np.ndarray, feedback: cbo_sim.Feedback) -> np.ndarray:
        """The quaternions of `start` must be on the side of the feedback's: see `on_the_side_of`."""
        return self._simulator.cost(start | {"feedback": feedback}, plans)


def on_the_side_of(model: mujoco.MjModel, qpos: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The same pose, with that sign of each quaternion which is nearer to the other's."""
    qpos = np.array(qpos, float)
    for turn in quaternion_slices(model):
        qpos[turn] *= np.copysign(1, qpos[turn] @ other[turn])
    return qpos


def on_coordinates(model: mujoco.MjModel, law: LinearFeedback, steps: np.ndarray) -> cbo_sim.Feedback:
    """These rows of a law, with gains on `qpos` itself. A small turn is linear in its quaternion."""
    qpos, gain = law.qpos[steps], law.gain[steps]
    on_qpos, column, dof = [], 0, 0
    for turn in quaternion_slices(model):
        plain = turn.start - column
        w, x, y, z = qpos[:, turn].T
        to_angles = 2 * np.array([[-x, w, z, -y], [-y, -z, w, x], [-z, y, -x, w]]).transpose(2, 0, 1)
        on_qpos += [gain[..., dof : dof + plain], gain[..., dof + plain : dof + plain + 3] @ to_angles]
        column, dof = turn.stop, dof + plain + 3
    return cbo_sim.Feedback(
        np.hstack([qpos, law.qvel[steps], law.act[steps]]),
        np.concatenate([*on_qpos, gain[..., dof:]], axis=2),
        law.low[steps],
        law.high[steps],
    )
