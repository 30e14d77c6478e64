"""The actuator forces that keep a model still in a pose."""

import copy

import mujoco
import numpy as np

from cbo_envs.models.model_tables import actuator_moments, dense

# A little weight on the size of the forces picks one answer where there are many. Contacts weigh more, so
# that the actuators carry what they can, and feet press straight down.
ACTUATOR_WEIGHT, CONSTRAINT_WEIGHT = 1e-7, 1e-4
BALANCED = 1e-3  # the share of the load that may be left over in a pose that the contacts support
FLOOR_GAP = 0.005  # feet this near a plane, as a share of the model's extent, are about to stand on it
MAX_CONSTRAINT_ROWS = 600  # more would take seconds


def at_rest(model: mujoco.MjModel, start: mujoco.MjData) -> tuple[mujoco.MjModel, mujoco.MjData]:
    """A working copy of both with zero velocity, computed up to the actuators' forces."""
    model = copy.copy(model)
    model.opt.cone, model.opt.jacobian = mujoco.mjtCone.mjCONE_PYRAMIDAL, mujoco.mjtJacobian.mjJAC_SPARSE
    model.opt.enableflags &= ~int(mujoco.mjtEnableBit.mjENBL_SLEEP)
    if (model.jnt_type == mujoco.mjtJoint.mjJNT_FREE.value).any():
        model.geom_margin[model.geom_type == mujoco.mjtGeom.mjGEOM_PLANE.value] += (
            FLOOR_GAP * model.stat.extent
        )
    data = mujoco.MjData(model)
    for field in ("qpos", "act", "mocap_pos", "mocap_quat", "eq_active"):
        setattr(data, field, getattr(start, field))
    mujoco.mj_fwdPosition(model, data)
    mujoco.mj_fwdVelocity(model, data)
    mujoco.mj_fwdActuation(model, data)
    return model, data


def holding_forces(
    model: mujoco.MjModel, data: mujoco.MjData, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Forces `(nout,)` between `low` and `high` that leave the least acceleration, for the pair from `at_rest`.

    Contacts help only if they can balance the robot. If nothing can, as in the air, the forces keep the
    actuated joints still while the rest moves.
    """
    moments = actuator_moments(model, data)
    free = low < high
    forces = np.where(free, 0.0, low)
    load = data.qfrc_bias - data.qfrc_passive - forces @ moments
    load -= data.qfrc_gravcomp * model.jnt_actgravcomp[model.dof_jntid]
    if not free.any() or not load.any() or not np.isfinite(load).all():
        return np.clip(forces, low, high)

    # Weighted by the inverse inertia, a squared force is the energy of the acceleration that it causes.
    load, moments = _per_inertia(model, data, load[None])[0], _per_inertia(model, data, moments[free])
    rows, pushes = _constraints(model, data)
    robot = np.isin(model.dof_treeid, model.dof_treeid[moments.any(axis=0)])
    for used in (np.ones_like(pushes), ~pushes):
        directions = np.concatenate([moments, rows[used]])
        weights = np.repeat([ACTUATOR_WEIGHT, CONSTRAINT_WEIGHT], [len(moments), used.sum()])
        lowest = np.concatenate([low[free], np.where(pushes[used], 0, -np.inf)])
        highest = np.concatenate([high[free], np.full(used.sum(), np.inf)])
        solution = _least_squares(directions, load, weights, lowest, highest)
        left_over = (solution @ directions - load)[robot]
        if np.linalg.norm(left_over) <= BALANCED * np.linalg.norm(load[robot]):
            break
    found = solution[: len(moments)]
    is_rounding = np.abs(found) * np.linalg.norm(moments, axis=1) < 1e-9 * np.linalg.norm(load)
    forces[free] = np.where(is_rounding, 0.0, found)
    return forces


def _constraints(model: mujoco.MjModel, data: mujoco.MjData) -> tuple[np.ndarray, np.ndarray]:
    """The directions of equalities and contacts, and which of them can only push."""
    if not 0 < data.nefc <= MAX_CONSTRAINT_ROWS:
        return np.zeros((0, model.nv)), np.zeros(0, bool)
    kinds = mujoco.mjtConstraint
    pushes = data.efc_type >= kinds.mjCNSTR_CONTACT_FRICTIONLESS.value
    kept = pushes | (data.efc_type == kinds.mjCNSTR_EQUALITY.value)
    rows = dense(model, data.efc_J, data.efc_J_rownnz, data.efc_J_rowadr, data.efc_J_colind)
    return _per_inertia(model, data, rows[kept]), pushes[kept]


def _per_inertia(model: mujoco.MjModel, data: mujoco.MjData, forces: np.ndarray) -> np.ndarray:
    scaled = np.zeros_like(forces)
    if len(forces):
        mujoco.mj_solveM2(model, data, scaled, np.ascontiguousarray(forces), np.sqrt(data.qLDiagInv)[None])
    return scaled


def _least_squares(
    directions: np.ndarray, load: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    from scipy.optimize import lsq_linear  # slow to import, and many models have no load

    sizes = np.linalg.norm(directions, axis=1)
    sizes[sizes == 0] = 1
    scale = sizes / np.linalg.norm(load)
    matrix = np.concatenate([directions.T / sizes, np.diag(weights)])
    wanted = np.concatenate([load / np.linalg.norm(load), np.zeros(len(weights))])
    return lsq_linear(matrix, wanted, (low * scale, high * scale), method="bvls", tol=1e-14).x / scale
