"""Which geoms can touch, with what parameters, and which collider finds their contacts."""

import dataclasses

import mujoco
import numpy as np

from cbo_sim.lanes.records import blank
from cbo_sim.memory import collision
from cbo_sim.memory.collision import MAX_POINTS, Pair, Watch
from cbo_sim.model import softness
from cbo_sim.model.allow_list import UnsupportedError, is_disabled
from cbo_sim.model.c_functions import collision_functions
from cbo_sim.model.frames import Frames
from cbo_sim.model.geoms import geom_table

MAX_PAIRS = 20_000

_PLANE = int(mujoco.mjtGeom.mjGEOM_PLANE)
_COLLIDERS_IN_LANES = {
    ("SPHERE", "SPHERE"): collision.ROUND,
    ("SPHERE", "CAPSULE"): collision.ROUND,
    ("CAPSULE", "CAPSULE"): collision.ROUND,
    ("SPHERE", "BOX"): collision.SPHERE_BOX,
    ("BOX", "BOX"): collision.BOX_BOX,
    ("PLANE", "SPHERE"): collision.PLANE_SPHERE,
    ("PLANE", "CAPSULE"): collision.PLANE_CAPSULE,
    ("PLANE", "ELLIPSOID"): collision.PLANE_ELLIPSOID,
    ("PLANE", "CYLINDER"): collision.PLANE_CYLINDER,
    ("PLANE", "BOX"): collision.PLANE_BOX,
    ("PLANE", "MESH"): collision.PLANE_IN_C,
}


@dataclasses.dataclass
class _Parameters:
    """A row for each pair, named as MjModel's fields of explicit pairs are."""

    geoms: np.ndarray  # (pairs, 2)
    dim: np.ndarray
    friction: np.ndarray
    solref: np.ndarray
    solreffriction: np.ndarray
    solimp: np.ndarray
    margin: np.ndarray
    gap: np.ndarray


def _automatic_pairs(model: mujoco.MjModel) -> np.ndarray:
    """Those that pass MuJoCo's filters, and are not also explicit."""
    candidates = np.flatnonzero(model.geom_contype | model.geom_conaffinity)
    first, second = (candidates[side] for side in np.triu_indices(len(candidates), 1))
    types, affinities = model.geom_contype, model.geom_conaffinity
    keep = ((types[first] & affinities[second]) | (types[second] & affinities[first])) != 0
    body1, body2 = model.geom_bodyid[first].astype(np.int64), model.geom_bodyid[second]
    if not is_disabled(model, "FILTERPARENT"):
        weld1, weld2 = model.body_weldid[body1], model.body_weldid[body2]
        above = model.body_weldid[model.body_parentid]
        keep &= (weld1 == 0) | (weld2 == 0) | ((above[weld1] != weld2) & (above[weld2] != weld1))
    keep &= ~np.isin((body1 << 16) + body2, model.exclude_signature)
    explicit = np.sort([model.pair_geom1, model.pair_geom2], axis=0).astype(np.int64)
    keep &= ~np.isin(first * model.ngeom + second, explicit[0] * model.ngeom + explicit[1])
    return np.column_stack([first[keep], second[keep]])


def _mixed_parameters(model: mujoco.MjModel, geoms: np.ndarray) -> _Parameters:
    first, second = geoms.T
    lead = model.geom_priority[first] - model.geom_priority[second]
    # A geom of higher priority is mixed with itself, which leaves its own parameters.
    one, other = np.where(lead < 0, second, first), np.where(lead > 0, first, second)
    friction = softness.mix_friction(model, model.geom_friction[one], model.geom_friction[other])
    return _Parameters(
        geoms=geoms,
        dim=np.maximum(model.geom_condim[one], model.geom_condim[other]),
        friction=friction[:, [0, 0, 1, 2, 2]],
        solref=softness.mix_solref(model, model.geom_solref[one], model.geom_solref[other]),
        solreffriction=np.zeros((len(geoms), 2)),
        solimp=softness.mix_solimp(model, model.geom_solimp[one], model.geom_solimp[other]),
        margin=model.geom_margin[geoms].sum(axis=1),
        gap=model.geom_gap[geoms].sum(axis=1),
    )


