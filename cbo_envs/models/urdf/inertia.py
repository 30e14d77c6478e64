"""Masses and inertias that can be simulated, from those that URDFs have."""

from xml.etree.ElementTree import Element

import mujoco
import numpy as np

from cbo_envs.models.urdf.document import number

_ENTRIES = {"ixx": (0, 0), "iyy": (1, 1), "izz": (2, 2), "ixy": (0, 1), "ixz": (0, 2), "iyz": (1, 2)}
LEAST_GYRATION = 1e-3  # metres: a point mass becomes this large
TOKEN_MASS = 1e-4  # kilograms, for a link that only joins two joints
DENSITY = 1000.0


def mend_inertias(robot: Element) -> list[str]:
    """Replace each inertia that no body can have by a near one. Returns the names of those links."""
    mended = []
    for link in robot.findall("link"):
        inertial = link.find("inertial")
        if inertial is None:
            continue
        mass, entries = number(inertial.find("mass"), "value", 0), inertial.find("inertia")
        if not 0 <= mass < np.inf:
            raise ValueError(f"link {link.get('name')!r} has a mass of {mass:g}.")
        if mass == 0:
            link.remove(inertial)
            continue
        if entries is None:
            inertial.append(entries := Element("inertia"))
        matrix = np.zeros((3, 3))
        for name, (row, column) in _ENTRIES.items():
            matrix[row, column] = matrix[column, row] = number(entries, name, 0)
        moments, axes = np.linalg.eigh(matrix)
        if moments[0] < 1e-13 or moments[0] + moments[1] < moments[2] * (1 + 1e-9):
            possible = np.maximum(moments, max(mass * LEAST_GYRATION**2, 1e-13))
            possible[:2] += max(0, possible[2] * (1 + 1e-6) - possible[:2].sum()) / 2
            matrix = axes * possible @ axes.T
            if not np.allclose(possible, moments, rtol=0, atol=0.01 * possible[2]):  # more than rounding
                mended.append(link.get("name", ""))
        entries.attrib |= {name: repr(float(matrix[index])) for name, index in _ENTRIES.items()}
    return mended


def weigh_massless_parts(spec: mujoco.MjSpec) -> list[str]:
    """A link without `<inertial>` weighs nothing. But all that one joint moves must: its shapes then count.

    Returns the names of the links that got a mass from their shapes.
    """
    for geom in spec.geoms:
        geom.density = 0
    guessed = []
    for body in spec.bodies:
        part = rigid_part(body) if body.joints else []
        if not part or any(link.mass > 0 for link in part):
            continue
        geoms = [geom for link in part for geom in link.geoms]
        for geom in [geom for geom in geoms if geom.contype] or geoms:
            geom.density = DENSITY
            if geom.meshname:
                spec.mesh(geom.meshname).inertia = mujoco.mjtMeshInertia.mjMESH_INERTIA_CONVEX
        if geoms:
            guessed.append(body.name)
        else:
            body.explicitinertial, body.ipos, body.mass = True, [0, 0, 0], TOKEN_MASS
            body.inertia = [TOKEN_MASS * LEAST_GYRATION**2] * 3
    return guessed


def rigid_part(body: mujoco.MjsBody) -> list[mujoco.MjsBody]:
    """The body, and those below it with no joint in between."""
    part = [body]
    for link in part:
        part += [child for child in link.bodies if not child.joints]
    return part
