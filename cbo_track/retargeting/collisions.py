"""A limit for mink that keeps a robot's links out of each other and out of the floor.

mink's own has one point for each pair of geoms, so a foot may tip into the floor, and it never undoes an overlap.
This one has MuJoCo's contacts, each as `distance + J Δq ≥ 0`.
"""

import copy

import mink
import mujoco
import numpy as np

from cbo_track.robots.robot import Robot

NEAR = 0.03  # metres, from which two geoms are kept apart
RECOVERY = 0.03  # metres of an overlap that one step undoes


class Collisions(mink.Limit):
    """Many models let few of their geoms collide, to be quick. Here all solid ones do, except neighbours.

    Attributes:
        model: a copy of the robot's, in which they do.
        links, floor: `(geoms, geoms)`, the pairs of each kind. `pairs` are those that are kept apart.
    """

    def __init__(self, robot: Robot, feet: list[int]) -> None:
        self.model = model = copy.copy(robot.model)
        stated = robot.can_touch()
        is_solid = stated.any(axis=0) & np.isin(model.geom_bodyid, robot.bodies)
        is_floor = np.isin(np.arange(model.ngeom), robot.floor_pairs()[:, 1])
        is_foot = np.isin(model.body_weldid[model.geom_bodyid], feet)
        self.floor = np.outer(is_solid, is_floor) & (stated | ~is_foot[:, None])
        self.floor |= self.floor.T
        self.links = np.outer(is_solid, is_solid)

        model.geom_contype[:] = model.geom_conaffinity[:] = is_solid | is_floor
        model.body_contype[:] = model.body_conaffinity[:] = 1
        model.geom_margin[:], model.body_margin[:], model.pair_margin[:] = NEAR / 2, NEAR / 2, NEAR
        model.geom_gap[:] = model.pair_gap[:] = 0
        model.geom_condim[:] = model.pair_dim[:] = 1
        model.opt.jacobian = mujoco.mjtJacobian.mjJAC_DENSE
        model.opt.disableflags = int(mujoco.mjtDisableBit.mjDSBL_MIDPHASE)

        data = mujoco.MjData(model)
        mujoco.mj_fwdPosition(model, data)
        for (first, second), distance in zip(data.contact.geom, data.contact.dist, strict=True):
            if distance < 0 or (not stated[first, second] and _is_one_chain(model, first, second)):
                self.links[first, second] = self.links[second, first] = False
        self.pairs, self.recovery = self.links | self.floor, RECOVERY

    def compute_qp_inequalities(self, configuration: mink.Configuration, dt: float) -> mink.Constraint:
        data = configuration.data
        mujoco.mj_collision(self.model, data)
        mujoco.mj_makeConstraint(self.model, data)
        kept = self.pairs[tuple(data.contact.geom.T)] & (data.contact.efc_address >= 0)
        jacobian = data.efc_J.reshape(-1, self.model.nv)[data.contact.efc_address[kept]]
        return mink.Constraint(-jacobian, np.maximum(data.contact.dist[kept], -self.recovery))


def _is_one_chain(model: mujoco.MjModel, first: int, second: int) -> bool:
    """Whether the body of one geom carries that of the other."""
    above, body = sorted(model.body_weldid[model.geom_bodyid[[first, second]]])
    while body > above:
        body = model.body_parentid[body]
    return bool(body == above)
