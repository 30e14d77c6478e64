"""The tables of bodies, links and segments."""

import mujoco
import numpy as np

from cbo_sim.lanes.records import blank
from cbo_sim.memory.tree import BALL, FIXED, FREE, FREE_AXIS, HINGE, SLIDE, Body, Link, Segment
from cbo_sim.model.allow_list import is_disabled
from cbo_sim.model.frames import BALL_JOINT, FREE_JOINT, Frames

UNLIMITED = 1e30


def limits(is_limited: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.where(is_limited[:, None], np.clip(bounds, -UNLIMITED, UNLIMITED), [-UNLIMITED, UNLIMITED])


def _inertias(frames: Frames) -> tuple[np.ndarray, np.ndarray]:
    """Each body's centre of mass, and its inertia about that, in its link's frame."""
    axes = frames.local_rot(frames.link_of_body, frames.data.ximat)
    inertia = axes * frames.model.body_inertia[:, None] @ axes.swapaxes(1, 2)
    return frames.local_pos(frames.link_of_body, frames.data.xipos), inertia


def _packed_root(inertia: np.ndarray) -> np.ndarray:
    """Cholesky factors, column by column. Unlike `np.linalg.cholesky`, this takes singular matrices."""
    moments, axes = np.linalg.eigh(inertia)
    root = axes * np.sqrt(np.maximum(moments, 0))[:, None]
    triangle = np.asarray(np.linalg.qr(root.swapaxes(1, 2), mode="r"))
    return triangle[:, *np.triu_indices(3)]


def body_table(frames: Frames) -> np.ndarray:
    model, bodies = frames.model, blank(Body, frames.model.nbody)
    bodies["link"], bodies["mass"] = frames.link_of_body, model.body_mass
    bodies["com"], inertia = _inertias(frames)
    bodies["inertia_root"] = _packed_root(inertia)
    if not (is_disabled(model, "SPRING") and is_disabled(model, "DAMPER")):  # both together switch it off
        bodies["gravcomp"] = model.body_gravcomp
        bodies["viscous_drag"], bodies["inertial_drag"] = _drags(model)
    bodies["axes"] = frames.local_rot(frames.link_of_body, frames.data.ximat)
    return bodies


def _drags(model: mujoco.MjModel) -> tuple[np.ndarray, np.ndarray]:
    """Each body meets a fluid as the box of the same inertia would, or as a ball of that box's mean size."""
    inertia, mass = model.body_inertia, model.body_mass[:, None]
    sides = np.sqrt(
        6 * np.maximum(inertia.sum(axis=1, keepdims=True) - 2 * inertia, 0) / np.maximum(mass, 1e-15)
    )
    one, other = np.roll(sides, 1, axis=1), np.roll(sides, 2, axis=1)
    diameter = sides.mean(axis=1, keepdims=True)
    viscous = np.pi * np.hstack([diameter**3, 3 * diameter]).repeat(3, axis=1)
    inertial = np.hstack([sides * (one**4 + other**4) / 64, one * other / 2])
    return model.opt.viscosity * viscous, model.opt.density * inertial


def reflected(model: mujoco.MjModel, values: np.ndarray, *, on_tendons: bool = False) -> np.ndarray:
    """The actuators' own damping or armature, as each joint or tendon feels it."""
    chosen = (model.actuator_trntype == int(mujoco.mjtTrn.mjTRN_TENDON)) == on_tendons
    weights = (values * model.actuator_gear[:, 0] ** 2)[chosen]
    return np.bincount(model.actuator_trnid[chosen, 0], weights, model.ntendon if on_tendons else model.njnt)


def link_table(frames: Frames) -> np.ndarray:
    model, links = frames.model, blank(Link, frames.count)
    links["kind"], links["segment"] = FIXED, -1
    moving, joints = links[frames.first_dof :], model.dof_jntid
    is_last_of_joint = np.append(joints[1:] != joints[:-1], True)
    types, is_ball = model.jnt_type[joints], model.jnt_type[joints] == BALL_JOINT
    cases = [types == int(mujoco.mjtJoint.mjJNT_HINGE), ~is_last_of_joint, types == FREE_JOINT, is_ball]
    moving["kind"] = np.select(cases, [HINGE, FREE_AXIS, FREE, BALL], SLIDE)
    moving["parent"] = np.where(model.dof_parentid < 0, 0, frames.first_dof + model.dof_parentid)
    base = frames.link_of_body[model.body_parentid[model.dof_bodyid]]
    moving["mounted_on"] = mounts = np.where(model.dof_parentid < 0, base, moving["parent"])[
        np.where(is_ball, model.jnt_dofadr[joints], np.arange(model.nv))
    ]
    moving["tree"] = 1 + model.dof_treeid
    moving["local_rot"] = frames.local_rot(mounts, frames.rot[frames.first_dof :])
    moving["local_pos"] = frames.local_pos(mounts, frames.pos[frames.first_dof :])
    quats = frames.quat[frames.first_dof :]
    moving["local_quat"] = [frames.local_quat(*pair) for pair in zip(mounts, quats, strict=True)]

    moving["qposadr"] = addresses = model.jnt_qposadr[joints]
    moving["qpos0"], moving["spring_position"] = model.qpos0[addresses], model.qpos_spring[addresses]
    moving["spring_position"][is_ball] = 0
    moving["armature"] = model.dof_armature + reflected(model, model.actuator_armature)[joints]
    if not is_disabled(model, "DAMPER"):
        moving["damping"] = model.dof_damping + reflected(model, model.actuator_damping)[joints]
    if not is_disabled(model, "SPRING"):
        moving["stiffness"] = model.jnt_stiffness[joints]
    moving["drive_range"] = limits(model.jnt_actfrclimited, model.jnt_actfrcrange)[joints]
    moving["gravcomp_is_actuated"] = model.jnt_actgravcomp[joints]

    links["has_body"][frames.link_of_body] = 1
    _merge_inertias(frames, links)
    candidates = np.flatnonzero(np.isin(moving["kind"], [HINGE, BALL]) | (moving["has_body"] == 1))
    moving["is_origin"][candidates[np.unique(moving["tree"][candidates], return_index=True)[1]]] = 1
    links["is_standalone"] = (links["kind"] == FREE) & ~np.isin(np.arange(len(links)), moving["parent"])
    return links


def joints_between(links: np.ndarray, first: int, second: int) -> list[tuple[int, int]]:
    """The links that move only one of two, each with 1 if that is the second and else −1."""
    found = []
    while first != second:
        if first > second:
            found.append((first, -1))
            first = links["parent"][first]
        else:
            found.append((second, 1))
            second = links["parent"][second]
    return [(link, sign) for link, sign in found if links["kind"][link] != FIXED]


def _merge_inertias(frames: Frames, links: np.ndarray) -> None:
    """Bodies with no joint between them move as one."""
    owners, masses = frames.link_of_body, frames.model.body_mass
    coms, inertias = _inertias(frames)
    np.add.at(links["mass"], owners, masses)
    np.add.at(links["com"], owners, masses[:, None] * coms)
    links["com"] /= np.maximum(links["mass"], mujoco.mjMINVAL)[:, None]
    arms = coms - links["com"][owners]
    shifts = (arms**2).sum(axis=1)[:, None, None] * np.eye(3) - arms[:, :, None] * arms[:, None]
    merged = np.zeros((len(links), 3, 3))
    np.add.at(merged, owners, inertias + masses[:, None, None] * shifts)
    links["inertia_root"] = _packed_root(merged)


def segment_table(links: np.ndarray, first_dof: int) -> np.ndarray:
    """It also tells each link its segment."""
    children = np.bincount(links["parent"][first_dof:], minlength=len(links))

    def starts_segment(link: int) -> bool:
        before = link - 1
        return before < first_dof or links["parent"][link] != before or children[before] > 1

    starts = [i for i in range(first_dof, len(links)) if starts_segment(i) or links["kind"][i - 1] == FREE]
    segments = blank(Segment, len(starts))
    segments["first"], segments["last"] = starts, np.array([*starts[1:], len(links)]) - 1
    segments["child"] = segments["sibling"] = -1
    for index, segment in enumerate(segments):
        links["segment"][segment["first"] : segment["last"] + 1] = index
        segment["parent"] = parent = links["segment"][links["parent"][segment["first"]]]
        if parent >= 0:
            segment["sibling"], segments["child"][parent] = segments["child"][parent], index
    return segments
