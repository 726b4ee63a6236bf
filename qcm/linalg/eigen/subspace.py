"""A whole cluster of nearly equal levels at once, by subspace iteration with a Chebyshev filter.

To converge on one level of a cluster, a single Krylov sequence must tell it from all the others,
and it must do so again for the next level. A block of vectors that is larger than the cluster
converges at a rate set by the gap above the cluster, and dense algebra then sorts its levels.
"""

import math

import numpy as np

from qcm.arrays import Array, SparseArray

_FIRST_SIZE = 32  # vectors
_GROWTH = 1.5  # of a block that does not reach beyond the cluster
_DEGREE_PER_VECTOR = 2  # at most, so that a block grows before its filter becomes very long
# By how much one filter raises the lowest level over the highest in the block, as a logarithm.
_MOST_GAIN = 14.0  # More would leave the vectors too nearly parallel.
_LEAST_GAIN = 4.0  # Less shows that the block lies inside the cluster.
# The iteration takes some 2e4 products. LAPACK is faster if dim³ is below this times the entries.
_DENSE_PAYS = 5e4


class Subspace:
    """A block of columns that tends to the lowest levels of `matrix` which are not yet found.

    `top` is an upper bound on the spectrum, and `tolerance` the residual of a converged vector.
    """

    def __init__(self, matrix: SparseArray, top: float, tolerance: float) -> None:
        self._matrix, self._top, self._tolerance = matrix, top, tolerance
        self._block = np.empty((matrix.shape[0], 0), matrix.dtype)
        self._credit = 0  # products with one vector that are allowed and not yet done
        self._is_filter_due = False

    @property
    def is_started(self) -> bool:
        return self._block.size > 0

    def advance(self, products: int, start: Array, found: Array) -> Array | None:
        """Do about so many more products. Returns the next level if it has converged.

        The level is orthogonal to the rows of `found`. If it is degenerate, it is the projection
        of `start`.
        """
        self._credit += products
        if self._credit <= 0:
            return None
        if not self.is_started:
            self._begin(len(found))
        elif self._is_filter_due:
            self._filter(found)
        residuals = self._diagonalise(found)
        is_lowest = self._values - self._values[0] <= self._tolerance
        self._is_filter_due = bool(residuals[is_lowest].max() > self._tolerance)
        if self._is_filter_due:
            return None
        level = self._block[:, is_lowest]
        return level @ (level.conj().T @ start)

    def _begin(self, known: int) -> None:
        """With random columns, or for a small matrix with its lowest eigenvectors."""
        from scipy import linalg

        if (dim := len(self._block)) ** 3 > _DENSE_PAYS * self._matrix.nnz:
            self._grow(_FIRST_SIZE)
        else:
            lowest = 0, min(known + _FIRST_SIZE, dim) - 1
            self._block = linalg.eigh(self._matrix.toarray(), subset_by_index=lowest)[1]

    def _grow(self, size: int) -> None:
        dim, before = self._block.shape
        added = np.random.RandomState(size).standard_normal((dim, size - before))
        self._block = np.hstack([self._block, added])

    def _diagonalise(self, found: Array) -> Array:
        """Make the columns the Ritz vectors of their span, and return their residuals."""
        block = self._block[:, : self._matrix.shape[0] - len(found)]
        for _ in range(2):  # The first pass may have to replace a column that is now in `found`.
            block = np.linalg.qr(_without(found, block))[0]
        images = _without(found, self._matrix @ block)
        self._credit -= block.shape[1]
        self._values, weights = np.linalg.eigh(block.conj().T @ images)
        self._block = block @ weights
        return np.linalg.norm(images @ weights - self._block * self._values, axis=0)

    def _filter(self, found: Array) -> None:
        """Damp all levels above the highest Ritz value, and grow if that achieves little."""
        size, lowest, highest = len(self._values), self._values[0], self._values[-1]
        radius = max((self._top - highest) / 2, self._tolerance)
        rate = math.acosh(1 + (highest - lowest) / radius)  # the gain for each degree
        degree = _DEGREE_PER_VECTOR * size
        if rate * degree < _LEAST_GAIN and size + len(found) < len(self._block):
            self._grow(math.ceil(_GROWTH * size))
            return
        if rate * degree > _MOST_GAIN:
            degree = math.ceil(_MOST_GAIN / rate)

        def mapped(x: Array) -> Array:
            """By the matrix that has the damped levels between −1 and 1."""
            return _without(found, self._matrix @ x - (highest + radius) * x) / radius

        before, latest = self._block, mapped(self._block)
        for _ in range(degree - 1):
            before, latest = latest, 2 * mapped(latest) - before
        self._block = latest
        self._credit -= degree * size


def _without(rows: Array, columns: Array) -> Array:
    """The columns, less their components along the orthonormal rows."""
    return columns - rows.T @ (rows.conj() @ columns) if len(rows) else columns
