"""A URDF's XML: read leniently, and handed to MuJoCo's parser."""

import re
import warnings
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

import mujoco
import numpy as np

from cbo_common import checks
from cbo_envs.models.model_files import read_xml

MAX_BYTES = 20_000_000
MAX_LINKS = 5000
MAX_CHAIN = 1022  # joints in a row. MuJoCo refuses more too, but only after many seconds.

LINE = "source_line"  # an attribute of ours on every element, which MuJoCo ignores
_MACRO = re.compile(r"\$\{|\$\((?!find )")  # $(find package) is resolved with the meshes
_VECTORS = {"xyz", "rpy", "quat_xyzw", "size", "scale", "rgba"}
_USED = ("link", "joint", "material", "mujoco")


def read_robot(path: Path) -> Element:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB.")
    # ROS's parser takes "--" in comments, text after the end and undeclared prefixes, so real files have them.
    text = re.sub(r"(?s)<!--.*?-->", lambda comment: "\n" * comment[0].count("\n"), read_xml(path))
    body, end, _ = text.rpartition("</robot>")
    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()

    def start(tag: str, attributes: dict[str, str]) -> None:
        for name in attributes.keys() & _VECTORS:
            attributes[name] = re.sub(r",\s", " ", attributes[name])  # a bare comma may be a decimal one
        builder.start(tag, attributes | {LINE: str(parser.CurrentLineNumber)})

    parser.StartElementHandler, parser.EndElementHandler = start, builder.end
    try:
        parser.Parse(body + end or text, True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not valid XML: {error}.") from None
    robot = builder.close()
    if robot.tag != "robot":
        hint = " MujocoTask takes MJCF files as they are." if robot.tag == "mujoco" else ""
        raise ValueError(f"its root is <{robot.tag}>, where a URDF has <robot>.{hint}")
    if (links := len(robot.findall("link"))) > MAX_LINKS:
        raise ValueError(f"it has {links:,} links, and the limit is {MAX_LINKS:,}.")
    used = [child for child in robot if child.tag in _USED]
    if any(child.tag.startswith("xacro:") for child in robot) or any(map(_has_macros, used)):
        raise ValueError(f"it holds xacro macros. Expand them first: xacro {path.name} > robot.urdf")
    if _longest_chain(robot) > MAX_CHAIN:
        raise ValueError(f"it chains more joints than the limit of {MAX_CHAIN:,}.")
    return robot


def _longest_chain(robot: Element) -> int:
    parents = {
        child.get("link"): parent.get("link")
        for joint in robot.findall("joint")
        for parent, child in zip(joint.findall("parent"), joint.findall("child"), strict=False)
    }
    links, length = set(parents), 0
    while links and links != (above := {parents[link] for link in links} & parents.keys()):  # a loop stays
        links, length = above, length + 1
    return length


def keep_what_mujoco_reads(robot: Element) -> None:
    """Remove what is for other simulators, and give each turn as `rpy`."""
    robot[:] = [child for child in robot if child.tag in _USED]
    if robot.find("link") is None:
        raise ValueError("it has no <link>.")
    for origin in robot.findall(".//origin[@quat_xyzw]"):
        from scipy.spatial.transform import Rotation  # slow to import

        where, written = f"line {origin.get(LINE)}", origin.attrib.pop("quat_xyzw")
        if "rpy" in origin.attrib:
            raise ValueError(f"{where}: <origin> has both rpy and quat_xyzw. Give one.")
        try:
            turn = Rotation.from_quat(checks.finite_array("it", np.array(written.split(), float), (4,)))
        except ValueError:
            raise ValueError(f'{where}: quat_xyzw="{written}" must be four numbers, not all 0.') from None
        with warnings.catch_warnings(action="ignore"):  # in gimbal lock the angles are one of many
            origin.set("rpy", " ".join(map(repr, turn.as_euler("xyz").tolist())))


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
            f'line {element.get(LINE)}: {attribute}="{element.get(attribute)}" of <{element.tag}> is no number.'
        )
    return value


def to_spec(robot: Element) -> mujoco.MjSpec:
    ElementTree.indent(robot)
    text = ElementTree.tostring(robot, encoding="unicode")

    def in_the_file(mention: re.Match[str]) -> str:
        source = re.search(rf'{LINE}="(\d+)"', text.split("\n")[int(mention[1]) - 1])
        return f"line {source[1]}" if source else "an unknown line"

    try:
        return mujoco.MjSpec.from_string(text)
    except ValueError as error:
        raise ValueError(re.sub(r"line (\d+)", in_the_file, str(error))) from None
