"""The tables of bonds and their levers, for the models that `stages/joint_space.py` suits."""

import numpy as np

from cbo_sim.lanes.records import blank
from cbo_sim.memory.collision import IN_C
from cbo_sim.memory.constraints import BOND_SLOTS, SLOTS, Bond, Lever
from cbo_sim.model.tree import joints_between

MOST_DOFS = 62  # a row's entries are the bits of an integer
MOST_SLOTS = 20_000


def bond_tables(
    links: np.ndarray, first_dof: int, geoms: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Both are empty for a model that is quicker without. It tells each link its rank, and each pair its bond."""
    moving = links[first_dof:]
    is_loose = np.isin(moving["tree"], moving["tree"][moving["is_standalone"] == 1])
    moving["rank"][np.argsort(~is_loose, kind="stable")] = np.arange(len(moving))
    pairs["bond"] = -1
    ends = np.sort(geoms["link"][np.column_stack([pairs["geom1"], pairs["geom2"]])], axis=1)
    is_coupled = ends[:, 0] >= first_dof
    keys, owners = np.unique(np.column_stack([ends, pairs["spins"]])[is_coupled], axis=0, return_inverse=True)
    slots = np.minimum(np.bincount(owners, pairs["points"][is_coupled], len(keys)), BOND_SLOTS)
    joins_trees = (links["tree"][keys[:, 0]] != links["tree"][keys[:, 1]]).any()
    is_crowded = joins_trees or (slots > SLOTS).any() or _has_hulls(geoms, pairs[is_coupled])
    if not is_crowded or len(moving) > MOST_DOFS or slots.sum() > MOST_SLOTS:
        return blank(Bond, 0), blank(Lever, 0)

    pairs["bond"][is_coupled] = owners
    bonds = blank(Bond, len(keys))
    bonds["link"], bonds["spins"], bonds["slots"] = keys[:, 1], keys[:, 2], slots
    paths = [
        sorted(joints_between(links, first, second), key=lambda joint: links["rank"][joint[0]])
        for first, second, _ in keys.tolist()
    ]
    bonds["end_lever"] = np.cumsum([len(path) for path in paths])
    bonds["first_lever"][1:] = bonds["end_lever"][:-1]
    levers = blank(Lever, bonds["end_lever"][-1])
    levers["link"], levers["sign"] = np.concatenate(paths).T
    levers["rank"] = links["rank"][levers["link"]]
    return bonds, levers


def _has_hulls(geoms: np.ndarray, pairs: np.ndarray) -> bool:
    """Whether two meshes can touch. A robot that is made of them touches itself in many places."""
    is_mesh = geoms["end_vertex"] - geoms["first_vertex"] > 8
    return bool(((pairs["collider"] == IN_C) & is_mesh[pairs["geom1"]] & is_mesh[pairs["geom2"]]).any())
