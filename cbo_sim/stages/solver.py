"""mj_fwdConstraint: Newton's method on MuJoCo's reduced primal problem.

Each iteration takes every constraint's force to be linear around the current residual, and solves the dynamics
with that. A lane is done when the true forces at its solution are the ones that it assumed. With pyramids, limits
and friction loss that is exact: it has found the active set. The first guess is the last step's solution.

Friction overshoots: a linear model that slides one way gives a solution that slides the other way. So the first steps
are linearized not at the solution, but where each constraint would settle if its bodies yielded to its change of
force, as in Alart and Curnier's method. Lanes that this does not settle go on with a line search.

A lane that is done keeps its linear model. So further iterations, made for other lanes, give it the same bits.
"""

from cbo_sim.lanes.language import IS_DOUBLE, any_lane, either, inline, stage, total, where
from cbo_sim.lanes.records import Mask, Real, Symmetric
from cbo_sim.memory.constraints import ELLIPTIC, Contact, Contacts, Row
from cbo_sim.memory.world import UNCONVERGED, World
from cbo_sim.stages.algebra import full
from cbo_sim.stages.articulated import factor, substitute
from cbo_sim.stages.cones import cone_weights, project, yielded_weights
from cbo_sim.stages.coupling import couple, list_blocks
from cbo_sim.stages.jacobians import jacobian_times_qacc, joined
from cbo_sim.stages.joint_rows import linearize_row
from cbo_sim.stages.joint_space import mass_matrix, solve_in_joint_space
from cbo_sim.stages.linesearch import line_search
from cbo_sim.stages.state import alive, fail

MAX_ITERATIONS = 100
GIVE = 2.0  # how far bodies are taken to yield to a force, over MuJoCo's estimate for a constraint alone
TOLERANCE = 1e-12 if IS_DOUBLE else 1e-5  # on a force's error, over D · (1 + |aref|)
# In stiff cones rounding alone can exceed that. So after some iterations, and past the whole steps, it doubles
# with each, up to a limit.
PATIENCE, LOOSEST_TOLERANCE = 6, 1e-9 if IS_DOUBLE else 1e-3


@stage
def solve(w: World) -> None:
    plain, spinning = w.plain[0], w.spinning[0]
    _start(plain)
    _start(spinning)
    if w.nbond:
        mass_matrix(w)
    tolerance = TOLERANCE
    for iteration in range(MAX_ITERATIONS):
        w.iterations += 1
        w.ncoupled = 0
        list_blocks(w, plain)
        list_blocks(w, spinning)
        if w.nbond:
            solve_in_joint_space(w)
        else:
            factor(w)
            couple(w)
            substitute(w)
        if iteration >= PATIENCE and iteration > w.whole_steps:
            tolerance = min(2 * tolerance, LOOSEST_TOLERANCE)
        steps_left = w.whole_steps - iteration
        unsettled = _check_rows(w, tolerance, steps_left) | _check_contacts(w, plain, tolerance, steps_left)
        unsettled |= _check_contacts(w, spinning, tolerance, steps_left)
        if not any_lane(unsettled):
            return
        if steps_left <= 0:
            share = line_search(w, unsettled)
            _move_rows(w, unsettled, share)
            _move_contacts(w, plain, unsettled, share)
            _move_contacts(w, spinning, unsettled, share)
    fail(w, unsettled, UNCONVERGED)


@stage
def _start(group: Contacts) -> None:
    for position in range(group.count):
        contact = group.items[group.live[position]]
        contact.weights = cone_weights(
            contact, where(contact.previous_D > 0.0, contact.solution, -contact.aref)
        )


@inline
def _relinearize_row(w: World, row: Row, lanes: Mask, weight: Real, offset: Real) -> None:
    if any_lane(lanes):
        row.weight, row.offset = where(lanes, weight, row.weight), where(lanes, offset, row.offset)
        w.segments[w.links[row.link].segment].is_stale = 1


