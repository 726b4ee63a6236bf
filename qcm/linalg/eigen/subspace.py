"""A whole cluster of nearly equal levels at once, by subspace iteration with a filter.

To converge on one level of a cluster, a single Krylov sequence must tell it from all the others,
and it must do so again for the next level. A block of vectors that is larger than the cluster
converges at a rate set by the gap above the cluster, and dense algebra then sorts its levels.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray

_FIRST_SIZE = 32  # vectors
_GROWTH = 1.5  # of a block that does not reach beyond the cluster
_DEGREE_PER_VECTOR = 2  # at most, so that a block grows before its filter becomes very long
# By how much one filter raises the lowest level over the highest in the block, as a logarithm.
_MOST_GAIN = 14.0  # More would leave the vectors too nearly parallel.
_LEAST_GAIN = 4.0  # Less shows that the block lies inside the cluster.
# The iteration takes some 2e4 products. LAPACK is faster if dim³ is below this times the entries.
_DENSE_PAYS = 5e4
# For the filter that solves:
_SOLVES = 2  # between two diagonalisations, which cost about as much as a solve of each column
_MOST_ITERATIONS = 60  # for one level: at the rate below, fifteen would reach rounding
_SLOW = 0.25  # A solve should damp the levels beyond the block by this factor, against the lowest.
# The distance of a shift below the last level that was found, which keeps the solves regular:
_CLEARANCE, _LEAST_CLEARANCE = 1e-3, 1e6  # in units of the block's range, and of the tolerance

Solve = Callable[[Array], Array]


class Hermitian(Protocol):
    """A sparse matrix, or anything that multiplies columns like one."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]

    def __matmul__(self, columns: Array) -> Array: ...

    def dot(self, columns: Array) -> Array: ...


class Subspace:
    """A block of columns that tends to the lowest levels of `matrix` which are not yet found.

    `top` is an upper bound on the spectrum, and `tolerance` the residual of a converged vector.
    """

    def __init__(self, matrix: Hermitian | SparseArray, top: float, tolerance: float) -> None:
        self._matrix, self._top, self._tolerance = matrix, top, tolerance
        self._block = np.empty((matrix.shape[0], 0), matrix.dtype)
        self._credit = 0  # products with one vector that are allowed and not yet done
        self._is_filter_due = False
        self._converged: list[Array] = []  # levels that wait to be taken, each with its columns

    @property
    def is_started(self) -> bool:
        return self._block.size > 0

    def advance(self, products: int, start: Array, found: Array) -> Array | None:
        """Do about so many more products. Returns the next level if it has converged.

        The level is orthogonal to the rows of `found`. If it is degenerate, it is the projection
        of `start`.
        """
        self._credit += products
        if self._credit > 0:
            self.iterate(found)
        return self.take(start)

    def take(self, start: Array) -> Array | None:
        """Hand over the lowest level that has converged, if there is one."""
        if not self._converged:
            return None
        level = self._converged.pop(0)
        weights = level.conj().T @ start
        if len(weights) > 1:
            rest = np.linalg.qr(weights[:, None], mode="complete")[0][:, 1:]
            self._converged.insert(0, level @ rest)
        return level @ weights

    def iterate(self, found: Array) -> None:
        """Filter the block once, and set aside its lowest levels as far as they have converged."""
        if not self.is_started:
            self._begin(len(found))
        elif self._is_filter_due:
            self._filter(found)
        residuals, done = self._diagonalise(found), 0
        while done < len(residuals):
            end = self._values.searchsorted(self._values[done] + self._tolerance, "right")
            if residuals[done:end].max() > self._tolerance:
                break
            self._converged.append(self._block[:, done:end])
            done = end
        self._is_filter_due = not done
        if done:
            self._block = self._block[:, done:]
            self._grow(len(residuals), seed=len(found))

    def _begin(self, known: int) -> None:
        """With random columns, or for a small matrix with its lowest eigenvectors."""
        from scipy import linalg

        matrix: Any = self._matrix
        if not sparse.issparse(matrix) or len(self._block) ** 3 > _DENSE_PAYS * matrix.nnz:
            self._grow(_FIRST_SIZE)
        else:
            lowest = 0, min(known + _FIRST_SIZE, len(self._block)) - 1
            self._block = linalg.eigh(matrix.toarray(), subset_by_index=lowest)[1]

    def _grow(self, size: int, seed: int = 0) -> None:
        dim, before = self._block.shape
        added = np.random.RandomState([size, seed]).standard_normal((dim, size - before))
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


class InverseSubspace(Subspace):
    """The same with (shift − H)⁻¹ as the filter, whose cost does not grow with ‖H‖.

    `resolvent` takes a shift, and returns that map. `found` must hold at least one level.
    """

    def __init__(
        self, matrix: SparseArray, resolvent: Callable[[float], Solve], tolerance: float
    ) -> None:
        super().__init__(matrix, math.inf, tolerance)
        self._resolvent = resolvent
        self._shifted: tuple[float, Solve] | None = None

    def next_level(self, start: Array, found: Array) -> Array | None:
        """Return the lowest level that is left, as `advance` does; None if it does not converge."""
        for _ in range(_MOST_ITERATIONS):
            if self._converged:
                break
            self.iterate(found)
        return self.take(start)

    def _filter(self, found: Array) -> None:
        size, lowest, highest = len(self._values), self._values[0], self._values[-1]
        floor = np.vdot(found[-1], self._matrix @ found[-1]).real  # No level is left below it.
        if self._shifted is None or lowest - self._shifted[0] > _SLOW * (
            highest - self._shifted[0]
        ):
            # Each solve gains too little. A shift that is nearer, or else a larger block, helps.
            nearer = floor - max(_CLEARANCE * (highest - floor), _LEAST_CLEARANCE * self._tolerance)
            if self._shifted is None or lowest - nearer < _SLOW * (lowest - self._shifted[0]):
                self._shifted = nearer, self._resolvent(nearer)
            else:
                self._grow(min(math.ceil(_GROWTH * size), len(self._block) - len(found)))
        for _ in range(_SOLVES):
            self._block = _without(found, self._shifted[1](self._block))


def _without(rows: Array, columns: Array) -> Array:
    """The columns, less their components along the orthonormal rows."""
    return columns - rows.T @ (rows.conj() @ columns) if len(rows) else columns
