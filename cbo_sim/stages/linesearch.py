"""The minimum along a Newton step.

Both ends of the step obey the dynamics, each with some constraint forces `g`. So the cost's slope is
`dx · (g − force(x))`, which needs only the constraints' own numbers, and no pass over the tree.
"""

from cbo_sim.lanes.language import any_lane, cat, stage, where, zeros_like
from cbo_sim.lanes.records import Lanes, Mask, Real
from cbo_sim.memory.constraints import Contacts
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import dot, full
from cbo_sim.stages.cones import cone_weights
from cbo_sim.stages.joint_rows import linearize_row

MAX_EVALUATIONS = 40  # in stiff cones the minimum can lie within a millionth of the step
TOLERANCE = 1e-3  # of the step's length


@stage
def line_search(w: World, searching: Mask) -> Real:
    """The share of the step to take, up to 1: Newton's method on the slope, inside a bracket."""
    low: Real = zeros_like(w.status)
    high = share = low + 1.0
    for _ in range(MAX_EVALUATIONS):
        derivatives = _row_derivatives(w, share) + _contact_derivatives(w.plain[0], share)
        if w.spinning[0].count:
            derivatives += _contact_derivatives(w.spinning[0], share)
        slope, curvature = derivatives[0], derivatives[1]
        low, high = where(slope < 0.0, share, low), where(slope < 0.0, high, share)
        searching &= (abs(slope) > TOLERANCE * share * curvature) & (low < high)
        if not any_lane(searching):
            break
        guess = share - slope / curvature
        guess = where((guess > low) & (guess < high), guess, 0.5 * (low + high))
        share = where(searching, guess, share)
    return share


@stage
def _row_derivatives(w: World, share: Real) -> Lanes:
    """The rows' part of the slope and of the curvature."""
    slope = curvature = zeros_like(share)
    for position in range(w.nlive_row):
        row = w.rows[w.live_rows[position]]
        step, force_step = row.solution - row.x, row.offset - row.weight * row.solution - row.force
        x = row.x + share * step
        weight, offset = linearize_row(row, x)
        slope += step * (row.force + share * force_step - (offset - weight * x))
        curvature += step * (force_step + weight * step)
    return cat(slope, curvature)


@stage
def _contact_derivatives(group: Contacts, share: Real) -> Lanes:
    slope = curvature = zeros_like(share)
    for position in range(group.count):
        contact = group.items[group.live[position]]
        step = contact.solution - contact.x
        force_step = -(full(contact.weights) @ contact.solution) - contact.force
        x = contact.x + step * share
        weights = full(cone_weights(contact, x))
        slope += dot(step, contact.force + force_step * share + weights @ x)
        curvature += dot(step, force_step + weights @ step)
    return cat(slope, curvature)
