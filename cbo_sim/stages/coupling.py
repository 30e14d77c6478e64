"""Constraints between moving links, by the Woodbury identity.

With `H` the matrix that `articulated.factor` factored and `R = mix J` the blocks' rows, their forces `u` solve
`(1 + R H⁻¹ Rᵀ) u = target − R H⁻¹ force`. That system is as small as the most blocks that any one lane has.
"""

import numpy as np

from cbo_sim.lanes.language import inline, stage, tensor, traced, zeros_like
from cbo_sim.lanes.records import Lanes, Mat3, Symmetric
from cbo_sim.memory.constraints import Block, Contacts, Tile
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import add_product, cholesky, full, identity, invert_definite, outer, transpose
from cbo_sim.stages.jacobians import branches_of, columns_of, halves


@traced
def _mixes(weights: Symmetric, aref: Lanes) -> tuple[Mat3, Mat3, Mat3, Lanes]:
    """With W = L Lᵀ: the three 3 × 3 parts of Lᵀ, and Lᵀ aref."""
    root = tensor(np.zeros((6, 6)))
    root[: len(aref), : len(aref)] = cholesky(full(weights)).T
    return root[:3, :3], root[:3, 3:], root[3:, 3:], root[: len(aref), : len(aref)] @ aref


@traced
def triangular(matrix: Mat3) -> Mat3:
    return np.triu(matrix)


@stage
def list_blocks(w: World, group: Contacts) -> None:
    """Add a group's coupled contacts to the system, with the weights that they have now."""
    for position in range(group.count):
        contact = group.items[group.live[position]]
        if contact.block < 0:
            continue
        block = w.blocks[contact.block]
        mix, mix_next, next_mix, targets = _mixes(contact.weights, contact.aref)
        target, next_target = halves(targets)
        block.mix, block.target = mix, target
        if block.is_paired:
            block.mix_next, block[1].mix, block[1].target = mix_next, next_mix, next_target
        for offset in range(1 + block.is_paired):
            w.coupled[w.ncoupled] = contact.block + offset
            w.ncoupled += 1


@inline
def _tile(w: World, row: int, column: int) -> Tile:
    return w.tiles[row * (row + 1) // 2 + column]


@inline
def _block(w: World, position: int) -> Block:
    return w.blocks[w.coupled[position]]


@stage
def couple(w: World) -> None:
    """Set each block's force. What does not depend on the weights is kept while the factorization is."""
    w.coupled_work += w.ncoupled * w.ncoupled
    for row in range(w.ncoupled):
        _reduce(w, w.coupled[row])
        for column in range(row + 1):
            if _block(w, row).is_new or _block(w, column).is_new:
                _tile(w, row, column).response = _inner_product(w, w.coupled[row], w.coupled[column])
    _mix_tiles(w)
    _solve_tiles(w)
    for row in range(w.ncoupled):
        block = _block(w, row)
        block.force = block.mixed_force @ triangular(block.mix)
        if row > 0 and _block(w, row - 1).is_paired:
            block.force += block[-1].mixed_force @ block[-1].mix_next


@inline
def _reduce(w: World, index: int) -> None:
    """Take a block's rows through the inward pass, as if each were a force."""
    block, branches, columns = w.blocks[index], branches_of(w, index), columns_of(w, index)
    block.is_new, block.free = 0, 0.0
    for segment_index in range(w.nsegment - 1, -1, -1):
        segment, branch = w.segments[segment_index], branches[segment_index]
        if not branch.is_used:
            continue
        if segment.is_new:
            block.is_new = 1
            wrenches, free = zeros_like(branch.wrenches), zeros_like(branch.free)
            child = segment.child
            while child >= 0:
                if branches[child].is_used:
                    wrenches += branches[child].wrenches
                child = w.segments[child].sibling
            for link_index in range(segment.last, segment.first - 1, -1):
                link = w.links[link_index]
                reduced = add_product(columns[link_index].jacobian, wrenches, link.axis)
                wrenches -= outer(reduced, link.gain)
                free += reduced * (link.reduced_force * link.inverse_pivot)
                columns[link_index].reduced = reduced
            branch.free = free
            if segment.parent >= 0:
                branch.wrenches = wrenches
        block.free += branch.free


@inline
def _inner_product(w: World, first: int, second: int) -> Mat3:
    """The part of J H⁻¹ Jᵀ between two blocks."""
    left, right = columns_of(w, first), columns_of(w, second)
    product = zeros_like(identity())
    for index in range(w.nsegment):
        if branches_of(w, first)[index].is_used and branches_of(w, second)[index].is_used:
            for link in range(w.segments[index].first, w.segments[index].last + 1):
                product += outer(left[link].reduced * w.links[link].inverse_pivot, right[link].reduced)
    return product


@inline
def _response(w: World, row: int, column: int) -> Mat3:
    return _tile(w, row, column).response if column <= row else transpose(_tile(w, column, row).response)


@inline
def _mixed_response(w: World, row: int, column: int) -> Mat3:
    block = _block(w, row)
    product = triangular(block.mix) @ _response(w, row, column)
    return product + block.mix_next @ _response(w, row + 1, column) if block.is_paired else product


@stage
def _mix_tiles(w: World) -> None:
    """Set up the system. Its right-hand side is in `mixed_force`."""
    for row in range(w.ncoupled):
        block = _block(w, row)
        block.mixed_force = block.target - triangular(block.mix) @ block.free
        if block.is_paired:
            block.mixed_force -= block.mix_next @ block[1].free
        for column in range(row + 1):
            other = _block(w, column)
            matrix = _mixed_response(w, row, column) @ transpose(triangular(other.mix))
            if other.is_paired:
                matrix += _mixed_response(w, row, column + 1) @ transpose(other.mix_next)
            _tile(w, row, column).matrix = matrix + identity() if column == row else matrix


@stage
def _solve_tiles(w: World) -> None:
    """Symmetric Gaussian elimination on 3 × 3 tiles. It leaves each pivot's inverse on the diagonal."""
    for pivot in range(w.ncoupled):
        inverse = invert_definite(_tile(w, pivot, pivot).matrix)
        _tile(w, pivot, pivot).matrix = inverse
        for row in range(pivot + 1, w.ncoupled):
            multiplier = -(_tile(w, row, pivot).matrix @ inverse)
            _block(w, row).mixed_force += multiplier @ _block(w, pivot).mixed_force
            for column in range(pivot + 1, row + 1):
                tile = _tile(w, row, column)
                tile.matrix = _add_matrix_product(tile.matrix, multiplier, _tile(w, column, pivot).matrix)
    for pivot in range(w.ncoupled - 1, -1, -1):
        remainder = _block(w, pivot).mixed_force
        for row in range(pivot + 1, w.ncoupled):
            remainder -= _block(w, row).mixed_force @ _tile(w, row, pivot).matrix
        _block(w, pivot).mixed_force = _tile(w, pivot, pivot).matrix @ remainder


@traced
def _add_matrix_product(start: Mat3, left: Mat3, right: Mat3) -> Mat3:
    """`start + left @ right.T`"""
    return np.array([add_product(start[row], right, left[row]) for row in range(3)])
