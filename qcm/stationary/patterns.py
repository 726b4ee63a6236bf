"""What the positions of the nonzero entries of H and the jumps imply, whatever their values."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from qcm.arrays import Array
from qcm.equations.reach import blocks_of, reachable

_MOST_STEPS = 2**24  # between pairs of blocks: a search over more costs more than it can save


class Pattern(NamedTuple):
    """The entries of a matrix, each of which is a step from its column to its row."""

    rows: Array
    columns: Array

    @classmethod
    def joined(cls, parts: Iterable[Any]) -> "Pattern":
        none = np.zeros(0, np.intp)
        rows, columns = zip((none, none), *((p.rows, p.columns) for p in parts), strict=True)
        return cls(np.concatenate(rows), np.concatenate(columns))

    def graph(self, size: int) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.rows)), self), shape=(size, size))


def all_pairs(left: Array, right: Array, levels: int) -> Array:
    """Return the places (i, j) with i in `left` and j in `right`."""
    return np.add.outer(left * levels, right).ravel()


def reach_by_blocks(
    couplings: Pattern, jumps: Sequence[Pattern], levels: int, seeds: Array
) -> Array:
    """Return the places that `seeds` lead to under a Lindblad equation, without forming it.

    The `couplings` of G join the levels into blocks. Gρ + ρG† fills the rectangle of ρ that belongs
    to a pair of blocks, and only LρL† leads from one rectangle to another. So the search is over
    pairs of blocks, of which there is often just one.
    """
    block = blocks_of(*couplings, levels)
    if (count := int(block.max()) + 1) == 1:
        return np.arange(levels**2 if len(seeds) else 0)
    left, right = block[seeds // levels], block[seeds % levels]
    steps = [
        Pattern(*np.divmod(np.unique(block[jump.rows] * count + block[jump.columns]), count))
        for jump in jumps
    ]
    if sum(len(step.rows) ** 2 for step in steps) <= _MOST_STEPS:
        pairs = Pattern.joined(
            Pattern(all_pairs(rows, rows, count), all_pairs(columns, columns, count))
            for rows, columns in steps
        )
        found = reachable(*pairs, count**2, np.unique(left * count + right))
    else:  # Follow the rows and the columns of ρ separately, which finds a larger set.
        ends = (reachable(*Pattern.joined(steps), count, np.unique(side)) for side in (left, right))
        found = all_pairs(next(ends), next(ends), count)
    is_reached = np.zeros((count, count), bool)
    is_reached.flat[found] = True
    return np.flatnonzero(is_reached[np.ix_(block, block)])


def common_end(jumps: Sequence[Pattern], allowed: Array, levels: int) -> int | None:
    """Return a level that repeated jumps lead to from every state, if the patterns show one.

    The support of a steady state is closed under each jump, and two extremal steady states can be
    chosen with orthogonal supports. So a level that lies in every support proves uniqueness.

    A strictly triangular jump, applied often enough, takes any vector to a nonzero one that it
    annihilates. If no row has two entries, that vector lies in the jump's empty columns. The next
    jump narrows those down, provided that it does not lead out of them. This settles the common
    case in which every mode and spin has a decay of its own.
    """
    is_left = np.zeros(levels, bool)
    is_left[allowed] = True
    for jump in jumps:
        acts = is_left[jump.columns]
        rows, columns = jump.rows[acts], jump.columns[acts]
        is_triangular = (rows < columns).all() or (rows > columns).all()
        if is_triangular and is_left[rows].all() and np.bincount(rows).max(initial=0) <= 1:
            is_left[columns] = False
    return int(is_left.argmax()) if np.count_nonzero(is_left) == 1 else None


def closed_classes(links: Pattern, allowed: Array, levels: int) -> Array:
    """Return the first level of each smallest set of levels that a state cannot leave.

    Each such set holds a steady state of its own.
    """
    count, label = csgraph.connected_components(links.graph(levels), connection="strong")
    is_closed = np.ones(count, bool)
    is_closed[label[links.columns][label[links.columns] != label[links.rows]]] = False
    classes, first = np.unique(label[allowed], return_index=True)
    return np.sort(allowed[first[is_closed[classes]]])


def narrow_order(pattern: Pattern, size: int) -> tuple[Array, int]:
    """Return a new position for each index that keeps the band narrow, and that band's width."""
    both_ways = Pattern.joined([pattern, Pattern(pattern.columns, pattern.rows)])
    position = np.empty(size, np.intp)
    position[csgraph.reverse_cuthill_mckee(both_ways.graph(size), True)] = np.arange(size)
    given, reordered = (
        int(np.abs(order[pattern.rows] - order[pattern.columns]).max(initial=0))
        for order in (np.arange(size), position)
    )
    return (np.arange(size), given) if given <= reordered else (position, reordered)
