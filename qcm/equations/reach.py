"""Which rows of a state can ever be nonzero, from the pattern of the matrices alone.

An entry (row, col) of a matrix lets amplitude pass from `col` to `row`. A state never leaves the
rows that its own nonzero entries reach along those paths, whatever the coefficients are. So
conserved excitations, parity and magnetisation are found by one search, and exactly.
"""

from bisect import bisect_left, bisect_right

import numpy as np
from scipy import sparse

from qcm.arrays import Array

_IN_PYTHON = 1500  # entries, up to which SciPy takes longer to build a graph than Python to search
_FULL = 0.6  # entries over dim²: a triangle, or two equal blocks, has fewer


def reachable(rows: Array, cols: Array, dim: int, seeds: Array) -> Array:
    """Return the rising indices that the indices `seeds` reach along the entries col → row."""
    if len(rows) > _FULL * dim**2:  # A few passes over the entries then reach all that they can.
        is_reached, count = np.zeros(dim, bool), 0
        is_reached[seeds] = True
        while count < (count := int(np.count_nonzero(is_reached))) < dim:
            is_reached[rows[is_reached[cols]]] = True
        return is_reached.nonzero()[0]
    if len(rows) + len(seeds) > _IN_PYTHON:
        from scipy.sparse.csgraph import breadth_first_order

        # One more node, which leads to all the seeds, lets one search serve for all of them.
        paths = np.append(cols, np.full(len(seeds), dim)), np.append(rows, seeds)
        graph = sparse.csr_array((np.ones(len(paths[0]), bool), paths), shape=(dim + 1, dim + 1))
        return np.sort(breadth_first_order(graph, dim, return_predecessors=False)[1:]).astype(
            np.intp
        )
    order = cols.argsort()
    sources, targets = cols[order].tolist(), rows[order].tolist()
    found = set(pending := seeds.tolist())
    while pending:
        col = pending.pop()
        for row in targets[bisect_left(sources, col) : bisect_right(sources, col)]:
            if row not in found:
                found.add(row)
                pending.append(row)
    return np.array(sorted(found), np.intp)


def blocks_of(rows: Array, cols: Array, dim: int) -> Array:
    """Number the sets of indices that the entries connect, and return the number of each index."""
    if len(rows) + dim > _IN_PYTHON:
        from scipy.sparse.csgraph import connected_components

        graph = sparse.csr_array((np.ones(len(rows), bool), (rows, cols)), shape=(dim, dim))
        return connected_components(graph, directed=False)[1].astype(np.intp)
    members = [[k] for k in range(dim)]  # All indices of one block share one list.
    for row, col in zip(rows.tolist(), cols.tolist(), strict=True):
        if (larger := members[row]) is not (smaller := members[col]):
            if len(larger) < len(smaller):
                larger, smaller = smaller, larger
            larger += smaller
            for k in smaller:
                members[k] = larger
    numbers: dict[int, int] = {}
    return np.array([numbers.setdefault(block[0], len(numbers)) for block in members], np.intp)
