"""A family as two parts, each diagonal in a basis that is cheap to reach, and their exponentials.

Part A is one member of the family times its weight. Part B is the rest, with any loss.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qcm.arrays import Array
from qcm.linalg.jit import kernel, routine
from qcm.linalg.matrix_free import SpectralOperators, density
from qcm.linalg.operators import Operators
from qcm.linalg.transforms.spectral import Spectral

_LARGEST = 2048  # rows of a plain matrix, whose eigenvectors are then a dense transform
_MATRIX_UP_TO = 160  # points: a product with the transform's matrix beats the call of an FFT
_BINS = 1024  # of A's levels
_BLOCK = 256  # angles at a time, which stay in the cache

# π in three pieces, of which the first two multiply a whole number below 2²⁶ exactly.
_PI = 3.1415926218032837, 3.178650942459171e-08, 1.2246467991473532e-16
_COSINE = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(11, -1, -1))
_SINE = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(11, -1, -1))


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
        self.member, self._levels, self._outer = member, levels[None], outer
        self._real = np.ascontiguousarray(diagonals.real)
        self._gain = diagonals.imag.copy() if np.iscomplexobj(diagonals) else self._real[:0]
        if isinstance(basis, Spectral) and len(levels) <= _MATRIX_UP_TO:
            basis = basis.transform(np.eye(len(levels), dtype=complex))
        self._basis = basis
        self.name = "FFT" if isinstance(basis, Spectral) else "dense transform"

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
        turns = dim * (2 + columns + 0.3 * len(self._real) + 3 * bool(len(self._gain)))
        if isinstance(self._basis, Spectral):
            return turns + 4e3 + 2 * self._basis.cost(columns)
        return turns + 200 + 0.7 * dim**2 * columns**0.5

    @cached_property
    def _bins(self) -> tuple[Array, Array]:
        """Even in √(level), as momenta are: each level's bin, and their edges."""
        low, width = self._levels.min(), np.ptp(self._levels) or 1
        bins = np.sqrt((self._levels[0] - low) / width) * (_BINS - 1)
        return bins.astype(np.uint16), low + width * (np.arange(_BINS + 1) / (_BINS - 1)) ** 2

    def spread(self, x: Array, faint: float) -> float:
        """The range of A's levels that holds all but a part `faint` of x; 0 if B is trivial."""
        if not (np.ptp(self._real, axis=1).any() or self._gain.any()):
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
        diagonals, a, closing = (self._levels, self._real, self._gain), a[:, None], closing[:, None]
        if not isinstance(basis, Spectral):
            y = x.copy() if self._outer is None else x @ self._outer
            _run_dense(basis, self._back, *diagonals, y, a, b, stops, closing, frames)
            return frames if self._outer is None else frames @ self._outer.conj().T
        waves, done, none = basis.transform(x), 0, self._real[:0]
        for k in range(len(b)):
            _turn_all(waves, self._levels, none, a[k])
            y = basis.transform(waves, inverse=True, overwrite=True)
            _turn_all(y, self._real, self._gain, b[k])
            waves = basis.transform(y, overwrite=True)
            if k + 1 == stops[done]:
                frames[done] = waves
                _turn_all(frames[done], self._levels, none, closing[done])
                frames[done], done = basis.transform(frames[done], True, True), done + 1
        return frames

    @cached_property
    def _back(self) -> Array:
        return np.ascontiguousarray(self._basis.conj().T)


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


@routine
def _turn(x: Array, real: Array, gain: Array, weights: Array, work: Array) -> None:
    """x ← exp(−iΣ wⱼ·diag(realⱼ + i·gainⱼ))x. The C library's sine would not vectorise."""
    angle, cosine, sine = work[0], work[1], work[2]
    for start in range(0, x.shape[1], _BLOCK):
        count = min(_BLOCK, x.shape[1] - start)
        for i in range(count):
            angle[i] = 0.0
        for j in range(len(real)):
            weight, row = weights[j], real[j, start : start + count]
            for i in range(count):
                angle[i] += weight * row[i]
        for i in range(count):
            turns = np.rint(angle[i] * (1 / math.pi))
            rest = angle[i] - turns * _PI[0] - turns * _PI[1] - turns * _PI[2]
            rest = min(max(rest, -2.0), 2.0)  # An angle past 1e16 means nothing, but stays one.
            even = odd = 0.0
            for k in range(len(_SINE)):
                even, odd = even * (rest * rest) + _COSINE[k], odd * (rest * rest) + _SINE[k]
            sign = 1 - 2 * (turns - 2 * np.floor(turns / 2))
            cosine[i], sine[i] = sign * even, sign * odd * rest
        for i in range(count if len(gain) else 0):
            total = 0.0
            for j in range(len(gain)):
                total += weights[j] * gain[j, start + i]
            if total:
                cosine[i], sine[i] = cosine[i] * math.exp(total), sine[i] * math.exp(total)
        for column in range(len(x)):
            part = x[column, start : start + count]
            for i in range(count):
                part[i] *= complex(cosine[i], -sine[i])


@kernel
def _turn_all(x: Array, real: Array, gain: Array, weights: Array) -> None:
    _turn(x, real, gain, weights, np.empty((3, _BLOCK)))


@kernel
def _times(x: Array, matrix: Array, out: Array) -> None:
    if len(x) > 2:
        np.dot(x, matrix, out)
    else:  # A product with so few rows would be spent packing the matrix.
        for row in range(len(x)):
            np.dot(x[row], matrix, out[row])


@kernel
def _run_dense(
    there: Array,
    back: Array,
    levels: Array,
    real: Array,
    gain: Array,
    x: Array,
    a: Array,
    b: Array,
    stops: Array,
    closing: Array,
    frames: Array,
) -> None:
    waves, done = np.empty_like(x), 0
    _times(x, there, waves)
    for k in range(len(b)):
        _turn_all(waves, levels, real[:0], a[k])
        _times(waves, back, x)
        _turn_all(x, real, gain, b[k])
        _times(x, there, waves)
        if k + 1 == stops[done]:
            closed = waves.copy()
            _turn_all(closed, levels, real[:0], closing[done])
            _times(closed, back, frames[done])
            done += 1
