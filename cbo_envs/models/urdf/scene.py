"""What a URDF leaves to the simulator: its base, which links collide, a floor and light."""

import re
from xml.etree.ElementTree import Element, SubElement

import mujoco
import numpy as np

from cbo_envs.models.urdf.document import number

_FREE = mujoco.mjtJoint.mjJNT_FREE
HIDDEN_GROUP = 3
FLOOR_CLEARANCE = 0.01  # metres, below a fixed robot that reaches under z = 0


def name_the_world(robot: Element) -> None:
    """MuJoCo takes a floating joint only from a link named "world", so a bare root with one gets that name."""
    children = {child.get("link") for child in robot.findall("joint/child")}
    parents = {parent.get("link") for parent in robot.findall("joint[@type='floating']/parent")}
    for link in robot.findall("link"):
        name = link.get("name")
        if name in parents - children and link.find("inertial") is None:
            link.set("name", "world")
            for parent in robot.findall("joint/parent"):
                if parent.get("link") == name:
                    parent.set("link", "world")


def drop_empty_shapes(robot: Element) -> None:
    """Shapes of size 0 stand in for none, and MuJoCo refuses them."""
    for link in robot.findall("link"):
        for shape in [*link.findall("visual"), *link.findall("collision")]:
            form = shape.find("geometry/*")
            if form is None:
                link.remove(shape)
                continue
            is_flat = any(re.fullmatch(r"0+\.?0*", side) for side in form.get("size", "").split())
            if (
                is_flat
                or number(form, "radius", 1) == 0
                or (form.tag == "cylinder" and number(form, "length", 1) == 0)
            ):
                link.remove(shape)


def join_the_bases(robot: Element) -> None:
    """Links that are fixed to the world move as one once they float, so they get one link to be fixed to."""
    parents = robot.findall("joint[@type='fixed']/parent[@link='world']")
    if len(parents) > 1:
        base, taken = "floating_base", {part.get("name") for part in robot}
        while base in taken:
            base += "_"
        for parent in parents:
            parent.set("link", base)
        SubElement(robot, "link", name=base)
        joint = SubElement(robot, "joint", name=base, type="fixed")
        SubElement(joint, "parent", link="world")
        SubElement(joint, "child", link=base)


def free_the_base(spec: mujoco.MjSpec) -> None:
    roots = [body.name for body in spec.worldbody.bodies if not body.joints]
    if len(roots) > 1:
        raise ValueError(f"its base cannot float, as no joint joins the links {roots[0]!r} and {roots[1]!r}.")
    for body in spec.worldbody.bodies:
        if not body.joints:
            body.add_freejoint()
        elif body.joints[0].type != _FREE:
            raise ValueError(f"its base cannot float, as joint {body.joints[0].name!r} ties it to the world.")


def hide_collision_shapes(spec: mujoco.MjSpec, bare_links: set[str]) -> None:
    """Collision shapes are drawn only in place of visual ones that the link lacks."""
    for body in spec.bodies:
        if body.name not in bare_links and any(not geom.contype for geom in body.geoms):
            for geom in body.geoms:
                if geom.contype:
                    geom.group = HIDDEN_GROUP


def switch_off_self_collision(spec: mujoco.MjSpec) -> None:
    """The robot's geoms still collide with any that are added with MuJoCo's defaults."""
    for geom in spec.geoms:
        geom.conaffinity = 0


def exclude_overlaps(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
    """Links that overlap at rest never collide, nor does a fixed base with the links that it carries.

    MuJoCo itself leaves out a link and its parent, unless that is fixed to the world.
    """
    data = _at_rest(model)
    solid = np.unique(model.geom_bodyid[model.geom_contype != 0])
    part = model.body_weldid[solid]
    on_the_base = (part != 0) & (model.body_weldid[model.body_parentid[part]] == 0)
    pairs = {(base, link) for base in solid[part == 0] for link in solid[on_the_base]}
    mujoco.mj_collision(model, data)
    pairs |= {tuple(bodies) for bodies in model.geom_bodyid[data.contact.geom]}
    for first, second in sorted({tuple(sorted(pair)) for pair in pairs}):
        spec.add_exclude(bodyname1=model.body(first).name, bodyname2=model.body(second).name)


def add_floor(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
    """A floating robot is stood on it. For a fixed one it lies at z = 0, or under the robot if that is lower."""
    lowest, height = _lowest_point(model), 0.0
    floating = [body for body in spec.worldbody.bodies if body.joints and body.joints[0].type == _FREE]
    for body in floating:
        body.pos[2] -= lowest
    if not floating and lowest < FLOOR_CLEARANCE:
        height = min(0.0, lowest - FLOOR_CLEARANCE * min(model.stat.extent, 1))
    tile = 2.0 ** np.round(np.log2(model.stat.extent / 2))
    spec.add_texture(
        name="floor",
        type=mujoco.mjtTexture.mjTEXTURE_2D,
        builtin=mujoco.mjtBuiltin.mjBUILTIN_CHECKER,
        rgb1=[0.42, 0.46, 0.5],
        rgb2=[0.36, 0.4, 0.44],
        width=64,
        height=64,
    )
    material = spec.add_material(name="floor", texuniform=True, texrepeat=[2 / tile] * 2, specular=0)
    material.textures[mujoco.mjtTextureRole.mjTEXROLE_RGB] = "floor"
    plane = spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=[0, 0, 1], pos=[0, 0, height])
    plane.material = "floor"
    if spec.geom("floor") is None:
        plane.name = "floor"


def add_light(spec: mujoco.MjSpec) -> None:
    spec.add_texture(
        name="sky",
        type=mujoco.mjtTexture.mjTEXTURE_SKYBOX,
        builtin=mujoco.mjtBuiltin.mjBUILTIN_GRADIENT,
        rgb1=[0.6, 0.7, 0.8],
        rgb2=[0.85, 0.88, 0.9],
        width=32,
        height=192,
    )
    spec.visual.rgba.haze = [0.72, 0.79, 0.85, 1]
    spec.visual.headlight.ambient = [0.3, 0.3, 0.3]
    sun = mujoco.mjtLightType.mjLIGHT_DIRECTIONAL
    spec.worldbody.add_light(
        type=sun, pos=[0, 0, 3], dir=[-0.2, 0.3, -1], diffuse=[0.5, 0.5, 0.5], castshadow=False
    )


def _at_rest(model: mujoco.MjModel) -> mujoco.MjData:
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    return data


def _lowest_point(model: mujoco.MjModel) -> float:
    """Of the collision shapes that move. 0 if there are none."""
    data, kinds, heights = _at_rest(model), mujoco.mjtGeom, []
    for geom in np.flatnonzero((model.geom_contype != 0) & (model.body_weldid[model.geom_bodyid] != 0)):
        kind, size, up = kinds(model.geom_type[geom]), model.geom_size[geom], data.geom_xmat[geom, 6:]
        if kind == kinds.mjGEOM_MESH:
            mesh = model.mesh(model.geom_dataid[geom])
            depth = -(model.mesh_vert[mesh.vertadr[0] :][: mesh.vertnum[0]] @ up).min()
        elif kind == kinds.mjGEOM_BOX:
            depth = np.abs(up) @ size
        elif kind == kinds.mjGEOM_CYLINDER:
            depth = size[0] * np.hypot(*up[:2]) + size[1] * abs(up[2])
        else:  # a capsule, or a sphere
            depth = size[0] + (size[1] * abs(up[2]) if kind == kinds.mjGEOM_CAPSULE else 0)
        heights.append(data.geom_xpos[geom, 2] - depth)
    return float(min(heights, default=0))