@inline
def _relinearize_contact(w: World, contact: Contact, lanes: Mask, weights: Symmetric) -> None:
    contact.weights = where(lanes, weights, contact.weights)
    if contact.bond >= 0:
        w.bonds[contact.bond].is_stale |= any_lane(lanes)
    elif contact.block < 0:
        w.segments[w.links[contact.link].segment].is_stale |= any_lane(lanes)


@stage
def _check_rows(w: World, tolerance: float, whole_steps_left: int) -> Mask:
    """Store the residuals at the solution, and return the lanes in which a force is not the assumed one.

    A whole step is taken right here. The last one also leaves the iterate from which the line search starts.
    """
    unsettled: Mask = False
    sound = alive(w)
    for position in range(w.nlive_row):
        row = w.rows[w.live_rows[position]]
        x = w.links[row.link].qacc - row.aref
        row.solution = x
        weight, offset = linearize_row(row, x)
        error = (offset - row.offset) - (weight - row.weight) * x
        is_wrong = sound & (abs(error) > tolerance * row.D * (1.0 + abs(row.aref)))
        unsettled |= is_wrong
        if whole_steps_left == 1:
            row.x, row.force = x, row.offset - row.weight * x
        elif whole_steps_left > 1 and row.friction_loss and any_lane(is_wrong):
            give = GIVE / row.inverse_weight
            settled = (x - give * (row.offset - row.weight * x)) / (1.0 + give * row.D)
            weight, offset = linearize_row(row, settled)
        if whole_steps_left > 0:
            _relinearize_row(w, row, is_wrong, weight, offset)
    return unsettled


@stage
def _check_contacts(w: World, group: Contacts, tolerance: float, whole_steps_left: int) -> Mask:
    unsettled: Mask = False
    sound = alive(w)
    for position in range(group.count):
        contact = group.items[group.live[position]]
        if contact.bond >= 0:
            x = project(contact.frame, contact.arm, w.bonds[contact.bond].acc) - contact.aref
        elif contact.block < 0:
            x = project(contact.frame, contact.arm, w.links[contact.link].acc) - contact.aref
        else:
            first = second = jacobian_times_qacc(w, contact.block)
            if w.blocks[contact.block].is_paired:
                second = jacobian_times_qacc(w, contact.block + 1)
            x = joined(contact.aref, first, second) - contact.aref
        contact.solution = x
        weights = cone_weights(contact, x)
        error = total(abs(full(weights - contact.weights) @ x))
        is_wrong = sound & (error > tolerance * contact.D * (1.0 + total(abs(contact.aref))))
        unsettled |= is_wrong
        if whole_steps_left == 1:
            contact.x, contact.force = x, -(full(contact.weights) @ x)
        elif whole_steps_left > 1 and contact.law == ELLIPTIC and any_lane(is_wrong):
            force, give = -(full(contact.weights) @ x), GIVE / contact.inverse_weight
            weights = yielded_weights(x, force, contact.D, contact.cone_shape, give, w.impratio)
        if whole_steps_left > 0:
            _relinearize_contact(w, contact, is_wrong, weights)
    return unsettled


@stage
def _move_rows(w: World, unsettled: Mask, share: Real) -> None:
    """Go `share` of the way to the solution, and take the forces to be linear around there."""
    for position in range(w.nlive_row):
        row = w.rows[w.live_rows[position]]
        row.x += share * (row.solution - row.x)
        row.force += share * (row.offset - row.weight * row.solution - row.force)
        weight, offset = linearize_row(row, row.x)
        _relinearize_row(
            w, row, unsettled & ((weight != row.weight) | (offset != row.offset)), weight, offset
        )


@stage
def _move_contacts(w: World, group: Contacts, unsettled: Mask, share: Real) -> None:
    for position in range(group.count):
        contact = group.items[group.live[position]]
        contact.x += (contact.solution - contact.x) * share
        contact.force -= (full(contact.weights) @ contact.solution + contact.force) * share
        weights = cone_weights(contact, contact.x)
        _relinearize_contact(w, contact, unsettled & either(weights != contact.weights), weights)
