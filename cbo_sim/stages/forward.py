"""mj_forward: from a state and its controls to qacc."""

from cbo_sim.lanes.language import cat, inline, stage
from cbo_sim.lanes.records import Vec3
from cbo_sim.memory.tree import FREE, Link
from cbo_sim.memory.world import World
from cbo_sim.stages.actuation import actuation
from cbo_sim.stages.collision import collision
from cbo_sim.stages.equalities import equalities, tendon_limits
from cbo_sim.stages.joint_rows import joint_rows
from cbo_sim.stages.kinematics import kinematics, orientations
from cbo_sim.stages.passive import bias_and_joint_forces, fluid_forces, gravity_compensation, tendon_forces
from cbo_sim.stages.solver import solve
from cbo_sim.stages.state import check_cells, write3
from cbo_sim.stages.tendons import tendon_kinematics


@stage
def forward(w: World) -> None:
    w.evaluations += 1
    w.stamp += 1
    check_cells(w, w.state[0], w.nq + w.nv)
    kinematics(w)
    tendon_kinematics(w)
    if w.has_weld:
        orientations(w)

    if w.has_fluid:
        fluid_forces(w)
    bias_and_joint_forces(w)
    tendon_forces(w)
    if w.has_gravcomp:
        gravity_compensation(w)
    actuation(w)

    clear_constraints(w)
    equalities(w)
    joint_rows(w)
    tendon_limits(w)
    collision(w)
    w.is_fresh = 0

    solve(w)
    _store_qacc(w)
    check_cells(w, w.qacc[0], w.nv)


@stage
def clear_constraints(w: World) -> None:
    w.plain[0].count = w.plain[0].slots_used = w.spinning[0].count = w.spinning[0].slots_used = 0
    for index in range(w.first_dof, w.nlink):
        link = w.links[index]
        link.first_row = link.first_contact = link.first_spin = -1
    for index in range(w.nsegment):
        w.segments[index].is_stale = 1


@inline
def local_angular_qacc(free: Link) -> Vec3:
    """A free joint's rotation is solved for in world axes, and MuJoCo keeps it in the body's."""
    return cat(free[-2].qacc, free[-1].qacc, free.qacc) @ free.rot


@stage
def _store_qacc(w: World) -> None:
    for dof in range(w.nv):
        link = w.links[w.first_dof + dof]
        w.qacc[dof].value = link.qacc
        if link.kind == FREE:
            write3(w.qacc[dof - 2], local_angular_qacc(link))
