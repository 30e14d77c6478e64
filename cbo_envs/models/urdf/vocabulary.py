"""What a URDF may say. Parsers pass over all else in silence, which makes another robot of a slip."""

from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import mujoco

from cbo_common import checks
from cbo_envs.models.urdf.document import LINE

# For each element, its attributes and the elements in it.
_KNOWN = {
    "robot": ("name version", "link joint material mujoco"),
    "link": ("name type", "inertial visual collision"),
    "inertial": ("", "origin mass inertia"),
    "mass": ("value", ""),
    "inertia": ("ixx ixy ixz iyy iyz izz", ""),
    "visual": ("name", "origin geometry material"),
    "collision": ("name concave group mask", "origin geometry material"),
    "geometry": ("name", "box capsule cylinder mesh sphere"),
    "box": ("size", ""),
    "capsule": ("radius length", ""),
    "cylinder": ("radius length", ""),
    "mesh": ("filename scale", ""),
    "sphere": ("radius", ""),
    "origin": ("xyz rpy quat_xyzw", ""),
    "joint": ("name type dont_collapse", "parent child origin axis limit dynamics mimic"),
    "parent": ("link", ""),
    "child": ("link", ""),
    "axis": ("xyz", ""),
    "limit": ("lower upper effort velocity acceleration deceleration jerk", ""),
    "dynamics": ("damping friction", ""),
    "mimic": ("joint multiplier offset", ""),
    "mujoco": ("", "compiler option size"),
}
_REPEATED = ("link", "joint", "material", "visual", "collision")
# For other programs, as are all names with a prefix, such as drake:proximity_properties.
_FOR_OTHERS = (
    *("gazebo", "transmission", "ros2_control", "sensor", "safety_controller", "calibration"),
    *("contact", "self_filter", "collision_checking", "verbose", "xmlns"),
    *("D", "K", "mu_coulomb", "mu_viscous", "command_effort", "current", "gear_velocity"),  # Franka, ANYmal
)


def unread_parts(element: Element) -> Iterator[tuple[Element, str]]:
    """Each element and attribute that will have no effect: where it is, and its description."""
    if element.tag in ("compiler", "option", "size"):
        yield from _unread_settings(element)
    if element.tag not in _KNOWN:
        return
    attributes, children = (names.split() for names in _KNOWN[element.tag])
    for name in element.attrib:
        if name not in (LINE, *attributes, *_FOR_OTHERS) and ":" not in name:
            yield element, f"{name}= of <{element.tag}>.{checks.suggestion(name, attributes)}"
    for child in element:
        if child.tag not in children:
            if child.tag not in _FOR_OTHERS and ":" not in child.tag:
                yield child, f"<{child.tag}> in <{element.tag}>.{checks.suggestion(child.tag, children)}"
        elif child.tag in _REPEATED or child is element.find("*" if element.tag == "geometry" else child.tag):
            yield from unread_parts(child)
        else:
            yield child, f"<{child.tag}>, one too many in <{element.tag}>."


def _unread_settings(element: Element) -> Iterator[tuple[Element, str]]:
    """MuJoCo checks these names only in MJCF."""
    settings = [(part, name) for part in (element, *element) for name in part.attrib if name != LINE]
    for part, name in settings:
        alone = ElementTree.tostring(Element(part.tag, {name: part.attrib[name]}), encoding="unicode")
        inside = alone if part is element else f"<{element.tag}>{alone}</{element.tag}>"
        try:
            mujoco.MjSpec.from_string(f"<mujoco>{inside}</mujoco>")
        except ValueError:
            yield part, f"{name}= of <{part.tag}>."