def _all_parameters(frames: Frames) -> _Parameters:
    """Of the pairs in which something can happen, with the geom of the lower type first."""
    model = frames.model
    automatic = vars(_mixed_parameters(model, _automatic_pairs(model)))
    geoms = np.concatenate([np.column_stack([model.pair_geom1, model.pair_geom2]), automatic.pop("geoms")])
    columns = {name: np.concatenate([getattr(model, f"pair_{name}"), own]) for name, own in automatic.items()}
    is_swapped = model.geom_type[geoms[:, 0]] > model.geom_type[geoms[:, 1]]
    geoms[is_swapped] = geoms[is_swapped, ::-1]
    links = frames.link_of_geom[geoms]
    keep = (links[:, 0] != links[:, 1]) & (links.max(axis=1, initial=0) >= frames.first_dof)
    keep &= collision_functions()[*model.geom_type[geoms].T] != 0
    keep &= not is_disabled(model, "CONSTRAINT", "CONTACT")
    if keep.sum() > MAX_PAIRS:
        raise UnsupportedError(
            [f"{keep.sum():,} pairs of geoms that can touch, where the limit is {MAX_PAIRS:,}"]
        )
    return _Parameters(geoms[keep], **{name: column[keep] for name, column in columns.items()})


def collision_tables(frames: Frames) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The geoms, with the fixed ones first; the watches; and the pairs, whose contacts are not yet numbered."""
    model, given = frames.model, _all_parameters(frames)
    ids = np.unique(given.geoms)
    ids = ids[np.argsort(frames.link_of_geom[ids], kind="stable")]
    geoms, places = geom_table(frames, ids), np.zeros(model.ngeom, int)
    places[ids] = np.arange(len(ids))
    types = model.geom_type[given.geoms]

    pairs, watches = blank(Pair, len(types)), blank(Watch, len(types))
    for table in (pairs, watches):
        table["geom1"], table["geom2"] = places[given.geoms].T
    watches["has_plane"] = types[:, 0] == _PLANE
    watches["reach"] = geoms["radius"][places[given.geoms]].sum(axis=1) + given.margin

    pairs["function"], pairs["collider"] = collision_functions()[*types.T], collision.IN_C
    for names, collider in _COLLIDERS_IN_LANES.items():
        kinds = [int(getattr(mujoco.mjtGeom, f"mjGEOM_{name}")) for name in names]
        pairs["collider"][(types == kinds).all(axis=1)] = collider
    pairs["points"] = [
        min(mujoco.mj_maxContact(model, *pair, 1), MAX_POINTS) for pair in given.geoms.tolist()
    ]
    pairs["margin"], pairs["gap"] = given.margin, given.gap
    _set_cones(model, given, pairs)
    # Pairs of one kind lie together, so that the CPU predicts the broad phase's branches.
    order = np.lexsort(
        [geoms["has_axis"][watches["geom2"]], geoms["has_axis"][watches["geom1"]], watches["has_plane"]]
    )
    return geoms, watches[order], pairs[order]


def _set_cones(model: mujoco.MjModel, given: _Parameters, pairs: np.ndarray) -> None:
    pairs["softness"] = softness.softness(model, given.solref, given.solimp)
    pairs["exponent"], pairs["spins"] = softness.exponent(given.solimp), given.dim > 3
    friction = np.maximum(given.friction, mujoco.mjMINMU)
    pairs["friction"] = friction * (np.arange(1, 6) < given.dim[:, None])
    has_friction = given.dim > 1
    mu_squared = friction[:, 0] ** 2 / max(model.opt.impratio, mujoco.mjMINVAL)
    weight = model.body_invweight0[model.geom_bodyid[given.geoms], 0].sum(axis=1)
    friction_solref = given.solref
    if model.opt.cone == mujoco.mjtCone.mjCONE_ELLIPTIC:
        pairs["cone_shape"] = np.where(has_friction, mu_squared, 1)
        has_own = given.solreffriction.any(axis=1, keepdims=True)
        friction_solref = np.where(has_own, given.solreffriction, given.solref)
    else:
        pairs["cone_shape"] = given.dim == 6
        # A pyramid's stiffness grows as 1 / mu². Past this it is as good as rigid, and only rounding grows.
        mu_squared = np.maximum(mu_squared, 1e-7)
        # With no friction, the pyramid's four edges coincide, and share one row's stiffness.
        weight = weight * np.where(has_friction, 2 * mu_squared * (1 + friction[:, 0] ** 2), 4)
    pairs["inverse_weight"] = softness.inverse(weight)
    pairs["friction_damping"] = softness.softness(model, friction_solref, given.solimp)[:, -1]
