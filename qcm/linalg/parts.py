"""A family as two parts, each diagonal in a basis that is cheap to reach, and their exponentials.

Part A is one member of the family times its weight. Part B is the rest, with any loss.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qcm.arrays import Array
from qcm.linalg.matrix_free import SpectralOperators, density
from qcm.linalg.operators import Operators
from qcm.linalg.transforms.phases import alternate, as_planes, padded, turn
from qcm.linalg.transforms.spectral import Spectral

_LARGEST = 2048  # rows of a plain matrix, whose eigenvectors are then a dense transform
_MATRIX_UP_TO = 256  # points: a product with the transform's matrix beats the call of an FFT
_BINS = 1024  # of A's levels


class NoSplitError(ValueError):
    """The family is not made of two such parts."""


class Parts:
    """States are in B's basis, or are taken there by `outer`.

    Args:
        member, levels: which of the family is in A, and the eigenvalues of that part of it.
        diagonals: (members, dim), what each has in B.
        basis: from B's basis to A's: a `Spectral`, or the matrix that multiplies rows.
    """

    def __init__(
        self, member: int, levels: Array, diagonals: Array, basis: Any, outer: Array | None = None
    ) -> None:
        self.member, self._levels, self._outer = member, levels, outer
        self._is_trivial = np.isrealobj(diagonals) and not np.ptp(diagonals, axis=1).any()
        self._a, self._b = padded(levels[None]), padded(diagonals.real)
        self._gains = diagonals.imag.copy() if np.iscomplexobj(diagonals) else np.zeros((0, 0))
        if isinstance(basis, Spectral) and len(levels) <= _MATRIX_UP_TO:
            basis = basis.eigenvectors()
        self._basis = basis
        self.name = "spectral transform" if isinstance(basis, Spectral) else "dense transform"

    @classmethod
    def of(cls, operators: Operators) -> "Parts":
        if "parts" not in operators.analysis:
            if isinstance(operators, SpectralOperators):
                kinetic = operators.kinetic
                parts = cls(0, kinetic.eigenvalues, operators.diagonals, kinetic)
            else:
                parts = cls(*_by_diagonalising(operators))
            operators.analysis["parts"] = parts
        return operators.analysis["parts"]

    def cost(self, columns: int) -> float:
        """Nanoseconds for one exponential of each part."""
        dim = self._levels.size
        turns = dim * (1.5 + columns + 0.1 * len(self._b) + 3 * bool(len(self._gains)))
        if isinstance(self._basis, Spectral):
            return turns + 4e3 + 2 * self._basis.cost(columns)
        return turns + 100 + 0.15 * dim**2 * columns * len(self._planes[0])

    @cached_property
    def _bins(self) -> tuple[Array, Array]:
        """Even in √(level), as momenta are: each level's bin, and their edges."""
        low, width = self._levels.min(), np.ptp(self._levels) or 1
        bins = np.sqrt((self._levels - low) / width) * (_BINS - 1)
        return bins.astype(np.uint16), low + width * (np.arange(_BINS + 1) / (_BINS - 1)) ** 2

    def spread(self, x: Array, faint: float) -> float:
        """The range of A's levels that holds all but a part `faint` of x; 0 if B is trivial."""
        if self._is_trivial:
            return 0.0
        y, (bins, edges) = x if self._outer is None else x @ self._outer, self._bins
        y = self._basis.transform(y) if isinstance(self._basis, Spectral) else y @ self._basis
        weights = np.bincount(bins, density(y), _BINS)
        low, high = (
            np.cumsum(w).searchsorted(faint**2 * weights.sum()) for w in (weights, weights[::-1])
        )
        return float(edges[_BINS - high] - edges[low]) if weights.any() else 0.0

    def run(self, x: Array, a: Array, b: Array, stops: Array, closing: Array) -> Array:
        """exp(−i·aₖ·A), then exp(−iΣ bₖⱼ·Bⱼ), for each k in turn.

        Returns the states after `stops` such pairs and one more exp(−i·closing·A) each.
        """
        frames, basis = np.empty((len(stops), *x.shape), complex), self._basis
        a, closing = a[:, None], closing[:, None]
        if not isinstance(basis, Spectral):
            y = np.ascontiguousarray(x if self._outer is None else x @ self._outer)
            alternate(*self._planes, self._a, self._b, self._gains, y, a, b, stops, closing, frames)
            return frames if self._outer is None else frames @ self._outer.conj().T
        waves, done, none = basis.transform(x), 0, np.zeros((0, 0))
        for k in range(len(b)):
            turn(waves, self._a, none, a[k])
            y = basis.transform(waves, inverse=True, overwrite=True)
            turn(y, self._b, self._gains, b[k])
            if is_stop := k + 1 == stops[done]:
                frames[done] = y
            waves = basis.transform(y, overwrite=True)
            if is_stop and closing[done]:
                frames[done] = waves
                turn(frames[done], self._a, none, closing[done])
                frames[done] = basis.transform(frames[done], True, True)
            done += is_stop
        return frames

    def slopes(
        self, operators: Operators, wanted: tuple[int, ...], adjoints: Array, states: Array
    ) -> tuple[Array, Array]:
        """Im⟨λ|·|x⟩ as (frames, wanted), for what these members have in A, and in B."""
        in_b = operators.some(wanted).between(adjoints, states).imag
        in_a = np.zeros_like(in_b)
        if self.member in wanted:
            k = wanted.index(self.member)
            gains = self._gains[self.member] if len(self._gains) else np.zeros(operators.dim)
            lost = np.vecdot(adjoints, gains * states).real.sum(axis=1)
            in_a[:, k], in_b[:, k] = in_b[:, k] - lost, lost
        return in_a, in_b

    @cached_property
    def _planes(self) -> tuple[Array, Array]:
        return as_planes(self._basis), as_planes(self._basis.conj().T)


