"""mj_passive, and the inward half of mj_rne: all smooth forces but the actuators'."""

from cbo_sim.lanes.language import cat, clip, stage
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import add_product, dot, point_motion, wrench_of
from cbo_sim.stages.articulated import children_wrench


@stage
def bias_and_joint_forces(w: World) -> None:
    """Start each link's forces: its spring and damper, less qfrc_bias."""
    for index in range(w.nsegment - 1, -1, -1):
        segment = w.segments[index]
        wrench = children_wrench(w, segment)
        for link_index in range(segment.last, segment.first - 1, -1):
            link = w.links[link_index]
            if link.has_body:
                wrench += link.acc
            force = -dot(link.axis, wrench) - link.damping * link.v
            force += link.stiffness * (link.spring_position - link.q)
            link.force, link.drive, link.diagonal = force, 0.0, link.armature
        segment.wrench = wrench


@stage
def tendon_forces(w: World) -> None:
    for index in range(w.ntendon):
        tendon = w.tendons[index]
        slack = clip(tendon.length, tendon.spring_range[0], tendon.spring_range[1])
        force = tendon.stiffness * (slack - tendon.length) - tendon.damping * tendon.velocity
        for term_index in range(tendon.first, tendon.end):
            term = w.terms[term_index]
            w.links[term.link].force += term.coefficient * force


@stage
def fluid_forces(w: World) -> None:
    """Take them from each link's inertial force, before that is passed inwards."""
    for index in range(w.nbody):
        body = w.bodies[index]
        if body.link < w.first_dof:
            continue
        link = w.links[body.link]
        com, axes = add_product(link.pos, link.rot, body.com), link.rot @ body.axes
        velocity = cat(link.vel[:3] @ axes, (point_motion(link.vel, com) - w.wind) @ axes)
        drag = (body.viscous_drag + body.inertial_drag * abs(velocity)) * velocity
        link.acc += wrench_of(axes @ drag[3:], com) + cat(axes @ drag[:3], 0.0, 0.0, 0.0)


@stage
def gravity_compensation(w: World) -> None:
    for index in range(w.nbody):
        body = w.bodies[index]
        if body.gravcomp == 0.0:
            continue
        link = w.links[body.link]
        lift = wrench_of(w.gravity * (body.mass * -body.gravcomp), add_product(link.pos, link.rot, body.com))
        ancestor = body.link
        while ancestor >= w.first_dof:
            link = w.links[ancestor]
            if link.gravcomp_is_actuated:
                link.drive += dot(link.axis, lift)
            else:
                link.force += dot(link.axis, lift)
            ancestor = link.parent
