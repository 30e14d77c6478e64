"""Feedback gains in the form in which backends apply them inside a batch of rollouts: a state's "feedback".

They act at the start of each knot. The state's quaternions must be on the side of the feedback's.
"""

import mujoco
import numpy as np

import cbo_sim
from cbo_envs.closed_loop.feedback import LinearFeedback
from cbo_envs.closed_loop.turns import quaternion_slices


def on_the_side_of(model: mujoco.MjModel, qpos: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The same pose, with that sign of each quaternion which is nearer to the other's."""
    qpos = np.array(qpos, float)
    for turn in quaternion_slices(model):
        qpos[turn] *= np.copysign(1, qpos[turn] @ other[turn])
    return qpos


def on_coordinates(model: mujoco.MjModel, feedback: LinearFeedback, steps: np.ndarray) -> cbo_sim.Feedback:
    """These rows of `feedback`, with gains on `qpos` itself. A small turn is linear in its quaternion."""
    qpos, gain = feedback.qpos[steps], feedback.gain[steps]
    on_qpos, column, dof = [], 0, 0
    for turn in quaternion_slices(model):
        plain = turn.start - column
        w, x, y, z = qpos[:, turn].T
        to_angles = 2 * np.array([[-x, w, z, -y], [-y, -z, w, x], [-z, y, -x, w]]).transpose(2, 0, 1)
        on_qpos += [gain[..., dof : dof + plain], gain[..., dof + plain : dof + plain + 3] @ to_angles]
        column, dof = turn.stop, dof + plain + 3
    return cbo_sim.Feedback(
        np.hstack([qpos, feedback.qvel[steps], feedback.act[steps]]),
        np.concatenate([*on_qpos, gain[..., dof:]], axis=2),
        feedback.low[steps],
        feedback.high[steps],
    )
