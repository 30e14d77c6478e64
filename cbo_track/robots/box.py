"""A box for a scene that has no object."""

import dataclasses

import mujoco
import numpy as np

from cbo_common import checks

NAME = "carried_box"


@dataclasses.dataclass(frozen=True)
class Box:
    """Half-sizes in metres, the mass in kilograms, and the sliding friction."""

    half_sizes: tuple[float, float, float]
    mass: float = 0.6
    friction: float = 0.6

    def __post_init__(self) -> None:
        sizes = checks.finite_array("the box's half-sizes", self.half_sizes, (3,))
        vars(self)["half_sizes"] = tuple(
            checks.number("a half-size in metres", s, high=2, above=True) for s in sizes
        )
        checks.positive("the box's mass", self.mass)
        checks.positive("the box's friction", self.friction)


def add_box(spec: mujoco.MjSpec, box: Box) -> None:
    """It touches all that touches anything. Pairs say so, as a scene may have no other kind of contact."""
    paired = {name for pair in spec.pairs for name in (pair.geomname1, pair.geomname2)}
    others = [geom for geom in spec.geoms if geom.contype or geom.conaffinity or geom.name in paired]
    body = spec.worldbody.add_body(name=NAME, pos=[1, 0, box.half_sizes[2]])
    body.add_freejoint(name=NAME)
    shape = {"type": mujoco.mjtGeom.mjGEOM_BOX, "size": box.half_sizes, "rgba": [0.8, 0.6, 0.35, 1]}
    body.add_geom(name=NAME, mass=box.mass, contype=0, conaffinity=0, group=0, **shape)
    for number, geom in enumerate(others):
        geom.name = geom.name or f"touches_{NAME}_{number}"
        friction = [box.friction, box.friction, 0.005, 1e-4, 1e-4]
        spec.add_pair(geomname1=geom.name, geomname2=NAME, condim=3, friction=friction)
    for key in spec.keys:
        if len(key.qpos):
            key.qpos = np.concatenate([key.qpos, body.pos, [1, 0, 0, 0]])
        if len(key.qvel):
            key.qvel = np.concatenate([key.qvel, np.zeros(6)])
