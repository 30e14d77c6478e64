"""Noise on a start that the model allows: not in the floor, not past a limit, and true to its equalities."""

from typing import Any, NamedTuple

import mujoco
import numpy as np

from cbo_envs.support import mujoco_log

TOLERANCE = 1e-9
CORRECTIONS = 20  # after these, it begins again with half of the noise
HALVINGS = 8
FARTHEST = 2  # that corrections may lead in all, in lengths of the noise
OVERSHOOT = 1.05  # out of a contact or a limit, so that a few corrections end it


class _Constraint(NamedTuple):
    key: Any  # the same in every pose
    is_equality: bool
    distance: float
    rows: slice  # of MuJoCo's Jacobian. Their mean is the derivative of the distance


def allowed(
    model: mujoco.MjModel, data: mujoco.MjData, move: np.ndarray, push: np.ndarray, deviation: float
) -> tuple[np.ndarray, np.ndarray]:
    """The `qpos` and `qvel` of `data`, changed by `deviation` times `move` and `push`. It uses `data` as a workspace.

    If that breaks a constraint by more than the start itself does, the result is a state nearby that does not.
    """
    start, qvel = data.qpos.copy(), data.qvel.copy()
    with mujoco_log.quiet():
        slack: dict[Any, float] = {}
        for one in _constraints(model, data):
            slack[one.key] = one.distance if one.is_equality else min(one.distance, slack.get(one.key, 0.0))
        for halvings in range(HALVINGS):
            data.qpos, size = start, deviation / 2**halvings
            mujoco.mj_integratePos(model, data.qpos, move, size)
            if (
                equalities := _correct(model, data, slack, FARTHEST * size * np.linalg.norm(move))
            ) is not None:
                if equalities:
                    jacobian = _jacobian(model, data, equalities)
                    push = push - np.linalg.lstsq(jacobian, jacobian @ push, 1e-8)[0]
                return data.qpos.copy(), qvel + deviation * push
    return start, qvel


def _correct(
    model: mujoco.MjModel, data: mujoco.MjData, slack: dict[Any, float], reach: Any
) -> list[_Constraint] | None:
    """Move `data.qpos` to an allowed pose within `reach`, and return the equalities there. None if it finds none."""
    for _ in range(CORRECTIONS):
        constraints = _constraints(model, data)
        depths = np.array([slack.get(one.key, 0.0) - one.distance for one in constraints])
        is_equality = np.array([one.is_equality for one in constraints], bool)
        if np.all(np.where(is_equality, np.abs(depths), depths) <= TOLERANCE):
            return [one for one in constraints if one.is_equality]
        jacobian = _jacobian(model, data, constraints)
        least = np.where(is_equality | (depths < 0), depths, OVERSHOOT * depths)
        step = _shortest(
            np.vstack([jacobian, -jacobian[is_equality]]),
            np.append(least, -least[is_equality]) - TOLERANCE / 2,
        )
        reach -= np.linalg.norm(step)
        if not reach >= 0:
            break
        mujoco.mj_integratePos(model, data.qpos, step, 1)
    return None


def _shortest(matrix: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The shortest `x` with `matrix @ x >= least`, by Lawson and Hanson's method. Huge or NaN if there is none."""
    from scipy.optimize import nnls  # slow to import, and seldom needed

    system = np.vstack([matrix.T, least / least.max()])
    target = np.eye(len(system))[-1]
    residual = system @ nnls(system, target, maxiter=100 * len(least))[0] - target
    with np.errstate(all="ignore"):
        return -least.max() * residual[:-1] / residual[-1]


def _constraints(model: mujoco.MjModel, data: mujoco.MjData) -> list[_Constraint]:
    mujoco.mj_fwdPosition(model, data)
    found = [_Constraint(row, True, data.efc_pos[row], slice(row, row + 1)) for row in range(data.ne)]
    for row in range(data.ne + data.nf, data.ne + data.nf + data.nl):
        key = "limit", data.efc_type[row], data.efc_id[row]
        found.append(_Constraint(key, False, data.efc_pos[row], slice(row, row + 1)))
    for index in range(data.ncon):
        contact = data.contact[index]
        if (row := contact.efc_address) >= 0:
            is_pyramid = data.efc_type[row] == int(mujoco.mjtConstraint.mjCNSTR_CONTACT_PYRAMIDAL)
            rows = slice(row, row + 1 + is_pyramid)  # two opposite edges of a pyramid
            found.append(_Constraint((*contact.geom, *contact.flex), False, contact.dist, rows))
    return found


def _jacobian(model: mujoco.MjModel, data: mujoco.MjData, constraints: list[_Constraint]) -> np.ndarray:
    jacobian = np.zeros((len(constraints), model.nv))
    for row, constraint in zip(jacobian, constraints, strict=True):
        shares = np.zeros(data.nefc)
        shares[constraint.rows] = 1
        mujoco.mj_mulJacTVec(model, data, row, shares / shares.sum())
    return jacobian
