"""mj_kinematics, mj_comPos and mj_comVel, and the outward half of mj_rne, in one pass over the links."""

from cbo_sim.lanes.language import cat, inline, stage, zeros_like
from cbo_sim.lanes.records import Mat3, Spatial, Vec3
from cbo_sim.memory.tree import BALL, FREE, FREE_AXIS, HINGE, Link
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import (
    add_product,
    cross,
    cross_motion,
    identity,
    inertial_force,
    quat_product,
    quat_to_mat,
    rigid_inertia,
    rotation_vector,
    sine_cosine,
    transpose,
    turn_about_z,
    unit_quat,
)
from cbo_sim.stages.state import read3, read4


@stage
def place_fixed_links(w: World) -> None:
    """Set what stays the same through a rollout: the world, the mocap bodies and the axes of free joints."""
    for index in range(w.first_dof):
        link = w.links[index]
        link.quat, link.pos = cat(1.0, 0.0, 0.0, 0.0), 0.0
        if index > 0:
            link.quat = unit_quat(read4(w.mocap_quat[4 * (index - 1)]))
            link.pos = read3(w.mocap_pos[3 * (index - 1)])
        link.rot = quat_to_mat(link.quat)
        link.bias_acc = cat(0.0, 0.0, 0.0, -w.gravity)
    for index in range(w.first_dof, w.nlink):
        link = w.links[index]
        if link.kind == FREE:
            axes, zero = identity(), zeros_like(link.pos)
            link[-5].axis, link[-2].axis = cat(zero, axes[0]), cat(axes[0], zero)
            link[-4].axis, link[-1].axis = cat(zero, axes[1]), cat(axes[1], zero)
            link[-3].axis, link.axis = cat(zero, axes[2]), cat(axes[2], zero)


@stage
def _read_joints(w: World) -> None:
    """A loop of its own, in which the CPU overlaps the long chains of several joints' sines."""
    for index in range(w.first_dof, w.nlink):
        link = w.links[index]
        if link.kind < FREE:
            link.q, link.v = w.qpos[link.qposadr].value, w.qvel[index - w.first_dof].value
        if link.kind == HINGE:
            link.sine, link.cosine = sine_cosine(link.q - link.qpos0)


@stage
def kinematics(w: World) -> None:
    _read_joints(w)
    for index in range(w.first_dof, w.nlink):
        link, speed = w.links[index], w.qvel[index - w.first_dof]
        if link.kind == FREE_AXIS:
            continue
        if link.kind == FREE:
            rot = quat_to_mat(unit_quat(read4(w.qpos[link.qposadr + 3])))
            w.trees[link.tree].origin = read3(w.qpos[link.qposadr])
            pos = zeros_like(link.pos)
            linear, angular = read3(speed[-5]), rot @ read3(speed[-2])
            link[-5].v, link[-4].v, link[-3].v = linear[0], linear[1], linear[2]
            link[-2].v, link[-1].v, link.v = angular[0], angular[1], angular[2]
            vel = cat(angular, linear)
            bias_acc = cat(0.0, 0.0, 0.0, cross(linear, angular) - w.gravity)
        elif link.kind == BALL:
            rot, pos, vel, bias_acc = _across_ball(w, link, read3(speed[-2]))
        else:
            rot, pos, vel, bias_acc = _across_joint(w, link)
        link.rot, link.pos, link.vel, link.bias_acc = rot, pos, vel, bias_acc
        if link.has_body:
            inertia = rigid_inertia(rot, add_product(pos, rot, link.com), link.mass, link.inertia_root)
            link.inertia = inertia
            link.acc = inertial_force(inertia, link.mass, vel, bias_acc)


@inline
def _across_joint(w: World, link: Link) -> tuple[Mat3, Vec3, Spatial, Spatial]:
    mount = w.links[link.mounted_on]
    rot, pos = mount.rot @ link.local_rot, add_product(mount.pos, mount.rot, link.local_pos)
    direction = transpose(rot)[2]
    if link.kind == HINGE:
        rot = turn_about_z(rot, link.sine, link.cosine)
    else:
        pos += direction * (link.q - link.qpos0)
    if link.is_origin:  # only slides come before this link, and their motion is the same about any origin
        w.trees[link.tree].origin = pos
        pos = zeros_like(pos)
    axis = cat(direction, cross(pos, direction)) if link.kind == HINGE else cat(0.0, 0.0, 0.0, direction)
    link.axis = axis
    motion = axis * link.v
    return rot, pos, mount.vel + motion, mount.bias_acc + cross_motion(mount.vel, motion)


@stage
def _across_ball(w: World, link: Link, speeds: Vec3) -> tuple[Mat3, Vec3, Spatial, Spatial]:
    mount, quat = w.links[link.mounted_on], unit_quat(read4(w.qpos[link.qposadr]))
    rot = mount.rot @ link.local_rot @ quat_to_mat(quat)
    pos = add_product(mount.pos, mount.rot, link.local_pos)
    if link.is_origin:
        w.trees[link.tree].origin = pos
        pos = zeros_like(pos)
    axes, turn, spin = transpose(rot), rotation_vector(quat), rot @ speeds
    link[-2].q, link[-2].v, link[-2].axis = turn[0], speeds[0], cat(axes[0], cross(pos, axes[0]))
    link[-1].q, link[-1].v, link[-1].axis = turn[1], speeds[1], cat(axes[1], cross(pos, axes[1]))
    link.q, link.v, link.axis = turn[2], speeds[2], cat(axes[2], cross(pos, axes[2]))
    motion = cat(spin, cross(pos, spin))
    return rot, pos, mount.vel + motion, mount.bias_acc + cross_motion(mount.vel, motion)


@stage
def orientations(w: World) -> None:
    """Quaternions, with MuJoCo's signs, which matrices do not keep. Only welds and costs need them."""
    for index in range(w.first_dof, w.nlink):
        link = w.links[index]
        if link.kind == FREE:
            link.quat = unit_quat(read4(w.qpos[link.qposadr + 3]))
        elif link.kind != FREE_AXIS:
            link.quat = quat_product(w.links[link.mounted_on].quat, link.local_quat)
            if link.kind == HINGE:
                sine, cosine = sine_cosine((link.q - link.qpos0) * 0.5)
                link.quat = quat_product(link.quat, cat(cosine, 0.0, 0.0, sine))
            elif link.kind == BALL:
                link.quat = quat_product(link.quat, unit_quat(read4(w.qpos[link.qposadr])))
