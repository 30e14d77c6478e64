"""The linear solve for scenes in which moving links have many contacts with each other, as in a grasp.

All contacts between two links act on their relative acceleration. So they add up to one 6 × 6 stiffness, a *bond*,
however many they are. `M + Jᵀ W J` is then formed over the joints, and eliminated from the leaves to the roots, with
loose objects last. A bit for each entry says whether it is in use.

Inner loops find their places from those bits alone. Where loads may not overtake stores, as on some virtual machines,
a place that is read from memory would hold up every step.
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
def _row(matrix: Cell, rank: int) -> Cell:
    """Of the lower triangle. The right-hand side stands before it, at −1."""
    return matrix[rank * (rank + 3) // 2 + 1]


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
    matrix = w.matrix[0]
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
        qacc = _row(matrix, link.rank)[-1].value
        link.qacc, link.acc = qacc, w.links[link.parent].acc + link.axis * qacc
    for position in range(w.nlive_bond):
        bond = w.bonds[w.live_bonds[position]]
        acc = zeros_like(bond.acc)
        for index in range(bond.first_lever, bond.end_lever):
            acc += w.levers[index].axis * _row(matrix, w.levers[index].rank)[-1].value
        bond.acc = acc


@stage
def mass_matrix(w: World) -> None:
    """The composite-rigid-body algorithm, once for all iterations. Entries that it never sets stay 0."""
    links, masses = w.links[0], w.masses[0]
    for index in range(w.nsegment - 1, -1, -1):
        segment = w.segments[index]
        inertia = articulated.children_inertia(w, segment)
        for member in range(segment.last, segment.first - 1, -1):
            link = links[member]
            inertia += upper(spatial_inertia(link.inertia, link.mass))
            row, momentum, above = _row(masses, link.rank), full(inertia) @ link.axis, member
            while above:
                row[links[above].rank].value = dot(links[above].axis, momentum)
                above = links[above].parent
        segment.inertia = inertia


@stage
def _add_links(w: World) -> None:
    """Begin the system with the mass matrix, the joint rows and the grounded contacts."""
    links, matrix, masses, patterns = w.links[0], w.matrix[0], w.masses[0], w.patterns
    for index in range(w.nv * (w.nv + 3) // 2):
        matrix[index].value = masses[index].value
    for index in range(w.first_dof, w.nlink):
        link = links[index]
        (diagonal, force), rank = articulated.with_rows(w, link), link.rank
        row = _row(matrix, rank)
        row[-1].value, patterns[rank] = force, link.ranks_above
        row[rank].value += diagonal
        if link.first_contact >= 0 or link.first_spin >= 0:
            _add_grounded(w, index)


@stage
def _add_grounded(w: World, index: int) -> None:
    links, matrix, link = w.links[0], w.matrix[0], w.links[index]
    stiffness = articulated.add_contact_stiffness(w, link, zeros_like(w.segments[0].inertia))
    wrench = articulated.add_contact_wrenches(w, link, zeros_like(link.axis))
    while index:
        row, push, above = _row(matrix, links[index].rank), full(stiffness) @ links[index].axis, index
        row[-1].value += dot(links[index].axis, wrench)
        while above:
            row[links[above].rank].value += dot(links[above].axis, push)
            above = links[above].parent
        index = links[index].parent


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
    levers, matrix, patterns, bits = w.levers[bond.first_lever], w.matrix[0], w.patterns, 0
    for index in range(bond.end_lever - bond.first_lever):
        rank, axis = levers[index].rank, levers[index].axis
        row, push = _row(matrix, rank), full(bond.stiffness) @ axis
        row[-1].value += dot(axis, bond.wrench)
        patterns[rank] |= bits
        bits = left = bits | 1 << rank
        for before in range(index + 1):
            row[lowest_bit(left)].value += dot(levers[before].axis, push)
            left &= left - 1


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
        row, mixed, others = _row(w.matrix[0], rank), w.mixed_columns[rank].jacobian, bits & ((2 << rank) - 1)
        row[-1].value += dot(mixed, block.target)
        w.patterns[rank] |= others & ~(1 << rank)
        while others:
            row[lowest_bit(others)].value += dot(mixed, w.mixed_columns[lowest_bit(others)].jacobian)
            others &= others - 1
        rows &= rows - 1


@stage
def _eliminate(w: World) -> None:
    """It leaves the solution in place of the right-hand side."""
    matrix, patterns = w.matrix[0], w.patterns
    for pivot in range(w.nv - 1, -1, -1):
        row, bits, passed = _row(matrix, pivot), patterns[pivot], 0
        inverse, force = 1.0 / row[pivot].value, row[-1].value
        row[pivot].value = inverse
        while bits:
            rank = lowest_bit(bits)
            other, share, left = _row(matrix, rank), row[rank].value * inverse, passed
            other[-1].value -= share * force
            other[rank].value -= share * row[rank].value
            while left:
                column = lowest_bit(left)
                other[column].value -= share * row[column].value
                left &= left - 1
            patterns[rank] |= passed
            passed, bits = passed | 1 << rank, bits & (bits - 1)
    for pivot in range(w.nv):
        row, bits = _row(matrix, pivot), patterns[pivot]
        rest = row[-1].value
        while bits:
            rest -= row[lowest_bit(bits)].value * _row(matrix, lowest_bit(bits))[-1].value
            bits &= bits - 1
        row[-1].value = rest * row[pivot].value
