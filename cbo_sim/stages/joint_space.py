"""The linear solve for scenes in which moving links have many contacts with each other, as in a grasp.

All contacts between two links act on their relative acceleration. So they add up to one 6 × 6 stiffness, a *bond*,
however many they are. `M + Jᵀ W J` is then formed over the joints, and eliminated from the leaves to the roots, with
loose objects last. A bit for each entry says whether it is in use.
"""

from cbo_sim.lanes.language import cat, inline, lowest_bit, stage, zeros_like
from cbo_sim.memory.constraints import Bond, Contacts
from cbo_sim.memory.tree import Cell
from cbo_sim.memory.world import World
from cbo_sim.stages import articulated
from cbo_sim.stages.algebra import dot, full, point_motion, spatial_inertia, upper
from cbo_sim.stages.cones import add_stiffness, contact_wrench
from cbo_sim.stages.coupling import triangular
from cbo_sim.stages.jacobians import branches_of, columns_of


@inline
def _row(w: World, rank: int) -> Cell:
    """Of the lower triangle. The right-hand side stands before it, at −1."""
    return w.matrix[rank * (rank + 3) // 2 + 1]


@stage
def list_bonds(w: World) -> None:
    """After the narrow phase, and in the table's order, so that no lane's sums depend on another lane."""
    w.nlive_bond = 0
    for index in range(w.nbond):
        bond = w.bonds[index]
        if bond.stamp != w.stamp:
            continue
        w.live_bonds[w.nlive_bond] = index
        w.nlive_bond += 1
        if bond.spins:
            _list_contacts(w.spinning[0], bond)
        else:
            _list_contacts(w.plain[0], bond)
        for position in range(bond.first_lever, bond.end_lever):
            lever = w.levers[position]
            link = w.links[lever.link]
            shift = bond.origin - w.trees[link.tree].origin
            lever.axis = cat(link.axis[:3], point_motion(link.axis, shift)) * lever.sign


@inline
def _list_contacts(group: Contacts, bond: Bond) -> None:
    for slot in range(bond.slots_used):
        group.live[group.count + slot] = bond.first_slot + slot
    group.count += bond.slots_used


@stage
def solve_in_joint_space(w: World) -> None:
    """Set qacc, and the accelerations of links and bonds. The blocks must be listed."""
    _add_links(w)
    for position in range(w.nlive_bond):
        bond = w.bonds[w.live_bonds[position]]
        if bond.is_stale:
            if bond.spins:
                _sum_contacts(w.spinning[0], bond)
            else:
                _sum_contacts(w.plain[0], bond)
        _add_bond(w, bond)
    for position in range(w.ncoupled):
        _add_block(w, w.coupled[position])
    _eliminate(w)
    for index in range(w.first_dof, w.nlink):
        link = w.links[index]
        link.qacc = _row(w, link.rank)[-1].value
        link.acc = w.links[link.parent].acc + link.axis * link.qacc
    for position in range(w.nlive_bond):
        bond = w.bonds[w.live_bonds[position]]
        acc = zeros_like(bond.acc)
        for index in range(bond.first_lever, bond.end_lever):
            acc += w.levers[index].axis * _row(w, w.levers[index].rank)[-1].value
        bond.acc = acc


@stage
def _add_links(w: World) -> None:
    """The composite-rigid-body algorithm, with the joint rows and the grounded contacts."""
    for index in range(w.nv * (w.nv + 3) // 2):
        w.matrix[index].value = 0.0
    for index in range(w.nsegment - 1, -1, -1):
        segment = w.segments[index]
        inertia, wrench = articulated.children_inertia(w, segment), articulated.children_wrench(w, segment)
        for member in range(segment.last, segment.first - 1, -1):
            link = w.links[member]
            if link.has_body:
                inertia = articulated.add_contact_stiffness(w, link, inertia)
                inertia += upper(spatial_inertia(link.inertia, link.mass))
                wrench = articulated.add_contact_wrenches(w, link, wrench)
            diagonal, force = articulated.with_rows(w, link)
            row, momentum = _row(w, link.rank), full(inertia) @ link.axis
            row[-1].value = force + dot(link.axis, wrench)
            row[link.rank].value = diagonal + dot(link.axis, momentum)
            above, bits = link.parent, 0
            while above:
                other = w.links[above]
                row[other.rank].value = dot(other.axis, momentum)
                above, bits = other.parent, bits | 1 << other.rank
            w.patterns[link.rank] = bits
        segment.inertia, segment.wrench = inertia, wrench


@stage
def _sum_contacts(group: Contacts, bond: Bond) -> None:
    stiffness, wrench = zeros_like(bond.stiffness), zeros_like(bond.wrench)
    for slot in range(bond.slots_used):
        contact = group.items[bond.first_slot + slot]
        stiffness = add_stiffness(stiffness, contact.frame, contact.arm, contact.weights)
        wrench += contact_wrench(contact.frame, contact.arm, full(contact.weights) @ contact.aref)
    bond.stiffness, bond.wrench, bond.is_stale = stiffness, wrench, 0


@stage
def _add_bond(w: World, bond: Bond) -> None:
    levers, bits = w.levers[bond.first_lever], 0
    for index in range(bond.end_lever - bond.first_lever):
        lever = levers[index]
        row, push = _row(w, lever.rank), full(bond.stiffness) @ lever.axis
        row[-1].value += dot(lever.axis, bond.wrench)
        for before in range(index + 1):
            row[levers[before].rank].value += dot(levers[before].axis, push)
        w.patterns[lever.rank] |= bits
        bits |= 1 << lever.rank


@stage
def _add_block(w: World, index: int) -> None:
    block, columns, bits = w.blocks[index], columns_of(w, index), 0
    for member in range(w.first_dof, w.nlink):
        link = w.links[member]
        if not branches_of(w, index)[link.segment].is_used:
            continue
        mixed = triangular(block.mix) @ columns[member].jacobian
        if block.is_paired:
            mixed += block.mix_next @ columns_of(w, index + 1)[member].jacobian
        w.mixed_columns[link.rank].jacobian = mixed
        bits |= 1 << link.rank
    rows = bits
    while rows:
        rank = lowest_bit(rows)
        row, mixed, others = _row(w, rank), w.mixed_columns[rank].jacobian, bits & ((2 << rank) - 1)
        row[-1].value += dot(mixed, block.target)
        w.patterns[rank] |= others & ~(1 << rank)
        while others:
            row[lowest_bit(others)].value += dot(mixed, w.mixed_columns[lowest_bit(others)].jacobian)
            others &= others - 1
        rows &= rows - 1


@stage
def _eliminate(w: World) -> None:
    """It leaves the solution in place of the right-hand side."""
    ranks = w.ranks_here
    for pivot in range(w.nv - 1, -1, -1):
        row, bits, count = _row(w, pivot), w.patterns[pivot], 0
        inverse = 1.0 / row[pivot].value
        row[pivot].value = inverse
        while bits:
            rank = ranks[count] = lowest_bit(bits)
            other, share = _row(w, rank), row[rank].value * inverse
            count, bits = count + 1, bits & (bits - 1)
            other[-1].value -= share * row[-1].value
            for position in range(count):
                other[ranks[position]].value -= share * row[ranks[position]].value
            w.patterns[rank] |= w.patterns[pivot] & ((1 << rank) - 1)
    for pivot in range(w.nv):
        row, bits = _row(w, pivot), w.patterns[pivot]
        rest = row[-1].value
        while bits:
            rest -= row[lowest_bit(bits)].value * _row(w, lowest_bit(bits))[-1].value
            bits &= bits - 1
        row[-1].value = rest * row[pivot].value
