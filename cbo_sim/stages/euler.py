"""mj_Euler and mj_implicit (fast): one step, implicit in the forces that damp."""

import numpy as np

from cbo_sim.lanes.language import cat, maximum, sqrt, stage, tensor, traced
from cbo_sim.lanes.records import Lanes, Real, Vec3
from cbo_sim.memory.tree import BALL, FREE, Cell, Link
from cbo_sim.memory.world import IMPLICIT_FAST, World
from cbo_sim.stages.actuation import next_activation
from cbo_sim.stages.algebra import cross, full, identity, invert, invert_definite, outer, quat_integrate, skew
from cbo_sim.stages.articulated import factor, substitute
from cbo_sim.stages.coupling import couple
from cbo_sim.stages.forward import clear_constraints, local_angular_qacc
from cbo_sim.stages.jacobians import add_terms, branches_of, clear_jacobian, columns_of, jacobian_times_qacc
from cbo_sim.stages.state import read3, read4, write3, write4


@stage
def euler(w: World) -> None:
    if w.has_implicit_damping or w.integrator == IMPLICIT_FAST:
        for index in range(w.first_dof, w.nlink):
            w.links[index].saved = w.links[index].qacc
    if w.has_implicit_damping:
        _damp(w)
    for dof in range(w.nv):
        link = w.links[w.first_dof + dof]
        if link.kind < FREE:
            w.qvel[dof].value += w.timestep * link.qacc
        elif link.kind == BALL:
            angular = cat(link[-2].qacc, link[-1].qacc, link.qacc)
            write3(w.qvel[dof - 2], read3(w.qvel[dof - 2]) + angular * w.timestep)
        elif link.kind == FREE:
            if link.is_standalone and w.integrator == IMPLICIT_FAST:
                _damp_free_body(w, link, w.first_dof + dof)
            linear = cat(link[-5].qacc, link[-4].qacc, link[-3].qacc)
            write3(w.qvel[dof - 5], read3(w.qvel[dof - 5]) + linear * w.timestep)
            write3(w.qvel[dof - 2], read3(w.qvel[dof - 2]) + local_angular_qacc(link) * w.timestep)
    integrate_positions(w, w.qpos[0], w.qvel[0], w.timestep)
    advance_activations(w, w.act[0], w.act_dot[0])


@stage
def integrate_positions(w: World, start: Cell, velocity: Cell, seconds: float) -> None:
    """mj_integratePos, from `start` into qpos."""
    for dof in range(w.nv):
        link = w.links[w.first_dof + dof]
        address = link.qposadr
        if link.kind < FREE:
            w.qpos[address].value = start[address].value + seconds * velocity[dof].value
        elif link.kind == BALL:
            write4(w.qpos[address], quat_integrate(read4(start[address]), read3(velocity[dof - 2]) * seconds))
        elif link.kind == FREE:
            write3(w.qpos[address], read3(start[address]) + read3(velocity[dof - 5]) * seconds)
            turn = read3(velocity[dof - 2]) * seconds
            write4(w.qpos[address + 3], quat_integrate(read4(start[address + 3]), turn))


@stage
def advance_activations(w: World, start: Cell, rate: Cell) -> None:
    for index in range(w.nactuator if w.na else 0):
        actuator = w.actuators[index]
        if actuator.act >= 0:
            w.act[actuator.act].value = next_activation(
                actuator, start[actuator.act].value, rate[actuator.act].value
            )


@stage
def _damp(w: World) -> None:
    """Replace qacc by `(M + h B)⁻¹ M qacc`, which is `qacc − (M + h B)⁻¹ h B qacc`."""
    clear_constraints(w)
    w.ncoupled = 0
    for index in range(w.ntendon):
        tendon = w.tendons[index]
        if tendon.implicit_block >= 0:
            clear_jacobian(w, tendon.implicit_block)
            root = sqrt(w.timestep * maximum(tendon.damping + tendon.drive_damping, 0.0))
            add_terms(w, tendon.implicit_block, tendon.first, tendon.end, root)
            block = w.blocks[tendon.implicit_block]
            block.mix, block.target = identity(), -jacobian_times_qacc(w, tendon.implicit_block)
            w.coupled[w.ncoupled] = tendon.implicit_block
            w.ncoupled += 1
    for index in range(w.first_dof, w.nlink):
        link = w.links[index]
        damping = link.damping
        if w.integrator == IMPLICIT_FAST:
            damping += link.drive_damping
        link.diagonal = link.armature + w.timestep * damping
        link.force = -w.timestep * damping * link.qacc
    factor(w)
    couple(w)
    substitute(w)
    for index in range(w.first_dof, w.nlink):
        w.links[index].qacc += w.links[index].saved


@traced
def _gyroscopic_change(
    inertia: Lanes, mass: Real, armatures: Lanes, damping: Lanes, spin: Vec3, qacc: Lanes, h: Real
) -> tuple[Vec3, Vec3]:
    """The change of a free body's qacc when its damping and its bias force are implicit.

    `inertia` is about its origin, and `damping` is the 6 × 6 matrix `h B`.
    """
    rotational, moment = full(inertia[:6]), inertia[6:]
    centripetal = -(skew(cross(spin, moment)) + skew(spin) @ skew(moment)) * h + damping[:3, 3:]
    gyroscopic = (skew(spin) @ rotational - skew(rotational @ spin)) * h + damping[3:, 3:]
    force = -(damping[:3, :3] @ qacc[:3] + centripetal @ qacc[3:])
    torque = -(damping[3:, :3] @ qacc[:3] + gyroscopic @ qacc[3:])
    # Eliminate the translation.
    inverse_mass = invert_definite(identity() * (mass + armatures[0]) + damping[:3, :3])
    mixed = centripetal - skew(moment)
    lever = (skew(moment) + damping[3:, :3]) @ inverse_mass
    turn = invert(rotational + identity() * armatures[1] + gyroscopic - lever @ mixed) @ (
        torque - lever @ force
    )
    return inverse_mass @ (force - mixed @ turn), turn


@traced
def _free_joint_damping(linear: Real, angular: Real) -> Lanes:
    return tensor(np.diag([linear] * 3 + [angular] * 3))


@stage
def _damp_free_body(w: World, link: Link, index: int) -> None:
    damping = _free_joint_damping(w.timestep * link[-5].damping, w.timestep * link.damping)
    for tendon in range(w.ntendon):
        block = w.tendons[tendon].implicit_block
        if block >= 0 and branches_of(w, block)[link.segment].is_used:
            last = columns_of(w, block)[index]  # `_damp` has left the tendon's Jacobian here, times √(h b)
            along = cat(last[-5].jacobian[0], last[-4].jacobian[0], last[-3].jacobian[0])
            row = cat(along, last[-2].jacobian[0], last[-1].jacobian[0], last.jacobian[0])
            damping += outer(row, row)
    linear = cat(link[-5].saved, link[-4].saved, link[-3].saved)
    angular = cat(link[-2].saved, link[-1].saved, link.saved)
    armatures = cat(link[-5].armature, link.armature)
    shift, turn = _gyroscopic_change(
        link.inertia, link.mass, armatures, damping, link.vel[:3], cat(linear, angular), w.timestep
    )
    linear, angular = linear + shift, angular + turn
    link[-5].qacc, link[-4].qacc, link[-3].qacc = linear[0], linear[1], linear[2]
    link[-2].qacc, link[-1].qacc, link.qacc = angular[0], angular[1], angular[2]
