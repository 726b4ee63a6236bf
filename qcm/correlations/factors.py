"""LU factors of σ − A, for a sparse A and a complex σ."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from qcm.arrays import Array, require_memory, rows_of

# From a right side, and whether the matrix is transposed, to the solution.
Solve = Callable[[Array, bool], Array]

_BANDED_UP_TO = 64  # diagonals on each side; beyond, sparse factors are faster and smaller
_PIVOT_THRESHOLD = 0.01  # SuperLU keeps a diagonal pivot that is this fraction of the largest.
_SPARSE_BYTES = 20.0  # for each entry in half of the band, since sparse factors fill much less


def factor(matrix: sparse.csr_array, shift: complex, band: tuple[Array, int]) -> Solve:
    """`band` has the position of each unknown in a narrow band, and the half-width of that."""
    (position, width), size = band, matrix.shape[0]
    if width <= _BANDED_UP_TO:
        return _banded(matrix, shift, position, width)
    from scipy.sparse.linalg import splu

    what = "the LU factors of the Liouvillian"
    require_memory(_SPARSE_BYTES * size * width, what, "use fewer levels")
    shifted = sparse.csc_array(shift * sparse.eye_array(size) - matrix)
    factors = splu(shifted, "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, options={"SymmetricMode": True})
    return lambda b, transposed: factors.solve(b, "T" if transposed else "N")


def _banded(matrix: sparse.csr_array, shift: complex, position: Array, width: int) -> Solve:
    rows, columns, order = position[rows_of(matrix)], position[matrix.indices], position.argsort()
    # LAPACK keeps each column of the band together, below some room for pivoting.
    entries = np.zeros((3 * width + 1, len(position)), complex, order="F")
    entries[2 * width + rows - columns, columns] = -matrix.data
    entries[2 * width] += shift
    factors, pivots, _ = lapack.zgbtrf(entries, width, width, overwrite_ab=True)

    def solve(b: Array, transposed: bool) -> Array:
        return lapack.zgbtrs(factors, width, width, b[order], pivots, int(transposed))[0][position]

    return solve
