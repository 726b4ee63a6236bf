"""The eigenvectors of a large Hermitian matrix, one at a time, from below.

A Krylov space holds just one vector of a degenerate level: the projection of its start. So each
level gets a new start, orthogonal to all that was found. No level is missed, and the start, not
rounding, picks the vector. ARPACK does neither: it runs on past convergence and restarts at random.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import EPS, Array, SparseArray
from qcm.linalg.eigen.subspace import Hermitian, InverseSubspace, Subspace

_RESIDUAL = 16 * EPS  # relative to the matrix: just clear of the rounding in a product
_BASIS = 24  # vectors before the first restart, and solves with one shift
# A new shift leaves this share of the way to the Ritz value. A level that it could jump over
# has grown 1e7 times in `_BASIS` steps, and so would have shown.
_APPROACH = 1 / 8
_CLEARANCE = 1e-9  # of the first shift from Gershgorin's bound, which a ring attains
# The lowest few Ritz values of an ordinary spectrum spread over a tenth of the range of the lowest
# dozen. Those of a cluster spread over less than this share.
_FEW, _DOZEN, _CLUSTERED = 4, 12, 0.04
_PATIENCE = 40  # vectors in the basis, after some 130 steps: most levels have converged by then
_BLOCK_PRODUCTS = 16  # that the subspace iteration may do for each step of Lanczos on a cluster
_COSTLY_LEVELS, _COSTLY_SHIFTS = 4, 4  # So many new shifts within so many levels show a cluster.
_STEEP = 1e3  # A block is accurate relative to ‖H‖, which may be this many times the couplings.
_PIVOT = 0.1  # A diagonal entry is the pivot if it is at least this share of its column's largest.


class _Ritz(NamedTuple):
    """The lowest Ritz pair, and all the Ritz values. The next step overwrites `basis`."""

    values: Array
    residual: float
    weights: Array
    basis: Array

    def vector(self) -> Array:
        return self.weights @ self.basis

    def is_in_a_cluster(self) -> bool:
        heights = self.values - self.values[0]
        return len(heights) >= _PATIENCE and heights[_FEW - 1] < _CLUSTERED * heights[_DOZEN - 1]


def couplings(matrix: SparseArray) -> Array:
    """The radius of each row's Gershgorin disc."""
    return abs(matrix - sparse.diags_array(matrix.diagonal())).sum(axis=1)


def by_products(matrix: SparseArray, levels: int) -> Array:
    """The lowest eigenvectors, as rows, from products with the matrix."""
    top = (matrix.diagonal().real + couplings(matrix)).max()
    return by_bounded_products(matrix, abs(matrix).sum(axis=1).max(), top, levels)


def by_bounded_products(
    matrix: Hermitian | SparseArray, norm: float, top: float, levels: int
) -> Array:
    """The same, given bounds on the norm of the matrix and on its highest level.

    Once a cluster of levels shows, subspace iteration takes turns with Lanczos, and the first to
    converge gives the level. The one is fast on a cluster that fits its block, however narrow, and
    the other on a band of very many levels that are evenly spread.
    """
    found = np.empty((levels, matrix.shape[0]), matrix.dtype)
    subspace = Subspace(matrix, top, tolerance := _RESIDUAL * norm)
    for n in range(levels):
        vector = subspace.take(start := _start(n, matrix))
        steps = _lanczos(matrix.dot, start, found[:n])
        while vector is None:
            if (pair := next(steps)).residual <= tolerance:
                vector = pair.vector()
            elif subspace.is_started or pair.is_in_a_cluster():
                vector = subspace.advance(_BLOCK_PRODUCTS, start, found[:n])
        found[n] = unit(vector, found[:n])
    return found


