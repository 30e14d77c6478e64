"""A URDF's XML: read leniently, and handed to MuJoCo's parser."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

import mujoco
import numpy as np

from cbo_envs.models.model_files import read_xml

_LINE = "source_line"  # an attribute of ours on every element, which MuJoCo ignores
_MACRO = re.compile(r"\$\{|\$\((?!find )")  # $(find package) is resolved with the meshes
_VECTORS = {"xyz", "rpy", "size", "scale", "rgba"}
_USED = ("link", "joint", "material", "mujoco")


def read_robot(path: Path) -> Element:
    """The `<robot>`, without what only other simulators read."""
    # ROS's parser takes "--" in comments, text after the end and undeclared prefixes, so real files have them.
    text = re.sub(r"(?s)<!--.*?-->", lambda comment: "\n" * comment[0].count("\n"), read_xml(path))
    body, end, _ = text.rpartition("</robot>")
    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()

    def start(tag: str, attributes: dict[str, str]) -> None:
        for name in attributes.keys() & _VECTORS:
            attributes[name] = re.sub(r",\s", " ", attributes[name])  # a bare comma may be a decimal one
        builder.start(tag, attributes | {_LINE: str(parser.CurrentLineNumber)})

    parser.StartElementHandler, parser.EndElementHandler = start, builder.end
    try:
        parser.Parse(body + end or text, True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not valid XML: {error}.") from None
    robot = builder.close()
    if robot.tag != "robot":
        hint = " MujocoTask takes MJCF files as they are." if robot.tag == "mujoco" else ""
        raise ValueError(f"its root is <{robot.tag}>, where a URDF has <robot>.{hint}")
    used = [child for child in robot if child.tag in _USED]
    if any(child.tag.startswith("xacro:") for child in robot) or any(map(_has_macros, used)):
        raise ValueError(f"it holds xacro macros. Expand them first: xacro {path.name} > robot.urdf")
    robot[:] = used
    if robot.find("link") is None:
        raise ValueError("it has no <link>.")
    return robot


def _has_macros(part: Element) -> bool:
    return any(
        element.tag.startswith("xacro:") or any(_MACRO.search(value) for value in element.attrib.values())
        for element in part.iter()
    )


def number(element: Element | None, attribute: str, default: float) -> float:
    """An attribute that holds one number."""
    if element is None or attribute not in element.attrib:
        return default
    try:
        value = float(element.attrib[attribute])
    except ValueError:
        value = np.nan
    if np.isnan(value):
        raise ValueError(
            f'line {element.get(_LINE)}: {attribute}="{element.get(attribute)}" of <{element.tag}> is no number.'
        )
    return value


def to_spec(robot: Element) -> mujoco.MjSpec:
    ElementTree.indent(robot)
    text = ElementTree.tostring(robot, encoding="unicode")

    def in_the_file(mention: re.Match[str]) -> str:
        source = re.search(rf'{_LINE}="(\d+)"', text.split("\n")[int(mention[1]) - 1])
        return f"line {source[1]}" if source else "an unknown line"

    try:
        return mujoco.MjSpec.from_string(text)
    except ValueError as error:
        raise ValueError(re.sub(r"line (\d+)", in_the_file, str(error))) from None
