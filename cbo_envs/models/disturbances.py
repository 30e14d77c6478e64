"""What happens to a plant while it runs: its sensors are noisy, and it is pushed."""

from typing import Any

import mujoco
import numpy as np
from mujoco import mjtJoint

from cbo_envs.models.model_tables import actuator_moments, is_translation

# The largest errors of a sensor, in position and in velocity.
JOINT_NOISE, TURN_NOISE, PLACE_NOISE = (0.01, 0.5), (0.05, 0.2), (0.01, 0.1)
JOINT_OFFSET = 0.01  # radians, the same all through a run
SLIDE_RADIUS = 0.1  # metres. A slide's encoder errs as a hinge's does at this radius
PUSH_SECONDS = (1.0, 3.0)  # between pushes
# Over the largest jump in horizontal speed: that in speed along x, y and z, and in spin about them.
PUSH_SPEEDS, PUSH_SPINS = np.array([1, 1, 0.4]), np.array([1.04, 1.04, 1.56])
_FREE, _BALL, _SLIDE = mjtJoint.mjJNT_FREE.value, mjtJoint.mjJNT_BALL.value, mjtJoint.mjJNT_SLIDE.value


def actuated_dofs(model: mujoco.MjModel) -> np.ndarray:
    """For each degree of freedom, whether any actuator acts on it."""
    data = mujoco.MjData(model)
    mujoco.mj_fwdPosition(model, data)
    return np.count_nonzero(actuator_moments(model, data), axis=0) > 0


def size(model: mujoco.MjModel, body: int) -> float:
    """Three radii of gyration of the tree that `body` is in: about its length."""
    data, root = mujoco.MjData(model), model.body_rootid[body]
    mujoco.mj_fwdPosition(model, data)
    own = model.body_rootid == root
    spread = model.body_mass[own] @ np.sum((data.xipos[own] - data.subtree_com[root]) ** 2, axis=1)
    return 3 * float(np.sqrt((spread + model.body_inertia[own].sum() / 2) / model.body_subtreemass[root]))


def _root_joints(model: mujoco.MjModel) -> np.ndarray:
    """Those of the first moving body of each tree."""
    bodies = model.jnt_bodyid
    return np.flatnonzero(model.body_weldid[model.body_parentid[bodies]] == 0)


def _robots_root_joints(model: mujoco.MjModel) -> np.ndarray:
    """The robot is the tree with the most actuated degrees of freedom."""
    trees, roots = np.bincount(model.dof_treeid[actuated_dofs(model)], minlength=1), _root_joints(model)
    return roots[model.body_treeid[model.jnt_bodyid[roots]] == trees.argmax()]


def floating_base(model: mujoco.MjModel) -> int | None:
    """The robot's first body, if that is free, or slides with no actuator as in a planar model."""
    is_actuated = actuated_dofs(model)
    for joint in _robots_root_joints(model):
        kind = model.jnt_type[joint]
        if kind == _FREE or (kind == _SLIDE and not is_actuated[model.jnt_dofadr[joint]]):
            return int(model.jnt_bodyid[joint])
    return None


def sensor_noise(model: mujoco.MjModel) -> tuple[np.ndarray, np.ndarray]:
    """The largest error of each position and then each velocity `(2 nv,)`, and the largest offset of each position.

    A floating base and a loose object are known only by an estimate. All other joints have encoders.
    """
    noise, offsets, is_actuated = np.zeros((2, model.nv)), np.zeros(model.nv), actuated_dofs(model)
    roots, base = _root_joints(model), floating_base(model)
    for dof, (joint, is_length) in enumerate(zip(model.dof_jntid, is_translation(model), strict=True)):
        is_loose = joint in roots and not is_actuated[model.dof_treeid == model.dof_treeid[dof]].any()
        if is_loose or model.jnt_bodyid[joint] == base:
            noise[:, dof] = PLACE_NOISE if is_length else TURN_NOISE
        else:
            scale = SLIDE_RADIUS if is_length else 1.0
            noise[:, dof], offsets[dof] = scale * np.array(JOINT_NOISE), scale * JOINT_OFFSET
    return noise.ravel(), offsets


def pushed_dofs(model: mujoco.MjModel) -> tuple[np.ndarray, np.ndarray]:
    """The degrees of freedom of a base that can move, and the largest jump of each in a push of 1 m/s."""
    joints, jumps = _robots_root_joints(model), []
    if not np.isin(model.jnt_type[joints], (_FREE, _SLIDE)).any():
        return np.zeros(0, int), np.zeros(0)
    for joint in joints:
        axis = np.abs(model.jnt_axis[joint])
        by_kind: dict[int, Any] = {
            _FREE: [*PUSH_SPEEDS, *PUSH_SPINS],
            _BALL: PUSH_SPINS,
            _SLIDE: [axis @ PUSH_SPEEDS],
        }
        jumps += list(by_kind.get(model.jnt_type[joint], [axis @ PUSH_SPINS]))
    return np.flatnonzero(np.isin(model.dof_jntid, joints)), np.array(jumps)


def draw_pushes(
    model: mujoco.MjModel, speed: float, seconds: float, rng: np.random.Generator
) -> list[tuple[float, np.ndarray]]:
    """The time of each push within `seconds`, and the jump in `qvel`."""
    if not speed:
        return []
    (dofs, largest), pushes, time = pushed_dofs(model), [], rng.uniform(*PUSH_SECONDS)
    while time < seconds:
        jump = np.zeros(model.nv)
        jump[dofs] = speed * largest * rng.uniform(-1, 1, len(dofs))
        pushes.append((time, jump))
        time += rng.uniform(*PUSH_SECONDS)
    return pushes