def by_solves(matrix: SparseArray, levels: int) -> Array:
    """The same by shift and invert. The shift climbs, but stays below the next level.

    In a cluster, such as a Landau level, each level needs several new shifts, and so several LU
    factorisations. Subspace iteration then takes over, for as long as it converges.
    """
    found = np.empty((levels, matrix.shape[0]), matrix.dtype)
    radii = couplings(matrix)
    coupling, bound = radii.max(), (matrix.diagonal().real - radii).min()
    shift = bound - _CLEARANCE * (coupling + abs(bound))
    solve, shifts = _resolvent(matrix, shift), np.zeros(levels, int)
    norm = abs(matrix).sum(axis=1).max()
    subspace = InverseSubspace(matrix, partial(_resolvent, matrix), _RESIDUAL * norm)
    may_use_block = norm <= _STEEP * coupling
    for n in range(levels):
        vector = _start(n, matrix)
        is_costly = shifts[1:n][-_COSTLY_LEVELS:].sum() >= _COSTLY_SHIFTS
        if may_use_block and (is_costly or subspace.is_started):
            if (level := subspace.next_level(vector, found[:n])) is not None:
                found[n] = unit(level, found[:n])
                continue
            may_use_block = False
        while True:
            for pair in islice(_lanczos(solve, vector, found[:n]), _BASIS):
                distance = -1 / pair.values[0]
                scale = coupling + abs(shift + distance)
                settled = pair.residual * distance**2 <= _RESIDUAL * scale
                if settled or pair.residual * distance <= EPS:
                    break
            vector = pair.vector()
            if settled and distance <= scale:  # A far shift rounds the levels together.
                break
            shifts[n] += 1
            shift += (1 - _APPROACH) * distance
            solve = _resolvent(matrix, shift)
        found[n] = unit(-solve(unit(vector, found[:n])), found[:n])  # Clears out high walls.
    return found


def _resolvent(matrix: SparseArray, shift: float) -> Callable[[Array], Array]:
    """x → (shift − H)⁻¹x, whose lowest eigenvalue belongs to the first level above the shift."""
    from scipy.sparse.linalg import splu

    shifted = sparse.csc_array(shift * sparse.eye_array(matrix.shape[0]) - matrix)
    # The pattern is symmetric, and an ordering which knows that fills in far less.
    return splu(shifted, "MMD_AT_PLUS_A", _PIVOT, options={"SymmetricMode": True}).solve


def _start(n: int, matrix: Hermitian | SparseArray) -> Array:
    """From the one generator whose stream NumPy never changes."""
    return np.random.RandomState(n).standard_normal(matrix.shape[0]).astype(matrix.dtype)


def _components(x: Array, rows: Array) -> Array:
    return (rows @ x.conj()).conj()


def unit(x: Array, *found: Array) -> Array:
    """Normalised, and orthogonal to the rows of all `found`. Twice is enough (Kahan)."""
    for rows in found * 2:
        x = x - _components(x, rows) @ rows
    return x / np.linalg.norm(x)


def _lanczos(apply: Callable[[Array], Array], start: Array, found: Array) -> Iterator[_Ritz]:
    """Thick-restart Lanczos in the complement of `found`, fully reorthogonalised.

    The basis grows at each restart, so that in the end it holds any band of close levels.
    """
    kept, values = np.empty((0, len(start)), start.dtype), np.empty(0)
    direction = unit(start, found)
    for size in count(_BASIS, 2):
        basis = np.pad(kept, ((0, size - len(kept)), (0, 0)))
        projected = np.diag(np.pad(values, (0, size - len(kept)))).astype(start.dtype)
        for j in range(len(kept), size):
            basis[j] = direction
            image, so_far = apply(direction), basis[: j + 1]
            for _ in range(2):
                image -= _components(image, found) @ found
                overlaps = _components(image, so_far)
                image -= overlaps @ so_far
                projected[: j + 1, j] += overlaps
            values, weights = np.linalg.eigh(projected[: j + 1, : j + 1], "U")
            length = np.linalg.norm(image)
            yield _Ritz(values, length * abs(weights[j, 0]), weights[:, 0], so_far)
            direction = image / length
        kept, values = weights[:, : size // 2].T @ basis, values[: size // 2]
