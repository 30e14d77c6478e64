"""The tables of bonds and their levers, for the models that `stages/joint_space.py` suits."""

import numpy as np

from cbo_sim.lanes.records import blank
from cbo_sim.memory.collision import BOX_BOX
from cbo_sim.memory.constraints import BOND_SLOTS, Bond, Lever
from cbo_sim.model.tree import joints_between

MOST_DOFS = 62  # a row's entries are the bits of an integer
MOST_SLOTS, MANY_BOX_PAIRS = 20_000, 9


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
    # In one tree it takes many boxes, such as a gripper's pads, to make more contacts than the slots suit.
    boxes = np.bincount(owners, pairs["collider"][is_coupled] == BOX_BOX, len(keys))
    is_crowded = joins_trees or (boxes >= MANY_BOX_PAIRS).any()
    if not is_crowded or len(moving) > MOST_DOFS or slots.sum() > MOST_SLOTS:
        return blank(Bond, 0), blank(Lever, 0)

    pairs["bond"][is_coupled] = owners
    for link in moving:
        if parent := link["parent"]:
            link["ranks_above"] = links["ranks_above"][parent] | 1 << int(links["rank"][parent])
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
