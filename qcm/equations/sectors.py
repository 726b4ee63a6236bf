"""The entries of a density matrix that a Lindblad equation can reach.

Write the equation as ρ' = Gρ + ρG† + Σ LρL†. The matrix G connects the levels into blocks, such as
those of one number of excitations. It moves ρ within a pair of blocks, and only a jump takes it
from one pair to another. So the search is among pairs of blocks, and never forms the superoperator.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array, distinct, rows_of
from qcm.equations.reach import blocks_of, reachable
from qcm.linalg.products.liouvillian import Liouvillians

_MOST_PATHS = 2**22  # between pairs of blocks: with more, all pairs are taken to be reached


class Sector(NamedTuple):
    levels: Array  # that are reached, rising
    entries: Array  # that are reached, as rising indices into the flattened ρ


def sector_of(operators: Liouvillians, seeds: Array) -> Sector | None:
    """Return what the entries `seeds` of ρ reach, or None if G alone takes them everywhere."""
    hamiltonians, dim = operators.hamiltonians, operators.hamiltonians.dim
    jumps = [(rows_of(jump), jump.indices, jump.indptr) for _, jump in operators.jumps]
    # L†L connects all the columns that share a row of L, so tie each to the first of them.
    rows = np.concatenate([hamiltonians.row, *(cols[starts[rows]] for rows, cols, starts in jumps)])
    cols = np.concatenate([hamiltonians.col, *(cols for _, cols, _ in jumps)])
    block = blocks_of(rows, cols, dim)
    if (count := int(block.max()) + 1) == 1:
        return None
    left, right = block[seeds // dim], block[seeds % dim]
    moves = [
        np.divmod(distinct(block[rows] * count + block[cols]), count) for rows, cols, _ in jumps
    ]
    is_reached = np.zeros((count, count), bool)
    if sum(len(to) ** 2 for to, _ in moves) > _MOST_PATHS:
        to, source = np.concatenate(moves, axis=1)
        blocks = reachable(to, source, count, np.union1d(left, right))
        is_reached[np.ix_(blocks, blocks)] = True
    else:
        pairs = [[(ends[:, None] * count + ends).ravel() for ends in move] for move in moves]
        to, source = np.concatenate(pairs, axis=1) if pairs else (seeds[:0], seeds[:0])
        is_reached.flat[reachable(to, source, count**2, left * count + right)] = True
    levels = np.any(is_reached | is_reached.T, axis=1).take(block).nonzero()[0]
    within = is_reached[block[levels][:, None], block[levels]]
    return Sector(levels, (levels[:, None] * dim + levels)[within])
