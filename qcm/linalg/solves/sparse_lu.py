"""The LU factors of a general sparse matrix, on a pattern that is worked out once.

A library's sparse LU analyses the matrix anew at every call. But without pivoting, the fill-in
depends on the pattern alone, and all maps of a run have the same pattern. So the ordering and the
symbolic factorisation are done once, and only the arithmetic is repeated.

L and U share one CSR array with sorted columns. The diagonal of U is stored inverted.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import Array, require_memory
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.solves.elements import get, put


class Fill(NamedTuple):
    """The CSR pattern of L + U, with the index of each row's diagonal entry."""

    starts: Array
    cols: Array
    diagonal: Array

    @property
    def size(self) -> int:
        return len(self.cols)

    def slots(self, row: Array, col: Array) -> Array:
        """Return the indices at which these entries are stored."""
        dim = len(self.diagonal)
        keys = np.repeat(np.arange(dim), np.diff(self.starts)) * dim + self.cols
        return np.searchsorted(keys, row * dim + col)


def analyse_fill(graph: sparse.csr_array) -> tuple[Array, Fill]:
    """Return each row's place in a minimum-degree order of a symmetric graph, and the `Fill`."""
    from scipy.sparse.linalg import spilu

    dim = graph.shape[0]
    # SciPy offers the ordering only through a factorisation; one that drops everything is cheap.
    dominant = sparse.csc_array(graph + sparse.diags_array(graph.sum(axis=1) + 1.0))
    place = spilu(dominant, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A").perm_c
    order = np.argsort(place)
    ordered = graph[order][:, order]
    starts = np.zeros(dim + 1, np.intp)
    _lower_pattern(ordered.indptr, ordered.indices, starts, np.zeros(0, np.intp))
    # An entry of L takes about 100 bytes, with its partner in U, their indices and the copies
    # below.
    require_memory(100.0 * starts[-1], "the LU factors", 'use method="auto" or "cf6" with tol')
    cols = np.empty(starts[-1], np.intp)
    _lower_pattern(ordered.indptr, ordered.indices, starts, cols)
    lower = sparse.csr_array((np.ones(len(cols), bool), cols, starts), shape=(dim, dim))
    both = sparse.csr_array(lower + lower.T + sparse.eye_array(dim, dtype=bool))
    both.sort_indices()
    rows = both.indptr.astype(np.intp)
    fill = Fill(rows, both.indices.astype(np.intp), rows[:-1] + np.diff(starts))
    return place.astype(np.intp), fill


@kernel
def _lower_pattern(indptr: Array, indices: Array, starts: Array, cols: Array) -> None:
    """Find the pattern of L, or only count its entries if `cols` is empty.

    Row i of L holds all nodes that the entries of row i reach on their way up the elimination tree.
    """
    dim = len(starts) - 1
    parent, seen = np.full(dim, -1), np.full(dim, -1)
    count = 0
    for i in range(dim):
        for e in range(indptr[i], indptr[i + 1]):
            j = np.intp(indices[e])
            while j < i and seen[j] != i:
                seen[j] = i
                if len(cols):
                    cols[count] = j
                count += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        starts[i + 1] = count


@routine
def factor_fill(fill: Fill, lu: Array, row: Array) -> None:
    """Factor in place, a row at a time, with `row` as a dense scratch vector."""
    starts, cols, diagonal = fill
    for i in range(len(diagonal)):
        for e in range(starts[i], starts[i + 1]):
            row[cols[e]] = lu[e]
        for e in range(starts[i], diagonal[i]):
            k = cols[e]
            factor = row[k] * lu[diagonal[k]]
            row[k] = factor
            for f in range(diagonal[k] + 1, starts[k + 1]):
                j = cols[np.uintp(f)]
                put(row, j, get(row, j) - factor * get(lu, f))
        row[i] = row[i].conjugate() * (1 / (row[i].real ** 2 + row[i].imag ** 2))
        for e in range(starts[i], starts[i + 1]):
            lu[e] = row[cols[e]]


@routine
def map_fill(fill: Fill, lu: Array, x: Array, y: Array, alpha: complex, beta: complex) -> None:
    """x ← α·(LU)⁻¹x + β·x, with y as scratch."""
    starts, cols, diagonal = fill
    for i in range(len(diagonal)):
        value = get(x, i)
        for e in range(starts[i], diagonal[i]):
            value -= get(lu, e) * get(y, cols[np.uintp(e)])
        put(y, i, value)
    for i in range(len(diagonal) - 1, -1, -1):
        value = get(y, i)
        for e in range(diagonal[i] + 1, starts[i + 1]):
            value -= get(lu, e) * get(y, cols[np.uintp(e)])
        value = lu[diagonal[i]] * value
        put(y, i, value)
        put(x, i, alpha * value + beta * get(x, i))