def _by_diagonalising(operators: Operators) -> tuple[int, Array, Array, Array, Array | None]:
    """One member may be any Hermitian matrix beside diagonal ones, or there are just two."""
    coupling = np.unique(operators.term[operators.row != operators.col]).tolist() or [0]
    if len(coupling) > 2 or (
        len(coupling) == 2 and (operators.count > 2 or not operators.hermitian)
    ):
        raise NoSplitError("all terms of H but one must be diagonal, or H must have just two")
    if operators.skew_coupling.any():
        raise NoSplitError("any loss or gain must be on the diagonal of H")
    if operators.dim > _LARGEST:
        raise NoSplitError(f"a matrix is diagonalised only up to {_LARGEST} rows")
    matrices = operators.matrices() or [sparse.csr_array((operators.dim,) * 2)]
    diagonals, member = np.array([m.diagonal() for m in matrices]), coupling[0]
    levels, basis = _eigenvectors(matrices[member])
    diagonals[member] -= diagonals[member].real
    if len(coupling) == 1:
        return member, levels, diagonals if diagonals.imag.any() else diagonals.real, basis, None
    diagonals[1], outer = _eigenvectors(matrices[1])
    return member, levels, diagonals.real, _polished(outer.conj().T @ basis), outer


def _eigenvectors(matrix: Any) -> tuple[Array, Array]:
    """The eigenvalues of the Hermitian part, and the matrix that takes rows to their basis."""
    dense = (matrix + matrix.conj().T).toarray() / 2
    levels, vectors = np.linalg.eigh(dense if dense.imag.any() else dense.real)
    return levels, _polished(vectors.conj()) + 0j


def _polished(unitary: Array) -> Array:
    """One Newton–Schulz step: a defect would add up in the norm at every stage."""
    return unitary + unitary @ (np.eye(len(unitary)) - unitary.conj().T @ unitary) / 2
